"""R's .rds and .rda files: data frames, matrices and named vectors, also within lists. R is not run.

Only the tree that `rdata` parses is used. Its own conversion would fail on any other object in the file, such as a
model or a function, and keep only one of the columns that share a name.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any, final

import numpy as np
import pandas as pd

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.read.find_header import counts_rows
from spatiotorch.tables.read.formats import choose, library_errors
from spatiotorch.tables.read.geometry import add_geometry
from spatiotorch.tables.read.gis import crs_text
from spatiotorch.tables.read.limits import check_expanded_size, check_shape

R_MAGIC = re.compile(rb"(RD[XAB][23]\r?\n)|[XB]\n[\x00\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n")

_ATOMIC = ("LGL", "INT", "REAL", "STR")
_DEEPEST = 6
_LATIN_1 = 1 << 2  # among the flags of a string


def r_frame(data: bytes, name: str, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    """The table that a file holds, or that `sheet` names, as in "survey$hauls". Row names are the first column."""
    with library_errors(name, "R data"):
        parsed = _parsed(data, name)
        reader = _Reader(name, encoding or parsed.extra.encoding or "utf-8")
        found = dict(reader.tables(parsed.object, "", 0))
        frames = {path: item for path, item in found.items() if "data.frame" in reader.classes(item)}
        if sheet is not None and sum(path.endswith(f"${sheet}") for path in found) == 1 and str(sheet) not in found:
            sheet = next(path for path in found if path.endswith(f"${sheet}"))
        # As long as one data frame is at the top, those within lists need not be told from it.
        usual = [path for path in frames if "$" not in path] or list(frames) or list(found)
        what = "data frames" if frames or not found else "matrices and named vectors"
        path = "" if "" in found else choose(usual if sheet is None else list(found), sheet, name, what)
        frame = reader.frame(found[path], path.rpartition("$")[2] or "value")
    if reader.left_out:
        warnings.warn(
            f"{name} has columns that hold lists or other objects, and were left out: {listing(reader.left_out)}.",
            SpatiotorchWarning,
            stacklevel=4,
        )
    return frame


def _parsed(data: bytes, name: str) -> Any:
    import rdata

    size = len(data)

    def bounded(constructor: Any) -> Any:
        # R stores 1:n as three numbers, whatever n is.
        def construct(state: Any) -> Any:
            nonlocal size
            size += 8 * int(state.value[0])
            check_expanded_size(size, name)
            return constructor(state)

        return construct

    expanders = {
        kind: bounded(constructor) if kind.startswith(b"compact") else constructor
        for kind, constructor in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    extension = ".rda" if data.startswith(b"RD") else ".rds"
    return rdata.parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)


def _kind(item: Any) -> str:
    return "NILVALUE" if item is None else item.info.type.name


@final
class _Reader:
    def __init__(self, name: str, encoding: str) -> None:
        self.name, self.encoding = name, encoding
        self.left_out: list[str] = []

    def tables(self, item: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
        """What could be read as a table, each with the names that lead to it."""
        kind, attributes = _kind(item), self._pairs(item.attributes)
        is_matrix = "dim" in attributes and len(attributes["dim"].value) == 2
        if "data.frame" in self.classes(item) or (kind in _ATOMIC and (is_matrix or "names" in attributes)):
            yield path, item
        elif kind in ("LIST", "VEC") and depth < _DEEPEST:
            for label, part in self._pairs(item).items() if kind == "LIST" else self._elements(item):
                yield from self.tables(part, f"{path}${label}" if path else label, depth + 1)

    def classes(self, item: Any) -> list[str | None]:
        return self._texts(self._pairs(item.attributes).get("class"))

    def frame(self, item: Any, label: str) -> pd.DataFrame:
        attributes, shapes, crs = self._pairs(item.attributes), None, None
        if _kind(item) == "VEC":
            parts, rows = [], self._row_names(attributes["row.names"])
            for heading, part in self._elements(item):
                if "sfc" in self.classes(part) and shapes is None:
                    shapes, crs = self._geometry(part)
                else:
                    parts += self._columns(heading, part)
        else:
            parts = self._columns("" if "dim" in attributes else label, item)
            named = attributes["dimnames"].value[0] if "dimnames" in attributes else attributes.get("names")
            rows = self._texts(named) or None
        if rows is not None:
            parts.insert(0, ("", rows))
        check_shape(len(parts[0][1]) if parts else 0, len(parts), self.name)
        frame = pd.DataFrame({i: values for i, (_, values) in enumerate(parts)})
        frame.columns = pd.Index([heading for heading, _ in parts], dtype=object)
        return frame if shapes is None else add_geometry(frame.reindex(range(len(shapes))), shapes, crs)

    def _columns(self, heading: str, item: Any) -> list[tuple[str, Any]]:
        """One for a vector or what `scale` gives, and several for a matrix or a data frame, named as R prints them."""
        attributes, prefix = self._pairs(item.attributes), f"{heading}." if heading else ""
        if "data.frame" in self.classes(item):
            return [pair for name, part in self._elements(item) for pair in self._columns(prefix + name, part)]
        if "POSIXlt" in self.classes(item):
            second, minute, hour, day, month, year = (self._values(part) for part in item.value[:6])
            fields = {"year": year + 1900, "month": month + 1, "day": day, "hour": hour, "minute": minute}
            return [(heading, pd.to_datetime(pd.DataFrame(fields | {"second": second}).astype(float)).array)]
        shape = attributes["dim"].value.tolist() if "dim" in attributes else []
        if _kind(item) not in _ATOMIC or len(shape) > 2:
            self.left_out.append(f"'{heading}'")
            return []
        values = self._values(item)
        if len(shape) < 2 or (shape[1] == 1 and heading):
            return [(heading, values)]
        check_shape(*shape, self.name)  # type: ignore[call-arg]
        names = self._texts(attributes["dimnames"].value[1]) if "dimnames" in attributes else []
        names = names or [f"{'' if heading else 'V'}{j + 1}" for j in range(shape[1])]
        return [(f"{prefix}{name}", values[j * shape[0] : (j + 1) * shape[0]]) for j, name in enumerate(names)]

    def _values(self, item: Any) -> Any:
        if _kind(item) == "STR":
            return pd.Series(self._texts(item), dtype=object).infer_objects().array
        values, classes = item.value, self.classes(item)
        if "factor" in classes:
            levels = self._texts(self._pairs(item.attributes)["levels"])
            cells = np.array([None, *levels], dtype=object)[np.ma.filled(values, 0)]
            return pd.Categorical(cells, [level for level in levels if level is not None], "ordered" in classes)
        if "integer64" in classes:
            # data.table keeps long whole numbers in the bits of doubles, with the smallest for NA.
            whole = np.array(values, dtype=np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if "Date" in classes or "POSIXct" in classes:
            seconds = np.ma.filled(values.astype(np.float64), np.nan) * (86400 if "Date" in classes else 1)
            return pd.to_datetime(seconds, unit="s").array
        if _kind(item) == "REAL":
            return np.ma.filled(values, np.nan).astype(np.float64)
        absent, known = np.ma.getmaskarray(values), np.ma.filled(values, 0)
        if _kind(item) == "LGL":
            return pd.arrays.BooleanArray(known.astype(bool), absent) if absent.any() else known.astype(bool)
        return pd.arrays.IntegerArray(known.astype(np.int64), absent)

    def _row_names(self, item: Any) -> Any:
        """None if they only count the rows."""
        if _kind(item) != "STR" and np.ma.getmaskarray(item.value).any():
            return None
        names = self._values(item)
        are_numbers = all(re.fullmatch("0|[1-9][0-9]{0,9}", str(name)) for name in names)
        return None if are_numbers and counts_rows(np.array(list(map(int, names)))) else names

    def _geometry(self, item: Any) -> tuple[np.ndarray, str | None]:
        """The shapes of an sf object, and their CRS."""
        import shapely.geometry

        def nested(part: Any) -> Any:
            if _kind(part) == "VEC":
                return [nested(inner) for inner in part.value]
            shape = self._pairs(part.attributes).get("dim")
            return (part.value if shape is None else part.value.reshape(shape.value, order="F"))[..., :3].tolist()

        def shape(part: Any) -> Any:
            kind, corners = str(self.classes(part)[1]), nested(part)
            is_empty = kind == "GEOMETRYCOLLECTION" or not corners or (kind == "POINT" and np.isnan(corners).any())
            return None if is_empty else shapely.geometry.shape({"type": kind, "coordinates": corners})

        shapes = np.empty(len(item.value), dtype=object)
        shapes[:] = [shape(part) for part in item.value]
        stated = self._pairs(item.attributes).get("crs")
        texts = {} if stated is None else {k: self._texts(v) for k, v in self._elements(stated) if _kind(v) == "STR"}
        return shapes, crs_text(next((text for k in ("wkt", "proj4string") for text in texts.get(k, ()) if text), None))

    def _elements(self, item: Any) -> list[tuple[str, Any]]:
        names = self._texts(self._pairs(item.attributes).get("names")) or [""] * len(item.value)
        return [(name or str(i + 1), part) for i, (name, part) in enumerate(zip(names, item.value, strict=True))]

    def _pairs(self, item: Any) -> dict[str, Any]:
        """A pair list, as the attributes of an object and the objects of a workspace are."""
        pairs = {}
        while _kind(item) == "LIST":
            tag = item.tag.referenced_object if _kind(item.tag) == "REF" else item.tag
            pairs["" if tag is None else str(self._text(tag.value))], item = item.value
        return pairs

    def _texts(self, item: Any) -> list[str | None]:
        return [self._text(part) for part in item.value] if _kind(item) == "STR" else []

    def _text(self, item: Any) -> str | None:
        if item.value is None:
            return None
        for encoding in ["latin-1"] if item.info.gp & _LATIN_1 else ["utf-8", self.encoding]:
            try:
                return item.value.decode(encoding)
            except (UnicodeDecodeError, LookupError):
                continue
        return item.value.decode("cp1252", errors="replace")
