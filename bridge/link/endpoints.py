"""Endpoints: which are understood, which stay on this machine, and binding one safely."""

import contextlib
import errno
import ipaddress
import os
import re
import secrets
import socket
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

import zmq

from rt_core.errors import InputError, LinkError

UNIX = "unix://"
RECEIVE_SLICE_S = 0.05  # A controller waits no longer at a time, so that it sees a stop request.
_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.-]+|\*):([0-9]{1,5})", re.ASCII)


def check_endpoint(endpoint: str) -> None:
    """Raise InputError unless `endpoint` is `tcp://HOST:PORT`, `ipc://PATH` or `unix://PATH`."""
    if (tcp := _TCP.fullmatch(endpoint)) and 0 < int(tcp[2]) < 65536:
        return
    scheme, _, path = endpoint.partition("://")
    if scheme not in ("ipc", "unix") or path in ("", "*", "@") or not path.isprintable():
        raise InputError(
            f"{endpoint!r:.200} is not an endpoint; write tcp://HOST:PORT, with a port from 1 to "
            "65535, ipc://PATH or unix://PATH"
        )
    if not (zmq.has("ipc") if scheme == "ipc" else sys.platform == "linux"):
        raise InputError(f"this system has no {scheme} endpoints; use tcp://127.0.0.1:PORT")
    if len(os.fsencode(path)) > zmq.IPC_PATH_MAX_LEN > 0:
        raise InputError(
            f"the path of {endpoint:.200} is longer than {zmq.IPC_PATH_MAX_LEN} bytes; "
            "choose a shorter one"
        )


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach `endpoint`."""
    tcp = _TCP.fullmatch(endpoint)
    if tcp is None:
        return endpoint.startswith(("ipc://", UNIX))
    try:
        return ipaddress.ip_address(tcp[1].strip("[]")).is_loopback
    except ValueError:
        return tcp[1] == "localhost"


def private_endpoint(transport: str = "ipc") -> str:
    """An unused local endpoint that leaves no file behind, however its owner dies."""
    if transport == "unix" or (transport == "ipc" and sys.platform == "linux"):
        return f"{transport}://@irlrig-{secrets.token_hex(8)}"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def unix_address(endpoint: str) -> str:
    """The socket address of a `unix://` endpoint. A leading @ makes it abstract, as for ipc."""
    return re.sub("^@", "\0", endpoint.removeprefix(UNIX))


def connect(sock: zmq.Socket, endpoint: str, cleanup: contextlib.ExitStack) -> None:
    """Connect, whether or not anything listens there yet."""
    check_endpoint(endpoint)
    try:
        sock.connect(_prepare(sock, endpoint).replace("://", f"://{_source(endpoint, cleanup)}", 1))
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot connect to {endpoint}: {os.strerror(error.errno or 0)}; check the address"
        ) from None


def bind(sock: zmq.Socket, endpoint: str, cleanup: contextlib.ExitStack) -> None:
    """Bind a ZeroMQ socket, as `binding` does."""
    with binding(endpoint, cleanup):
        sock.bind(_prepare(sock, endpoint))


@contextlib.contextmanager
def binding(endpoint: str, cleanup: contextlib.ExitStack) -> Iterator[None]:
    """Bind inside, without taking the endpoint from its owner. `cleanup` removes any file made."""
    check_endpoint(endpoint)
    scheme, _, path = endpoint.partition("://")
    has_file = scheme != "tcp" and not path.startswith("@")
    try:
        if has_file and os.path.lexists(path):
            _remove_if_stale(path)
        yield
    except (OSError, zmq.ZMQError) as error:
        if error.errno in (errno.EADDRINUSE, zmq.EADDRINUSE):
            raise LinkError(
                f"{endpoint} is already in use, by another plant or program; stop that one, or "
                "choose another endpoint"
            ) from None
        raise InputError(
            f"cannot bind {endpoint}: {os.strerror(error.errno or 0)}; give an address of this "
            "machine, or a path in a folder that you can write to"
        ) from None
    if has_file:
        cleanup.callback(_remove_if_same, os.path.abspath(path), os.lstat(path))


def _remove_if_stale(path: str) -> None:
    """ZeroMQ would delete whatever is there, even the socket of a running plant."""
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise InputError(f"{path} exists and is not a socket; choose another endpoint")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1.0)
        answer = probe.connect_ex(path)
    if answer != errno.ECONNREFUSED:
        raise OSError(answer if answer == errno.EACCES else errno.EADDRINUSE, path)
    os.unlink(path)


def _remove_if_same(path: str, ours: os.stat_result) -> None:
    with contextlib.suppress(OSError):
        if os.path.samestat(ours, os.lstat(path)):
            os.unlink(path)


def _source(endpoint: str, cleanup: contextlib.ExitStack) -> str:
    """A port to connect from, held until `cleanup`, where Linux might pick the endpoint's own.

    The socket would then connect to itself, and keep the plant from binding.
    """
    with contextlib.suppress(OSError):
        lowest = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
        while (tcp := _TCP.fullmatch(endpoint)) and int(tcp[2]) >= lowest:
            family = socket.AF_INET6 if tcp[1].startswith("[") else socket.AF_INET
            holder = cleanup.enter_context(socket.socket(family))
            holder.bind(("", 0))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # As ZeroMQ does.
            if (port := holder.getsockname()[1]) != int(tcp[2]):
                return f"[::]:{port};" if family == socket.AF_INET6 else f"0.0.0.0:{port};"
    return ""


def _prepare(sock: zmq.Socket, endpoint: str) -> str:
    if endpoint.startswith(UNIX):
        raise InputError(f"only the control link can use {endpoint}; write ipc:// for telemetry")
    if endpoint.startswith("tcp://["):
        sock.ipv6 = True
    return endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")  # Bind resolves no names.
