"""One table, written in each of the forms in which people save files.

`FORMS[name](table, folder)` writes a file and returns its path; `read_table(path)` needs no settings for any.
A table with accents draws a warning in the form "cp1252". The form "untidy_header" has its names in capitals.
"""

import bz2
import gzip
import lzma
import zipfile

import pandas as pd


def _text(name, change=lambda text: text, encoding="utf-8", pack=lambda data: data, **options):
    def write(table, folder):
        path = folder / name
        text = table.to_csv(**{"index": False, "lineterminator": "\n", **options})
        path.write_bytes(pack(change(text).encode(encoding)))
        return path

    return write


def _empty_rows(text):
    lines = text.splitlines()
    return "\n".join(["", lines[0], "", lines[1], "," * lines[0].count(","), *lines[2:], "", " ", ""])


def _untidy_header(text):
    header, body = text.split("\n", 1)
    return ",".join(f" {name.upper()}\u00a0" for name in header.split(",")) + "\n" + body


def _padded_title(text):
    padding = "," * (text.split("\n")[0].count(",") - 1)
    return f"Trawl survey,{padding}\nExported,2024{padding}\n,{padding}\n{text}"


def _r_table(table, folder):
    numbered = table.set_axis(range(1, len(table) + 1))
    return _text("r.txt", sep=" ", index=True, index_label=False, na_rep="NA")(numbered, folder)


def _zip(table, folder):
    with zipfile.ZipFile(folder / "table.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", table.to_csv(index=False))
    return folder / "table.zip"


def _excel(table, folder):
    with pd.ExcelWriter(folder / "table.xlsx") as writer:
        table.to_excel(writer, index=False, startrow=2, startcol=1, sheet_name="Hauls")
        writer.sheets["Hauls"]["A1"] = "Trawl survey"
        writer.book.create_sheet("Read me")["A1"] = "Depths are in metres."
        writer.book.create_sheet("Sheet3")
    return folder / "table.xlsx"


def _parquet(table, folder):
    table.to_parquet(folder / "table.parquet", index=False)
    return folder / "table.parquet"


def _for_r(table):
    text = {name: object for name, cells in table.items() if cells.dtype.kind == "O"}
    frame = table.astype(text).reset_index(drop=True)
    for name in text:
        frame[name] = frame[name].where(frame[name].notna(), None)
    return frame.set_axis(pd.Index(frame.columns, dtype=object), axis=1)


def _rds(table, folder):
    import rdata

    rdata.write_rds(folder / "table.rds", _for_r(table))
    return folder / "table.rds"


def _rda(table, folder):
    import rdata

    rdata.write_rda(folder / "table.rda", {"note": "trawl survey", "hauls": _for_r(table)}, compression="xz")
    return folder / "table.rda"


FORMS = {
    "csv": _text("table.csv"),
    "tsv": _text("table.tsv", sep="\t"),
    "pipes": _text("table.txt", sep="|"),
    "gzip": _text("table.csv.gz", pack=gzip.compress),
    "bzip2": _text("table.csv.bz2", pack=bz2.compress),
    "xz": _text("table.csv.xz", pack=lambda data: lzma.compress(data, preset=0)),
    "zip": _zip,
    "bom": _text("bom.csv", encoding="utf-8-sig"),
    "utf16": _text("utf16.txt", encoding="utf-16", sep="\t", lineterminator="\r\n"),
    "utf16_unmarked": _text("utf16be.csv", encoding="utf-16-be"),
    "cp1252": _text("cp1252.csv", encoding="cp1252", lineterminator="\r\n"),
    "decimal_commas": _text("semicolons.csv", sep=";", decimal=","),
    "quoted_decimal_commas": _text("quoted.csv", decimal=","),
    "sep_line": _text("sep.csv", lambda text: "sep=;\n" + text, sep=";", decimal=","),
    "crlf": _text("crlf.csv", lineterminator="\r\n"),
    "cr": _text("cr.csv", lineterminator="\r"),
    "title": _text("title.csv", lambda text: "Trawl survey, all years\n# Source: the ship's log\n\n" + text),
    "padded_title": _text("padded.csv", _padded_title),
    "empty_rows": _text("empty.csv", _empty_rows),
    "trailing_delimiter": _text("trailing.csv", lineterminator=",\n"),
    "untidy_header": _text("header.csv", _untidy_header),
    "r_csv": _text("r.csv", index=True, index_label="", na_rep="NA", quoting=2),
    "r_table": _r_table,
    "excel": _excel,
    "parquet": _parquet,
    "rds": _rds,
    "rda": _rda,
}
