"""Compiling a kernel in a child process, which never outlives its parent."""

import atexit
import importlib
import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_running: "weakref.WeakSet[Compilation]" = weakref.WeakSet()


class Compilation:
    """The parent's handle. The child has a session of its own, which Ctrl-C does not reach."""

    def __init__(self, kernel: tuple[str, str], variant: str, signature: Any, cache: Path) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._child: subprocess.Popen[bytes] | None = None
        with suppress(OSError):  # Then it has ended without a kernel, and the parent compiles.
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": path, "DMDIST_CACHE_DIR": str(cache.parent)},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
            )
            _running.add(self)
            assert self._child.stdin is not None
            self._child.stdin.write(pickle.dumps((kernel, variant, signature)))

    @property
    def ended(self) -> bool:
        """Whether the child has, with or without a kernel."""
        return self._child is None or self._child.poll() is not None

    def cancel(self) -> None:
        """Ends the child. Numba's cache takes whole files only, so nothing is left half written."""
        if child := self._child:
            child.kill()
            child.wait()
            self.disown()

    def disown(self) -> None:
        """Lets go of the pipe by which the child knows that its parent lives."""
        if self._child and self._child.stdin:
            self._child.stdin.close()
        self._child = None


def _for_each(action: Callable[[Compilation], None]) -> None:
    for compilation in list(_running):
        action(compilation)


atexit.register(_for_each, Compilation.cancel)
os.register_at_fork(after_in_child=lambda: _for_each(Compilation.disown))


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    (module, name), variant, signature = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    getattr(importlib.import_module(module), name).variant(variant).load(signature)
    os._exit(0)
