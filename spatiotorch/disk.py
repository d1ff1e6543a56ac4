"""Writing a file so that it is whole or as it was whenever the process dies, and telling whether one has changed."""

import contextlib
import errno
import hashlib
import os
import re
import secrets
from collections.abc import Collection
from itertools import count
from pathlib import Path

from spatiotorch.errors import InputError

PARTIAL = ".*.partial"  # what a killed write leaves behind


def write_whole(path: Path, data: bytes, *, flush: bool = True) -> None:
    """Without `flush` the write is quicker and survives a kill, but perhaps not a power cut."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            file.write(data)
            if flush:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    if flush:
        _flush_folder(path.parent)


def file_name(text: str, taken: Collection[str], pattern: str = "{}") -> str:
    """`pattern` filled with a name made from a user's text, and unlike all those taken even if case is ignored."""
    stem = re.sub(r"[^\w.-]+", "_", text)[:60].strip("._-") or "unnamed"
    if re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", stem, re.IGNORECASE):
        stem = f"_{stem}"
    names = (pattern.format(stem if n == 1 else f"{stem}_{n}") for n in count(1))
    used = {name.casefold() for name in taken}
    return next(name for name in names if name.casefold() not in used)


def write_error(path: Path, error: OSError) -> InputError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return InputError(f"Cannot write {path}: the disk is full. Free some space, or write to another disk.")
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Check that you may write there, and that no other program "
        "has the file open."
    )


def file_checksum(path: Path) -> str:
    """Empty if the file cannot be read."""
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def _flush_folder(folder: Path) -> None:
    """Keeps renames in order across a power cut. Windows and some network disks do not offer it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
