"""Where compiled kernels are kept."""

import atexit
import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numba
from llvmlite import binding

_PACKAGE = Path(__file__).parents[1]
_KERNEL_FOLDERS = (
    *("atoms", "combinatorial", "compiler", "heuristics", "linalg", "nlp", "oracles", "polytope"),
    *("relaxations", "tape", "tree"),
)


@functools.cache
def cache_folder() -> Path | None:
    """A writable folder for this dmdist on this machine; None if there can be none."""
    name, filled = _name(), None
    with suppress(OSError):  # There may be no temporary folder either.
        for base in _bases():
            with suppress(OSError):
                base.mkdir(mode=0o700, parents=True, exist_ok=True)
                # A cache holds code, so one that another user planted is not to be loaded.
                if base.stat().st_uid not in (os.getuid(), 0):
                    continue
                if filled and not (base / name).exists():
                    shutil.copytree(filled, base / name, copy_function=shutil.copyfile)
                    for folder, _, _ in os.walk(base / name):
                        os.chmod(folder, 0o700)
                (base / name).mkdir(exist_ok=True)
                if os.access(base / name, os.W_OK):
                    return base / name
                filled = base / name  # As in an image that is mounted read-only.
    return None


def _bases() -> Iterator[Path]:
    users_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield Path(os.environ.get("DMDIST_CACHE_DIR") or Path(users_cache, "dmdist"))
    yield Path(tempfile.gettempdir(), f"dmdist-cache-{os.getuid()}")
    private = tempfile.mkdtemp(prefix="dmdist-cache-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    yield Path(private)


def _name() -> str:
    """A digest of what makes Numba compile afresh, and of the helpers, whose edits it misses."""
    machine = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(
        repr((numba.__version__, sys.version_info[:2], machine, _PACKAGE)).encode()
    )
    sources = [source for part in _KERNEL_FOLDERS for source in (_PACKAGE / part).rglob("*.py")]
    for source in [*sorted(sources), _PACKAGE / "arrays.py"]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
