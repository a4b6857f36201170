"""Machine code as object files: storing it, and linking it into this process without Numba.

A file is a line with the SHA-256 of the rest, a line of JSON, and the object code. One that is
damaged, or that this LLVM cannot link, counts as missing.
"""

import fcntl
import functools
import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from llvmlite import binding

from dmdist.compiler.cache import cache_folder, readable_folders
from dmdist.compiler.target import target
from dmdist.stopping import check_stop

POLL_SECONDS = 0.02


class ObjectCode(NamedTuple):
    """One function's machine code, the shared helpers that it calls, and its other imports."""

    code: bytes
    helpers: list[str]
    imports: list[str]


_made_here: dict[str, ObjectCode] = {}
_unusable: set[str] = set()
_linked: dict[str, Any] = {}
_linking = threading.RLock()


def address_of(symbol: str) -> int | None:
    """Where a function is in memory, once linked with its helpers; None if it has to be made."""
    with _linking:
        if symbol not in _linked:
            if (found := _find(symbol)) is None:
                return None
            helpers = {name: address_of(name) for name in found.helpers}
            if None in helpers.values():
                return None
            try:
                _linked[symbol] = _link(symbol, found, helpers)
            except RuntimeError:
                if symbol in _made_here:
                    raise
                _unusable.add(symbol)
                return None
        return int(_linked[symbol][symbol])


def provide(symbol: str, make: Callable[[], ObjectCode]) -> None:
    """Makes and stores a function's code, unless it is there or another process does so first."""
    if not is_stored(symbol):
        with _locked(symbol):
            if not is_stored(symbol):
                _made_here[symbol] = make()
                _store(symbol, _made_here[symbol])


def is_stored(symbol: str) -> bool:
    """Whether a function's code is there, and that of its shared helpers."""
    return (found := _find(symbol)) is not None and all(map(is_stored, found.helpers))


def _find(symbol: str) -> ObjectCode | None:
    if symbol in _made_here or symbol in _unusable:
        return _made_here.get(symbol)
    for folder in readable_folders():
        with suppress(OSError):
            digest, _, rest = (folder / f"{symbol}.o").read_bytes().partition(b"\n")
            if digest == _digest(rest):
                header, _, code = rest.partition(b"\n")
                return ObjectCode(code, *json.loads(header))
    return None


def _store(symbol: str, made: ObjectCode) -> None:
    """A cache that cannot be written costs only time."""
    if folder := cache_folder():
        rest = json.dumps(made[1:]).encode() + b"\n" + made.code
        with suppress(OSError):
            partial = folder / f"{symbol}.partial"
            partial.write_bytes(_digest(rest) + b"\n" + rest)
            partial.replace(folder / f"{symbol}.o")


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _link(symbol: str, found: ObjectCode, helpers: dict[str, Any]) -> Any:
    library = binding.JITLibraryBuilder().add_object_img(found.code).add_current_process()
    # Numba's own C functions are known to LLVM's table alone, and only once it is imported.
    known = {name: binding.address_of_symbol(name) for name in found.imports}
    for name, address in (known | helpers).items():
        if address:
            library.import_symbol(name, address)
    return library.export_symbol(symbol).link(_linker(), f"{symbol}.{symbol in _made_here}")


@functools.cache
def _linker() -> Any:
    return binding.create_lljit_compiler(
        target().machine(), use_jit_link=True, suppress_errors=True
    )


@contextmanager
def _locked(symbol: str) -> Iterator[None]:
    """The lock by which one process compiles, while the rest wait and then load."""
    with ExitStack() as stack:
        with suppress(OSError):
            if folder := cache_folder():
                folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((folder / f"{symbol}.lock").open("w"))
                while not _try_lock(lock):
                    check_stop()
                    time.sleep(POLL_SECONDS)
        yield


def _try_lock(file: Any) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


os.register_at_fork(
    before=_linking.acquire, after_in_parent=_linking.release, after_in_child=_linking.release
)
