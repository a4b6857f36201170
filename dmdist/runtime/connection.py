"""This process's one connection to Ray: the user's, one to an address, or an embedded Ray."""

import atexit
import logging
import os
import socket
import threading
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants
from ray._raylet import AuthenticationTokenLoader

from dmdist.errors import ClusterError
from dmdist.runtime.embedded import EmbeddedRay

_CONNECT_SECONDS = 3.0

users: weakref.WeakSet[Any] = weakref.WeakSet()
"""The executors that are using the connection now."""


@dataclass
class _Ours:
    """A connection that dmdist made, and so may end."""

    address: str | None
    job: tuple[str, str]
    embedded: EmbeddedRay | None


_lock = threading.RLock()
_ours: _Ours | None = None
_joining = False


def is_ours() -> bool:
    """Whether the present connection is dmdist's doing, not the user's."""
    return _joining or (_ours is not None and ray.is_initialized() and _ours.job == _job())


def connect(address: str | None, cpus: int) -> bool:
    """Makes sure of a connection, and says whether it is to an embedded Ray."""
    with _lock:
        if _ours and not (is_ours() and (address in (None, _ours.address) or _is_at(address))):
            if users and is_ours():
                raise ClusterError(f"Another solve is using another Ray. Join {address} after it.")
            disconnect()
        if not ray.is_initialized():
            _join(address or os.environ.get("RAY_ADDRESS") or None, cpus)
        elif not _ours and address not in (None, "auto") and not _is_at(address):
            raise ClusterError(
                f"This process is connected to the Ray at {ray.get_runtime_context().gcs_address}, "
                f"not {address}. Leave address out, or call ray.shutdown() first."
            )
        return bool(_ours and _ours.embedded)


def disconnect(*, wait: bool = True) -> None:
    """Ends the connection if it is ours, and any embedded Ray."""
    global _ours
    if not _lock.acquire(blocking=wait):
        return  # Ray is still starting, and it will end when this process does.
    try:
        if is_ours():
            ray.shutdown()
        if _ours and _ours.embedded:
            _ours.embedded.stop(wait=wait)
            AuthenticationTokenLoader.instance().reset_cache()
        _ours = None
    finally:
        _lock.release()


atexit.register(disconnect, wait=False)


def _job() -> tuple[str, str]:
    context = ray.get_runtime_context()
    return context.gcs_address, context.get_job_id()


def _is_at(address: str | None) -> bool:
    def port(text: str | None) -> str:
        return str(text).rpartition(":")[2]

    def host(text: str | None) -> str:
        return str(text).rpartition(":")[0]

    here = ray.get_runtime_context().gcs_address
    with suppress(OSError):
        wanted = socket.gethostbyname(host(address))
        local = wanted == "127.0.0.1" and host(here) == ray.util.get_node_ip_address()
        return port(address) == port(here) and (local or wanted == socket.gethostbyname(host(here)))
    return False


def _join(address: str | None, cpus: int) -> None:
    global _ours, _joining
    embedded = EmbeddedRay(cpus) if address in (None, "local") else None
    _joining = True
    try:
        if embedded:
            with _on_loopback(embedded):
                _initialise(embedded.address)
        else:
            _check_reachable(str(address))
            _initialise(str(address))
        _ours = _Ours(address, _job(), embedded)
    except BaseException:
        if embedded:
            embedded.stop(wait=False)
        raise
    finally:
        _joining = False


def _initialise(address: str) -> None:
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        ray.shutdown()
        if isinstance(error, ray.exceptions.AuthenticationError):
            raise ClusterError(
                f"The Ray cluster at {address} wants its token, which is missing or wrong here. "
                "Put it in RAY_AUTH_TOKEN or ~/.ray/auth_token."
            ) from None
        raise ClusterError(f"Cannot join the Ray cluster at {address}: {error}") from None


def _check_reachable(address: str) -> None:
    """Ray itself keeps trying for minutes."""
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or "auto"
        if address == "auto":
            return
    remedy = "Give the head's host:port (6379 by default), and check that it is running."
    try:
        parts = urlsplit(f"//{address}")
        if "://" in address or not parts.hostname or not parts.port:
            raise ValueError("it is not of the form host:port")
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except (OSError, ValueError) as error:
        raise ClusterError(f"Cannot reach a Ray cluster at {address}: {error}. {remedy}") from None


@contextmanager
def _on_loopback(embedded: EmbeddedRay) -> Iterator[None]:
    """Ray reads these while it connects, and rewrites 127.0.0.1 unless the constant is off."""
    settings = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": (embedded.folder / "token").read_text(),
        "RAY_ADDRESS": None,
    }
    before = {name: os.environ.get(name) for name in settings}, ray_constants.ENABLE_RAY_CLUSTER
    _set_environment(settings)
    ray_constants.ENABLE_RAY_CLUSTER = False
    try:
        yield
    finally:
        _set_environment(before[0])
        ray_constants.ENABLE_RAY_CLUSTER = before[1]


def _set_environment(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
