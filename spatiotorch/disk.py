"""Writing a file so that it is whole or as it was whenever the process dies, and telling whether one has changed."""

import contextlib
import errno
import hashlib
import os
import secrets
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
