"""How kernels are compiled and cached.

Kernels allocate nothing: their caller hands them every array. That lets Numba leave out
reference counting, so that named tuples of arrays cost nothing to pass.
"""

import fcntl
import functools
import gc
import hashlib
import inspect
import logging
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types
from numba.extending import models, overload_method, register_jitable, register_model, typeof_impl

from dmdist.compiler.linking import helper_options
from dmdist.stopping import check_stop

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS = _OPTIONS | helper_options()
_methods: set[str] = set()
_loading = threading.local()
_log = logging.getLogger("dmdist")


def inline(function: Function) -> Function:
    """A small helper, compiled into each kernel that calls it. Python can call it too."""
    return cast(Function, register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def routine(function: Function) -> Function:
    """A helper too large to be worth inlining."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def switch(cases: Mapping[int, Callable[..., Any]]) -> Callable[..., Any]:
    """A helper f(code, ...) that calls the function with that code. They share one signature.

    Numba has no cheap table of functions, so this writes the chain of tests out.
    """
    codes: dict[Callable[..., Any], list[int]] = {}
    for code, function in cases.items():
        codes.setdefault(function, []).append(code)
    functions = sorted(codes, key=lambda function: len(codes[function]))
    arguments = ", ".join(inspect.signature(functions[0]).parameters)
    lines = [f"def switch(code, {arguments}):"]
    for k, function in enumerate(functions[:-1]):
        test = " or ".join(f"code == {code}" for code in codes[function])
        lines.append(f"    if {test}: return case_{k}({arguments})")
    lines.append(f"    return case_{len(functions) - 1}({arguments})")
    scope: dict[str, Any] = {f"case_{k}": inline(case) for k, case in enumerate(functions)}
    scope["__name__"] = __name__
    exec("\n".join(lines), scope)
    return inline(scope["switch"])


class _ModelType(types.NamedTuple):
    """Numba's type for our named tuples with methods, so that no one else's gains any."""


register_model(_ModelType)(models.TupleModel)


def _type_of_model(model: tuple[Any, ...], context: Any) -> Any:
    return _ModelType([typeof_impl(item, context) for item in model], type(model))


def compiled_methods(cls: Class) -> Class:
    """Lets kernels call the public methods of a named tuple, chosen by its class."""
    typeof_impl.register(cls)(_type_of_model)
    for name, member in vars(cls).items():
        if isinstance(member, FunctionType) and not name.startswith("_") and name not in _methods:
            _methods.add(name)
            _register_method(member)
    return cls


def _register_method(example: FunctionType) -> None:
    """Methods of one name share one signature, which Numba reads from the example."""

    options = _HELPER_OPTIONS | {"forceinline": True}

    @overload_method(_ModelType, example.__name__, jit_options=options, strict=False)
    @functools.wraps(example)
    def method_of(receiver: Any, *_: Any) -> Any:
        return getattr(receiver.instance_class, example.__name__, None)


def kernel(function: Function) -> Function:
    """An entry point from Python: compiled when first needed, and once a machine."""
    return cast(Function, _Kernel(function))


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._loaded: set[Any] = set()

    @functools.cached_property
    def _dispatcher(self) -> Any:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(cache_folder())
        try:
            return numba.njit(cache=True, nogil=True, **_OPTIONS)(self._function)
        finally:
            numba.config.CACHE_DIR = users_folder

    def __call__(self, model: tuple[Any, ...], *arguments: Any) -> Any:
        variant = _classes(model)
        if variant not in self._loaded:
            self._load((model, *arguments))
            self._loaded.add(variant)
        return self._dispatcher(model, *arguments)

    def _load(self, arguments: tuple[Any, ...]) -> None:
        _loading.since = time.monotonic()
        try:
            self._compile(arguments)
        finally:
            _loading.seconds, _loading.since = seconds_loading(), None

    def _compile(self, arguments: tuple[Any, ...]) -> None:
        # Numba does not lock its cache. With this lock one worker compiles and the rest load.
        with (cache_folder() / f"{self._function.__module__}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with event.install_listener("numba:compile", _Notice(self._dispatcher)), _no_gc():
                self._dispatcher.compile(tuple(map(numba.typeof, arguments)))


@contextmanager
def _no_gc() -> Iterator[None]:
    """Numba makes so many objects that collecting meanwhile takes a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def seconds_loading() -> float:
    """How long this thread has spent on compiling kernels and on loading them."""
    since = getattr(_loading, "since", None)
    return float(getattr(_loading, "seconds", 0.0) + (time.monotonic() - since if since else 0.0))


def _classes(value: Any) -> Any:
    """The classes in a nest of named tuples: each such nest is compiled on its own."""
    return type(value), *(_classes(item) for item in value if isinstance(item, tuple))


class _Notice(event.Listener):
    """Says so when a kernel is really compiled, not loaded from the cache."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, event: Any) -> None:
        check_stop()
        if event.data["dispatcher"] is self._dispatcher:
            _say_compiling()

    def on_end(self, event: Any) -> None:
        """Nothing to add."""


@functools.cache
def _say_compiling() -> None:
    _log.warning("dmdist is compiling the search for this kind of problem, once for this machine.")


@functools.cache
def cache_folder() -> Path:
    """A writable folder named after the kernels' source.

    Numba notices an edit to a kernel's own file only, not to the files of its helpers.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    package = Path(__file__).parents[1]
    sources = [
        source
        for part in ("atoms", "compiler", "search")
        for source in (package / part).rglob("*.py")
    ]
    for source in [*sorted(sources), package / "arrays.py"]:
        digest.update(source.read_bytes())
    users_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in (
        Path(os.environ.get("DMDIST_CACHE_DIR") or Path(users_cache, "dmdist")),
        Path(tempfile.gettempdir(), f"dmdist-cache-{os.getuid()}"),
    ):
        folder = base / digest.hexdigest()[:16]
        try:
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A cache holds code, so one that another user planted is not to be loaded.
            if base.stat().st_uid in (os.getuid(), 0):
                folder.mkdir(exist_ok=True)
                if os.access(folder, os.W_OK):
                    return folder
        except OSError:
            continue
    return Path(tempfile.mkdtemp(prefix="dmdist-cache-"))
