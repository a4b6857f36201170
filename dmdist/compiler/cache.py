"""Where compiled kernels are kept: in the wheel, or else in a folder of the user's."""

import atexit
import functools
import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dmdist.compiler.target import target

_PACKAGE = Path(__file__).parents[1]
KERNEL_SOURCES = (
    *("atoms", "combinatorial", "compiler", "heuristics", "linalg", "nlp", "oracles", "polytope"),
    *("relaxations", "tape", "tree", "analysis/spectrum.py", "arrays.py"),
)
"""The parts of the package that machine code is made from."""

PRECOMPILED = _PACKAGE / "compiler" / "precompiled"
"""The cache that a wheel from `scripts/build` carries."""

_FOLDER_NAME = re.compile("[0-9a-f]{16}")
_MOST_FOLDERS, _MOST_IDLE_SECONDS = 8, 30 * 24 * 3600


@functools.cache
def folder_name() -> str:
    """A digest of the kernels' source and the CPU, which are all that machine code depends on."""
    digest = hashlib.sha256(repr((target(), os.environ.get("NUMBA_BOUNDSCHECK"))).encode())
    for part in map(_PACKAGE.joinpath, KERNEL_SOURCES):
        for source in sorted(part.rglob("*.py")) if part.is_dir() else [part]:
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def readable_folders() -> Iterator[Path]:
    """The folders that may hold kernels. The user's are only touched if the wheel's falls short."""
    yield PRECOMPILED / folder_name()
    yield from _users_folders()[0]


def cache_folder() -> Path | None:
    """The folder for new kernels; None if none can be written."""
    return _users_folders()[1]


@functools.cache
def _users_folders() -> tuple[list[Path], Path | None]:
    """The folders up to the first writable one, and that one. An image's may be read-only."""
    folders = []
    with suppress(OSError):  # There may be no temporary folder either.
        for base in _bases():
            with suppress(OSError):
                base.mkdir(mode=0o700, parents=True, exist_ok=True)
                # A cache holds code, so one that another user planted is not to be loaded.
                if base.stat().st_uid not in (os.getuid(), 0):
                    continue
                folders.append(folder := base / folder_name())
                folder.mkdir(exist_ok=True)
                if os.access(folder, os.W_OK):
                    folder.touch()
                    _clear_old_folders(base)
                    return folders, folder
    return folders, None


def _bases() -> Iterator[Path]:
    users_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield Path(os.environ.get("DMDIST_CACHE_DIR") or Path(users_cache, "dmdist"))
    yield Path(tempfile.gettempdir(), f"dmdist-cache-{os.getuid()}")
    private = tempfile.mkdtemp(prefix="dmdist-cache-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    yield Path(private)


def _clear_old_folders(base: Path) -> None:
    """Removes the kernels of other versions that are long unused, or too many."""
    with suppress(OSError):  # Another process may be clearing them too.
        ours = (path for path in base.iterdir() if _FOLDER_NAME.fullmatch(path.name))
        newest_first = sorted(((path.stat().st_mtime, path) for path in ours), reverse=True)
        for rank, (used, folder) in enumerate(newest_first):
            is_old = rank >= _MOST_FOLDERS or time.time() - used > _MOST_IDLE_SECONDS
            if is_old and _holds_only_kernels(folder):
                shutil.rmtree(folder, ignore_errors=True)


def _holds_only_kernels(folder: Path) -> bool:
    return folder.is_dir() and all(path.name.startswith("dmdist.") for path in folder.iterdir())
