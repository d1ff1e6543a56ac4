"""From a path to bytes and text: size limits, decompression and character encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spatiotorch.errors import InputError, SpatiotorchWarning, TooLargeError
from spatiotorch.tables.read.limits import (
    MAX_EXPANDED_BYTES,
    MAX_FILE_BYTES,
    SAVE_LESS,
    check_expanded_size,
    check_memory,
)

_CHUNK = 2**24
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_compressed(data: bytes) -> bool:
    return any(re.match(magic, data) for magic in _COMPRESSED)


def read_bytes(path: Path) -> bytes:
    """A file's content, decompressed if it starts like gzip, bzip2, xz or a zip of one file, whatever its name."""
    try:
        if not path.is_file():
            problem = "is a folder or a device, not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}. Check the path.")
        size = path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise TooLargeError(
                f"{path.name} is {size / 2**20:,.0f} MiB; the limit is {MAX_FILE_BYTES / 2**20:,.0f} MiB. {SAVE_LESS}"
            )
        check_memory(2 * size, path.name)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        if data.startswith(b"PK\x03\x04"):
            return _unzip(data, path.name)
        for magic, opener in _COMPRESSED.items():
            if re.match(magic, data):
                return _decompress(data, opener, path.name)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} is damaged or cut short ({error}). Copy or export it again.") from error
    return data


def _decompress(data: bytes, opener: Callable[..., Any], name: str) -> bytes:
    with opener(io.BytesIO(data)) as stream:
        start = stream.read(_CHUNK)
        size = len(start)
        # Measure before keeping anything, so that a file past the limit never fills the memory.
        while size <= MAX_EXPANDED_BYTES and (chunk := stream.read(_CHUNK)):
            size += len(chunk)
        check_expanded_size(size, name)
        if size == len(start):
            return start
        stream.seek(0)
        return stream.read()


def _unzip(data: bytes, name: str) -> bytes:
    """The one file in an archive. A workbook and a zipped shapefile are passed on whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_expanded_size(sum(member.file_size for member in archive.infolist()), name)
        names = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if "[Content_Types].xml" in names or zipped_shapefiles(data):
            return data
        if len(names) != 1:
            raise InputError(f"{name} is an archive of {len(names)} files. Unpack it, or save it as .xlsx or .csv.")
        with archive.open(names[0]) as member:
            return member.read(archive.getinfo(names[0]).file_size)


def zipped_shapefiles(data: bytes) -> dict[str, str]:
    """The shapefiles in an archive: each one's path there without its ending, by its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            stems = [
                name[:-4] for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name
            ]
    except zipfile.BadZipFile:
        return {}
    short = {stem.rsplit("/", 1)[-1]: stem for stem in stems}
    return short if len(short) == len(stems) else dict(zip(stems, stems, strict=True))


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """Text with \\n for every line ending. A byte-order mark outranks `encoding`, as it cannot be mistaken."""
    encoding = next((marked for mark, marked in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data[:4096].count(0) > len(data[:4096]) // 4:
        encoding = "utf-16-le" if data[1:4096:2].count(0) > data[:4096:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"'{encoding}' is not a known `encoding`. Usual ones are utf-8, cp1252 and cp1250.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise InputError(
                f"Line {line} of {name} is not valid {encoding}. Check `encoding`, or save as UTF-8."
            ) from None
        text = _decode_code_page(data, name, line, error.start)
    if "\x00" in text:
        raise InputError(f"{name} is not text, or is damaged. If it is text, set `encoding` or save it as UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode_code_page(data: bytes, name: str, line: int, at: int) -> str:
    """Nothing in a file says which code page it has, and detectors are unreliable on a few names among numbers."""
    if b"\x00" in data:
        return "\x00"
    mixed = data.decode("utf-8", errors="surrogateescape")
    strays = re.compile("[\udc80-\udcff]")
    n_strays = len(strays.findall(mixed))
    try:
        if len(data) - len(mixed) >= n_strays:
            # UTF-8 with a few bytes pasted in from elsewhere: its own accents must survive.
            text = strays.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), mixed)
            at = len(data[:at].decode())
        else:
            text = data.decode("cp1252")
    except UnicodeDecodeError:
        import charset_normalizer

        guess = charset_normalizer.from_bytes(data[max(0, at - 2**16) : at + 2**16]).best()
        raise InputError(
            f"{name} is neither UTF-8 nor Western Windows text (see line {line}). Save it as UTF-8, or set "
            f"`encoding`{f'; it may be {guess.encoding}' if guess else ''}."
        ) from None
    word = (
        re.split(r"[\s,;]", text[max(0, at - 20) : at])[-1] + text[at] + re.split(r"[\s,;]", text[at + 1 : at + 20])[0]
    )
    warnings.warn(
        f"{name} has bytes that are not UTF-8, read as Western Windows text (cp1252): line {line} has {word!r}. "
        "To confirm or change that, set `encoding` or save the file as UTF-8.",
        SpatiotorchWarning,
        stacklevel=4,
    )
    return text


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file such as a config or a tree, with the decoding and the size limits of `read_table`."""
    path = Path(path).expanduser()
    return decode(read_bytes(path), path.name, None)
