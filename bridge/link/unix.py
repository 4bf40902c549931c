"""The link over a Unix `SOCK_SEQPACKET` socket: a packet is a frame, and no thread relays it."""

import contextlib
import itertools
import os
import socket
import struct
import time
from collections import deque
from select import select

from bridge.link import endpoints
from bridge.link.wire import MAX_MESSAGE_BYTES
from rt_core.errors import LinkError

MAX_PEERS = 64
SEND_BUFFER_BYTES = 1 << 20  # About as many states as ZeroMQ queues, where the kernel allows it.
RECONNECT_S = 0.01
YIELDS = 100  # After an answer was not there. A peer with real-time priority needs none.
# A plain integer: arithmetic on the flags' enum takes microseconds.
_SEND_NOW = sum(getattr(socket, name, 0) for name in ("MSG_DONTWAIT", "MSG_NOSIGNAL"))
_READ_BYTES = MAX_MESSAGE_BYTES + 1  # A longer packet is cut here, and is then still too long.


class UnixServer:
    """The plant's end. Each connection gets a route that is never used again."""

    def __init__(self, endpoint: str) -> None:
        self._peers: dict[bytes, socket.socket] = {}
        self._routes: dict[int, bytes] = {}  # By descriptor.
        self._numbers = itertools.count(1)
        self._yields = 0
        self._received: deque[tuple[bytes, bytes]] = deque()
        with contextlib.ExitStack() as cleanup:
            self._listener = cleanup.enter_context(_new_socket())
            with endpoints.binding(endpoint, cleanup):
                self._listener.bind(endpoints.unix_address(endpoint))
            self._listener.listen()
            self._listener.setblocking(False)
            self._cleanup = cleanup.pop_all()
        self._watched = [self._listener.fileno()]

    def send(self, route: bytes, frame: bytes) -> bool:
        """Queue `frame` without blocking. False if the peer is gone or its queue is full."""
        try:
            self._peers[route].send(frame, _SEND_NOW)
        except (KeyError, OSError):
            return False
        return True

    def ask(self, route: bytes, frame: bytes) -> bytes | None:
        """`send`, let that peer run, and take any answer without a `select`."""
        try:
            peer = self._peers[route]
            peer.send(frame, _SEND_NOW)
            if self._yields:
                self._yields -= 1
                os.sched_yield()
            return None if self._received else peer.recv(_READ_BYTES) or None
        except (KeyError, OSError):
            self._yields = YIELDS
            return None

    def take(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        """The next route and frame. None after `timeout_s`, or sooner if a peer comes or goes."""
        if not self._received:
            # One frame from each peer in turn, so that none can crowd out the controller.
            for descriptor in select(self._watched, (), (), timeout_s)[0]:
                if (route := self._routes.get(descriptor)) is None:
                    self._accept()
                elif frame := _read(self._peers[route]):
                    self._received.append((route, frame))
                elif frame is not None:
                    self._watched.remove(descriptor)
                    self._peers.pop(self._routes.pop(descriptor)).close()
        return self._received.popleft() if self._received else None

    def close(self) -> None:
        """Release the sockets and the file. What was sent stays readable."""
        for peer in self._peers.values():
            peer.close()
        self._cleanup.close()

    def _accept(self) -> None:
        try:
            peer = self._listener.accept()[0]
        except OSError:
            return
        if len(self._peers) >= MAX_PEERS:
            peer.close()
            return
        peer.setblocking(False)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        route = self._routes[peer.fileno()] = next(self._numbers).to_bytes(8)
        self._peers[route] = peer
        self._watched.append(peer.fileno())


class UnixClient:
    """The controller's end, with the calls of `zeromq.Dealer`. It reconnects by itself."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint, self._address = endpoint, endpoints.unix_address(endpoint)
        self._socket: socket.socket | None = None

    def send(self, frame: bytes) -> bool:
        """Queue `frame` without blocking. False if no plant is there, or the queue is full."""
        try:
            return self._socket is not None and self._socket.send(frame, _SEND_NOW) > 0
        except OSError:
            return False

    def receive(self) -> bytes | None:
        """The next frame, or None after at most `RECEIVE_SLICE_S`."""
        if self._socket is None:
            self.connected(endpoints.RECEIVE_SLICE_S)
            return None
        if frame := _read(self._socket):
            return frame
        if frame is not None:
            self.close()
        return None

    def pending(self) -> bool:
        """Whether `receive` would return at once."""
        return self._socket is not None and bool(select((self._socket,), (), (), 0.0)[0])

    def connected(self, patience_s: float = 0.0) -> bool:
        """Whether a plant is at the other end, or comes within `patience_s`."""
        deadline_s = time.monotonic() + patience_s
        while self._socket is None and not self._connect() and time.monotonic() < deadline_s:
            time.sleep(RECONNECT_S)
        return self._socket is not None

    def handshake_failure(self) -> None:
        """There is no handshake to fail."""

    def close(self) -> None:
        """Release the socket."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _connect(self) -> bool:
        attempt = _new_socket()
        attempt.setblocking(False)
        try:
            attempt.connect(self._address)
        except OSError as error:
            attempt.close()
            if isinstance(error, FileNotFoundError | ConnectionRefusedError | BlockingIOError):
                return False
            raise LinkError(
                f"cannot connect to {self._endpoint}: {error.strerror}; check that the plant "
                "serves unix://, not ipc://, and that you may write to its socket"
            ) from None
        # The kernel's own time-out, because Python's costs a second system call on each read.
        attempt.setblocking(True)
        limit = struct.pack("ll", 0, round(1e6 * endpoints.RECEIVE_SLICE_S))
        attempt.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
        self._socket = attempt
        return True


def _new_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def _read(peer: socket.socket) -> bytes | None:
    """A packet; empty if the peer has gone, and None if there is nothing yet."""
    try:
        return peer.recv(_READ_BYTES)
    except BlockingIOError:
        return None
    except ConnectionResetError:  # Reported once, ahead of the packets that are still queued.
        return _read(peer)
