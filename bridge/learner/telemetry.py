"""What the controller publishes for displays and other subscribers; see docs/protocol.md."""

from collections.abc import Mapping
from typing import Any

import msgpack
import zmq

from bridge.link import endpoints
from bridge.link.zeromq import OwnedSocket
from rt_core.errors import InputError

LINGER_MS = 50


def check_telemetry_endpoint(endpoint: str, insecure: bool) -> None:
    """Raise InputError for an endpoint that is malformed, or open to others without consent."""
    endpoints.check_endpoint(endpoint)
    if not (insecure or endpoints.is_local(endpoint)):
        raise InputError(
            f"telemetry is not encrypted, and anyone who can reach {endpoint} could read it; "
            "use a loopback address, or add --insecure"
        )


class Publisher(OwnedSocket):
    """A bound PUB socket. Sending never blocks: a slow subscriber loses messages."""

    def __init__(self, *addresses: str) -> None:
        super().__init__(zmq.PUB, LINGER_MS)
        with self._setting_up() as sock:
            for endpoint in addresses:
                endpoints.bind(sock, endpoint, self)

    def publish(self, topic: str, fields: Mapping[str, Any]) -> None:
        """Send plain data under `topic`."""
        self.forward(topic.encode(), msgpack.packb({"v": 1, "type": topic, **fields}))

    def forward(self, topic: bytes, frame: bytes) -> None:
        """Send a message that is already packed."""
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(frame)


class Subscriber(OwnedSocket):
    """Receives one topic of a `Publisher`."""

    def __init__(self, endpoint: str, topic: str) -> None:
        super().__init__(zmq.SUB, 0)
        self._socket.subscribe(topic)
        endpoints.connect(self._socket, endpoint, self)

    def receive(self, timeout_s: float) -> dict[str, Any] | None:
        """The next message, or None after `timeout_s`."""
        if not self._socket.poll(round(1000 * timeout_s)):
            return None
        return dict(msgpack.unpackb(self._socket.recv_multipart()[-1]))
