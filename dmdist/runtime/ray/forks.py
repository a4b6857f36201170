"""A child forked from a process that uses Ray has its connection without its threads.

Any use of that connection would hang, and so would Ray's clean-up when the child exits.
"""

import atexit
import ctypes
import os
import sys

_HOLDERS = ("ray._private.state", "ray._private.worker", "ray.experimental.internal_kv")
_forked_from_ray = False


def forked_from_ray() -> bool:
    """Whether this process is such a child, or descends from one."""
    return _forked_from_ray


def ray_is_initialized() -> bool:
    """Whether this process is connected. It does not import Ray to find out."""
    # While another thread is importing Ray, the module is there and the function is not.
    return bool(getattr(sys.modules.get("ray"), "is_initialized", bool)())


def _in_child() -> None:
    global _forked_from_ray
    connection = sys.modules.get("dmdist.runtime.ray.connection")
    _forked_from_ray = _forked_from_ray or ray_is_initialized()
    if connection and getattr(connection, "in_use", bool)():
        _forked_from_ray = True
        _skip_rays_clean_up()
        connection.forget()


def _skip_rays_clean_up() -> None:
    atexit.unregister(sys.modules["ray"].shutdown)
    worker = sys.modules["ray._private.worker"].global_worker
    for holder in (worker, *(sys.modules[name] for name in _HOLDERS)):
        # What is never freed runs no destructor.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(dict(vars(holder))))
    # Or a handle that is freed here would write to sockets that the parent is still using.
    vars(worker).pop("core_worker", None)
    # Once Python has finished, leave before the static destructors. Only glibc offers this.
    if hasattr(libc := ctypes.CDLL(None), "on_exit"):
        libc.on_exit(libc._exit, None)


os.register_at_fork(after_in_child=_in_child)
