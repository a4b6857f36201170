"""Pickling a search for workers that cannot import the user's own modules."""

import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import cloudpickle

from dmdist.errors import ProblemError
from dmdist.search.contract import Search

_registry_lock = threading.Lock()


def pack(search: Search) -> bytes:
    """The search, with the source of the user's modules in it where that can be done."""
    try:
        with _by_value(_users_modules()):
            return bytes(cloudpickle.dumps(search))
    except Exception:  # A module with a lock or a file in it may still be importable there.
        pass
    for name, function in search.functions().items():
        try:
            cloudpickle.dumps(function)
        except Exception as error:
            label = getattr(function, "__qualname__", type(function).__name__)
            raise ProblemError(
                f"{name} ({label}) cannot be pickled for Ray's workers: {error}. "
                "Create that object inside the function, or use backend='serial'."
            ) from error
    return bytes(cloudpickle.dumps(search))


def _users_modules() -> list[ModuleType]:
    """Python modules that are neither installed packages nor part of Python."""
    standard = sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")
    found = []
    for name, module in list(sys.modules.items()):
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
