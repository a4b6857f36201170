"""This process's one connection to Ray: the user's, one to an address, or an embedded Ray."""

import atexit
import functools
import logging
import os
import socket
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import ray
import ray.util.client
from ray._private import ray_constants, services
from ray._raylet import AuthenticationTokenLoader

from dmdist.errors import ClusterError
from dmdist.runtime.ray.embedded import EmbeddedRay, started

_CONNECT_SECONDS = 3.0
_RUN_ON_A_NODE = (
    "dmdist has to run on one of the cluster's nodes: use `ray job submit` or `ray submit`, or "
    "make this machine a node with `ray start --address=HEAD:6379 --num-cpus=0`."
)

users: weakref.WeakSet[Any] = weakref.WeakSet()
"""The executors that are using the connection now."""


@dataclass
class _Ours:
    """A connection that dmdist made, and so may end."""

    address: str | None
    job: tuple[str, str]
    embedded: EmbeddedRay | None
    actor: Any = None


_lock = threading.RLock()
_ours: _Ours | None = None
_joining = False


def is_ours() -> bool:
    """Whether the present connection is dmdist's doing, not the user's."""
    return _joining or (_ours is not None and ray.is_initialized() and _ours.job == _job())


def connect(address: str | None, cpus: int) -> bool:
    """Makes sure of a connection, and says whether it is to an embedded Ray."""
    with _lock:
        if ray.util.client.ray.is_connected():
            raise ClusterError(
                f"This process uses Ray Client, which dmdist cannot. {_RUN_ON_A_NODE}"
            )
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


def shared_actor(start: Callable[[], Any]) -> Any:
    """One actor for as long as a connection of ours lasts, as each start costs a CPU a second."""
    with _lock:
        if not (_ours and is_ours()):
            return start()
        _ours.actor = _ours.actor or start()
        return _ours.actor


def drop_actor(actor: Any) -> None:
    """Ends one that has failed, so that the next is new."""
    with _lock:
        ray.kill(actor)
        if _ours and _ours.actor is actor:
            _ours.actor = None


def disconnect(*, wait: bool = True) -> None:
    """Ends the connection if it is ours, and any embedded Ray."""
    global _ours
    if not _lock.acquire(blocking=wait):
        return  # Ray is still starting, and it will end when this process does.
    try:
        ray.init = getattr(ray.init, "unhinted", ray.init)
        if is_ours():
            ray.shutdown()
        if _ours and _ours.embedded:
            _ours.embedded.stop(wait=wait)
            AuthenticationTokenLoader.instance().reset_cache()
        _ours = None
    finally:
        _lock.release()


atexit.register(disconnect, wait=False)


def forget() -> None:
    """Leaves a forked child's copy of the connection to its parent."""
    global _lock, _ours, _joining
    for embedded in list(started):
        embedded.stop(wait=False)
    _lock, _ours, _joining = threading.RLock(), None, False


def in_use() -> bool:
    """Whether dmdist has a connection, or is making one."""
    return bool(_ours or _joining or started)


def _hinting(init: Callable[..., Any]) -> Callable[..., Any]:
    """ray.init as it is while dmdist holds the connection: its refusal then names the remedy."""

    @functools.wraps(init)
    def hinted(*arguments: Any, **keywords: Any) -> Any:
        try:
            return init(*arguments, **keywords)
        except RuntimeError as error:
            if is_ours() and not _joining:
                error.args = (
                    "dmdist has connected this process to Ray. Call dmdist.shutdown() before your "
                    "own ray.init(); or call ray.init() first, and dmdist will use that Ray.",
                )
            raise

    hinted.unhinted = init  # type: ignore[attr-defined]
    return hinted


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
                _initialise(embedded.address, embedded=True)
        else:
            _check_reachable(str(address))
            _initialise(str(address), embedded=False)
        _ours = _Ours(address, _job(), embedded)
        ray.init = _hinting(ray.init)
    except BaseException:
        if embedded:
            embedded.stop(wait=False)
        raise
    finally:
        _joining = False


def _initialise(address: str, *, embedded: bool) -> None:
    AuthenticationTokenLoader.instance().reset_cache()
    uploads = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    # Under `uv run` Ray would upload the working folder, and build an environment from it.
    asked = "RAY_ENABLE_UV_RUN_RUNTIME_ENV" in os.environ and not embedded
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = uploads and asked
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        ray.shutdown()
        if "No node info found" in str(error):
            raise _not_a_node(address) from None
        if isinstance(error, ray.exceptions.AuthenticationError):
            raise ClusterError(
                f"The Ray cluster at {address} wants its token, which is missing or wrong here. "
                "Put it in RAY_AUTH_TOKEN or ~/.ray/auth_token."
            ) from None
        raise ClusterError(f"Cannot join the Ray cluster at {address}: {error}") from None
    finally:
        ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = uploads


def _not_a_node(address: str) -> ClusterError:
    return ClusterError(
        f"This machine is no node of the Ray cluster at {address}. {_RUN_ON_A_NODE}"
    )


def _check_reachable(address: str) -> None:
    """Ray itself keeps trying for minutes."""
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or "auto"
        if address == "auto":
            return
    if "://" in address:
        raise ClusterError(
            f"dmdist cannot join Ray through {address}, which is for Ray Client or the job server. "
            f"{_RUN_ON_A_NODE} The address is then auto, or the head's host:6379."
        )
    remedy = "Give the head's host:port (6379 by default), and check that it is running."
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError("it is not of the form host:port")
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except (OSError, ValueError) as error:
        raise ClusterError(f"Cannot reach a Ray cluster at {address}: {error}. {remedy}") from None
    if not services.find_node_ids():
        raise _not_a_node(address)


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
