"""Compile workers: child processes that fill the cache, and never outlive their parent."""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dmdist.compiler.cache import cache_folder

_running: "weakref.WeakSet[CompileWorker]" = weakref.WeakSet()


class CompileWorker:
    """A child process in a session of its own, which Ctrl-C does not reach.

    Nothing rests on its success, as the parent compiles whatever it then finds missing.
    """

    def __init__(self) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._child: subprocess.Popen[bytes] | None = None
        if cache := cache_folder():
            with suppress(OSError):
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

    def submit(self, job: Callable[..., Any], *arguments: Any) -> None:
        """Has the child make this call, after the earlier ones."""
        if self._child and self._child.stdin:
            with suppress(OSError):
                # Pickled twice, so that the child can empty the pipe without importing anything.
                self._child.stdin.write(pickle.dumps(pickle.dumps((job, arguments))))

    def finish(self) -> None:
        """Has the child end once it has made those calls."""
        self.submit(os._exit, 0)

    @property
    def ended(self) -> bool:
        """Whether the child has, with or without a kernel."""
        return self._child is None or self._child.poll() is not None

    def cancel(self) -> None:
        """Ends the child. The cache takes whole files only, so nothing is left half written."""
        if child := self._child:
            child.kill()
            child.wait()
            self.disown()

    def disown(self) -> None:
        """Lets go of the pipe by which the child knows that its parent lives."""
        if self._child and self._child.stdin:
            self._child.stdin.close()
        self._child = None


def _for_each(action: Callable[[CompileWorker], None]) -> None:
    for worker in list(_running):
        action(worker)


atexit.register(_for_each, CompileWorker.cancel)
os.register_at_fork(after_in_child=lambda: _for_each(CompileWorker.disown))


def _listen(jobs: "queue.SimpleQueue[bytes]") -> None:
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(1)  # The parent has gone.


def _serve() -> None:
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=[jobs], daemon=True).start()
    try:
        while True:
            job, arguments = pickle.loads(jobs.get())
            job(*arguments)
    finally:
        os._exit(1)


if __name__ == "__main__":
    _serve()
