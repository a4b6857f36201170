"""Writing a file so that a crash or a full disk leaves the old one whole."""

import os
import secrets
from pathlib import Path

from dmdist.errors import FileError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the file, flush to the disk, and only then take its name."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another path."
        ) from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path now, rather than after the search whose outcome it is to hold."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise FileError(f"Cannot write {path}: it is not an ordinary file. Name a file.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise FileError(
            f"Cannot write {path}: its folder is missing or read-only. Choose another path."
        )
