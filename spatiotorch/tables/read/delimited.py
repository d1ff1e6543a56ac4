"""Splitting delimited text into records, each with the line on which it starts."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.tables.read.limits import MAX_COLUMNS, check_shape

Record = tuple[int, list[str]]

# On a tie the earlier wins: commas and spaces also stand inside the cells of the other kinds of file.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200


def split_text(text: str, name: str, delimiter: str | None) -> tuple[Iterator[Record], str]:
    """The records, and the delimiter that was given, declared by Excel's first line `sep=;`, or found."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = _find_delimiter(text) if delimiter is None else _NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"`delimiter` must be one character, 'tab' or 'space', not {delimiter!r}.")
    return _records(text, name, delimiter), delimiter


def check_text_size(data: bytes, name: str) -> None:
    """From the counts of line ends and delimiters, before any text is made."""
    start = data[: 2**20]
    lines = data.count(b"\n" if b"\n" in start else b"\r") + 1
    separators = max(start.count(delimiter.encode()) for delimiter in _DELIMITERS[:4]) * len(data) / max(1, len(start))
    # Delimiters within quotes count too, so a long row of text is left to the exact check of the header.
    check_shape(lines, min(round(separators / lines) + 1, MAX_COLUMNS), name, characters=len(data))


def quoted_positions(text: str, line: int, delimiter: str) -> set[int]:
    """Which cells of a line are in quotes."""
    lines = text[: 2**20].split("\n", line)
    cells = re.sub(r'"[^"]*"', '"', lines[min(line, len(lines)) - 1]).split(None if delimiter == " " else delimiter)
    return {position for position, cell in enumerate(cells) if '"' in cell}


def _find_delimiter(text: str) -> str:
    """The delimiter that gives the most lines the same number of cells."""
    lines = text[: 2**20].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    sample = re.sub(r'"[^"]*"', "text", "\n".join(line for line in lines if not line.startswith("#")))
    lines = [line for line in sample.split("\n") if line.strip(" \t,;|")]

    def agreement(delimiter: str) -> float:
        widths = [len(line.split() if delimiter == " " else line.split(delimiter)) for line in lines]
        counts = Counter(width for width in widths if width > 1)
        if not counts:
            return 0
        if delimiter == " ":
            # Names such as "Gadus morhua" agree on a number of words too, so spaces are a last resort.
            return 0.5 if widths[0] > 1 or (widths[-1] > 2 and re.search(r"\d\s+[-\d]", lines[-1])) else 0
        # Ragged rows lower the agreement, but a delimiter that is in most lines still beats spaces.
        return (max(counts.values()) + counts.total()) / len(lines)

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) > 0 else ","


def _records(text: str, name: str, delimiter: str) -> Iterator[Record]:
    # StringIO would hold four bytes for each character.
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="\n")
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    if re.search(f'" +[{re.escape(delimiter)}\n]', text) and delimiter != " ":
        # Spaces after a closing quote are harmless, but the strict reader refuses them.
        padded = re.compile(f'("[^"]*")(?: +(?=[{re.escape(delimiter)}\n]))?')
        lines = (padded.sub(r"\1", line) if line.count('"') % 2 == 0 else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and len(cells) > 1:
                _warn_of_swallowed_rows(cells, delimiter, name, line, reader.line_num)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f'Cannot split line {line} of {name} into cells ({error}). Look for a quote (") that is not closed, '
            "or set `delimiter`."
        ) from None


def _warn_of_swallowed_rows(cells: list[str], delimiter: str, name: str, first: int, last: int) -> None:
    """Two stray quotes, such as ditto marks, make one valid cell of all the rows between them."""
    if delimiter != " " and any(cell.count(delimiter) >= len(cells) - 1 for cell in filter(lambda c: "\n" in c, cells)):
        warnings.warn(
            f"Lines {first} to {last} of {name} were read as one row, because a quoted cell spans them. "
            'If they are separate rows, remove the stray quotes (").',
            SpatiotorchWarning,
            stacklevel=2,
        )


def not_blank(records: Iterator[Record]) -> Iterator[Record]:
    return itertools.filterfalse(lambda record: not "".join(record[1]).strip(), records)
