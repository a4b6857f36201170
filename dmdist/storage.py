"""Storing files: so that a crash or a full disk leaves the old one whole, and with a version."""

import json
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from dmdist.errors import FileError

VERSIONS = {
    "dmdist-result": 5,
    "dmdist-clique": 5,
    "dmdist-copositivity": 5,
    "dmdist-alternatives": 1,
}

Loaded = TypeVar("Loaded")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Writes some bytes so that a crash or a full disk leaves the old file whole."""
    with writing_atomically(path) as file:
        file.write(content)


@contextmanager
def writing_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside the file, flush to the disk, and only then take its name."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        try:
            with draft.open("xb") as file:
                yield file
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


def save_document(path: str | os.PathLike[str], kind: str, fields: dict[str, Any]) -> None:
    """Write a result's fields as JSON, under its format's name and version."""
    document = {"format": kind, "version": VERSIONS[kind], **fields}
    write_atomically(path, (json.dumps(document, default=str) + "\n").encode())


def load_document(
    path: str | os.PathLike[str], kind: str, build: Callable[[dict[str, Any]], Loaded]
) -> Loaded:
    """Read such a file, and build the result from its fields."""
    try:
        document = json.loads(Path(path).read_bytes())
        if document["format"] != kind:
            raise ValueError("another format")
        if document["version"] > VERSIONS[kind]:
            raise FileError(f"{path} was written by a newer dmdist. Upgrade to read it.")
        return build(document)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise FileError(
            f"{path} is not a whole {kind} file ({error!r}). Give one written by save or --output."
        ) from None
