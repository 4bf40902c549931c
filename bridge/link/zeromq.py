"""The link over ZeroMQ: a ROUTER for the plant, and a DEALER for the controller."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from select import select

import zmq
from zmq.utils.monitor import recv_monitor_message

from bridge.link import endpoints
from bridge.link.keys import ControllerKeys, PlantKeys
from bridge.process import cores

# Well above the protocol's limit, so that an oversized frame is counted and the link survives.
# Past this one ZeroMQ drops the connection instead of buffering the frame.
MAX_FRAME_BYTES = 1 << 21
LINGER_MS = 500  # For the last message to leave.
RECONNECT_MS = 10

# Plain integers: arithmetic on pyzmq's flag enums takes microseconds.
_POLLIN, _NOBLOCK, _MORE = int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.SNDMORE | zmq.NOBLOCK)
_EVENTS, _RCVMORE = zmq.EVENTS, zmq.RCVMORE
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_WATCHED = _HANDSHAKE_FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED


class OwnedSocket(contextlib.ExitStack):
    """A socket with a context of its own, and finite limits. Closing waits for the last frame."""

    def __init__(self, kind: int, linger_ms: int = LINGER_MS) -> None:
        super().__init__()
        context: zmq.Context = zmq.Context()
        self.callback(context.term)
        with cores.carriers():  # The first socket starts ZeroMQ's threads.
            self._socket = self.enter_context(context.socket(kind))
        self._socket.linger = linger_ms
        self._socket.maxmsgsize = MAX_FRAME_BYTES
        self._socket.reconnect_ivl = RECONNECT_MS

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[zmq.Socket]:
        """Close if the block fails."""
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self)
            yield self._socket
            on_failure.pop_all()


class Router(OwnedSocket):
    """A bound ROUTER. A peer is known by its `route`."""

    def __init__(self, endpoint: str, keys: PlantKeys | None) -> None:
        super().__init__(zmq.ROUTER)
        with self._setting_up() as sock:
            sock.router_mandatory = sock.router_handover = True
            if keys is not None:
                self.enter_context(keys.protecting(sock))
            endpoints.bind(sock, endpoint, self)
        self._readable = [self._socket.getsockopt(zmq.FD)]
        self._may_have_tail = False
        self._kept: tuple[bytes, bytes] | None = None

    def send(self, route: bytes, frame: bytes) -> bool:
        """Queue `frame` without blocking. False if the peer is gone or its queue is full."""
        try:
            self._socket.send(route, _MORE)
            self._socket.send(frame, _NOBLOCK)
        except zmq.ZMQError:
            return False
        return True

    def take(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        """The next route and frame. None after `timeout_s`, or sooner if a peer comes or goes.

        The wait is a `select` on ZeroMQ's descriptor, as its own time-outs are whole milliseconds.
        """
        sock, kept, self._kept = self._socket, self._kept, None
        if kept is not None:
            return kept
        if self._may_have_tail:  # Checked now, not when a command is waiting to be applied.
            while sock.get(_RCVMORE):
                sock.recv()
            self._may_have_tail = False
        if not sock.get(_EVENTS) & _POLLIN:
            woken = timeout_s > 0 and select(self._readable, (), (), timeout_s)[0]
            if not (woken and sock.get(_EVENTS) & _POLLIN):
                return None
        self._may_have_tail = True
        return sock.recv(), sock.recv()

    def ask(self, route: bytes, frame: bytes) -> bytes | None:
        """`send`, let ZeroMQ's threads run, and take any answer. Another peer's frame is kept."""
        self.send(route, frame)
        os.sched_yield()
        if (received := self.take(0.0)) is not None and received[0] == route:
            return received[1]
        self._kept = received
        return None


class Dealer(OwnedSocket):
    """A connecting DEALER.

    A monitor tells whether a plant is there. ZMQ_IMMEDIATE would too, but it discards what is
    unread when the plant disconnects, and that is where the plant's last message lies.
    """

    def __init__(self, endpoint: str, keys: ControllerKeys | None) -> None:
        super().__init__(zmq.DEALER)
        self._connected = False
        self._failure: str | None = None
        with self._setting_up() as sock:
            sock.routing_id = secrets.token_hex(8).encode()  # Keeps the hold over a reconnection.
            sock.rcvtimeo = round(1000 * endpoints.RECEIVE_SLICE_S)
            self._monitor = self.enter_context(sock.get_monitor_socket(_WATCHED))
            self.callback(self._stop_monitor)
            if keys is not None:
                keys.protect(sock)
            endpoints.connect(sock, endpoint, self)

    def send(self, frame: bytes) -> bool:
        """Queue `frame` without blocking. False if the queue is full."""
        try:
            self._socket.send(frame, _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def receive(self) -> bytes | None:
        """The next frame, or None after `RECEIVE_SLICE_S`."""
        try:
            return self._socket.recv()
        except zmq.Again:
            self.connected()  # A monitor that nobody reads ends up blocking ZeroMQ's thread.
            return None

    def pending(self) -> bool:
        """Whether `receive` would return at once."""
        return bool(self._socket.get(_EVENTS) & _POLLIN)

    def connected(self, patience_s: float = 0.0) -> bool:
        """Whether a plant is at the other end, or comes within `patience_s`."""
        if not self._connected:
            self._monitor.poll(round(1000 * patience_s))
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._failure = "denied"
            elif event & _HANDSHAKE_FAILED:
                self._failure = self._failure or "failed"
        return self._connected

    def handshake_failure(self) -> str | None:
        """Since the last call: "denied" if our key was, "failed" for any other failure."""
        self.connected()
        failure, self._failure = self._failure, None
        return failure

    def _stop_monitor(self) -> None:
        if not self.connected():
            self._socket.linger = 0
        self._socket.disable_monitor()
