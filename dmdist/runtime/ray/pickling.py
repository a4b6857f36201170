"""Pickling a search for workers that cannot import the user's own modules."""

import importlib
import io
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from dmdist.errors import ProblemError
from dmdist.oracles.known_values import Sample
from dmdist.oracles.user_functions import UserFunction
from dmdist.tree.search import Search

_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_registry_lock = threading.Lock()


class Shipment(NamedTuple):
    """What workers are sent: any search, and some values of the user's functions, by name."""

    search: Search | None
    samples: dict[str, Sample]

    def functions(self) -> dict[str, UserFunction]:
        """The user's functions in it."""
        own = {name: sample.function for name, sample in self.samples.items()}
        return self.search.functions() if self.search else own


def pack(search: Any) -> bytes:
    """A shipment, or anything else with `functions`, with the user's modules as they are now."""
    modules = _users_modules()
    with suppress(Exception), _by_value(modules):
        return bytes(cloudpickle.dumps(search))
    for name, function in search.functions().items():
        function = function.function if isinstance(function, UserFunction) else function
        try:
            cloudpickle.dumps(function)
        except Exception as error:
            label = getattr(function, "__qualname__", type(function).__name__)
            raise _unpicklable(f"{name} ({label})", error) from error
    # So it is one of the modules' globals, such as a lock or a file, that cannot travel.
    with _by_value(modules):
        try:
            return _Packer.packed(search, dict(_rooted_globals(modules)))
        except Exception as error:
            raise _unpicklable("The objective", error) from error


class _Packer(cloudpickle.Pickler):
    """Gives a worker new locks, and its own import's copy of each of the `rooted` globals."""

    rooted: dict[int, tuple[str, str]]

    @classmethod
    def packed(cls, value: Any, rooted: dict[int, tuple[str, str]]) -> bytes:
        content = io.BytesIO()
        packer = cls(content)
        packer.rooted = rooted
        packer.dump(value)
        return content.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if type(value) in _LOCKS:
            return _LOCKS[type(value)], ()
        if id(value) in self.rooted:
            return _imported, self.rooted[id(value)]
        return super().reducer_override(value)


def _imported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _rooted_globals(modules: list[ModuleType]) -> Iterator[tuple[int, tuple[str, str]]]:
    """The data in these modules that cannot be pickled, even with new locks."""
    for module in modules:
        for name, value in vars(module).copy().items():
            if not (name.startswith("__") or isinstance(value, FunctionType | ModuleType | type)):
                try:
                    _Packer.packed(value, {})
                except Exception:
                    yield id(value), (module.__name__, name)


def _unpicklable(what: str, error: Exception) -> ProblemError:
    return ProblemError(
        f"{what} cannot be pickled for Ray's workers: {error}. "
        "Create that object inside the function, or use backend='serial'."
    )


def _users_modules() -> list[ModuleType]:
    """Python modules that are neither installed packages nor part of Python."""
    standard = sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")
    found = []
    for name, module in sys.modules.copy().items():  # Ray is being imported meanwhile.
        members = vars(module) if type(module) is ModuleType else {}
        file = members.get("__file__") or ""
        installed = file.startswith(standard) or "site-packages" in file or "dist-packages" in file
        ours = name.partition(".")[0] in ("dmdist", "__main__")
        if file.endswith(".py") and members.get("__name__") == name and not (installed or ours):
            found.append(module)
    return found


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    with _registry_lock:
        already = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in modules if module.__name__ not in already]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
