"""The two ends of the control link. They move frames, and know nothing of what is in them."""

from contextlib import ExitStack
from time import perf_counter

from bridge.link import endpoints
from bridge.link.keys import ControllerKeys, PlantKeys
from bridge.link.unix import UnixClient, UnixServer
from bridge.link.zeromq import Dealer, Router
from bridge.process.spinning import Spinner
from rt_core.errors import InputError


class PlantSocket(ExitStack):
    """The end that binds. A peer is known by its route.

    `send(route, frame)` never blocks, and is false if the peer is gone or its queue is full.
    """

    def __init__(self, endpoint: str, keys: PlantKeys | None = None, insecure: bool = False):
        endpoints.check_endpoint(endpoint)
        if keys is None and not insecure and not endpoints.is_local(endpoint):
            raise InputError(
                f"anyone who can reach {endpoint} could drive the rig; give --key and --allow "
                "(see irlrig keygen), or --insecure on a network that you trust"
            )
        super().__init__()
        self.keys = keys
        self.spinner: Spinner | None = None  # Without one, every wait is a sleep.
        server = UnixServer(endpoint) if _is_plain(endpoint, keys) else Router(endpoint, keys)
        self.send, self._ask, self._take = server.send, server.ask, server.take
        self.callback(server.close)

    def ask(self, route: bytes, frame: bytes) -> bytes | None:
        """`send`. A plant that spins also gives that peer the core, and returns any answer."""
        if self.spinner is not None and self.spinner.active:
            return self._ask(route, frame)
        self.send(route, frame)
        return None

    def receive(self, deadline_s: float, expected: bool = False) -> tuple[bytes, bytes] | None:
        """The next route and frame, or None at `deadline_s` on `perf_counter`.

        What is already queued is returned even after the deadline. A frame that is `expected` gets
        one turn of the spinner and is then slept for: its sender needs this core, and Linux yields
        only to a process of the same session.
        """
        spinner = self.spinner
        while True:
            if (now_s := perf_counter()) >= deadline_s:
                return self._take(0.0)
            spun = spinner is not None and spinner.spin(now_s, deadline_s)
            if (received := self._take(0.0 if spun else deadline_s - now_s)) is not None:
                return received
            if expected:
                spinner = None


class ControllerSocket(ExitStack):
    """The end that connects, whether or not a plant is there yet. `Dealer` describes each call."""

    def __init__(self, endpoint: str, keys: ControllerKeys | None = None) -> None:
        endpoints.check_endpoint(endpoint)
        super().__init__()
        self.endpoint = endpoint
        client = UnixClient(endpoint) if _is_plain(endpoint, keys) else Dealer(endpoint, keys)
        self.send, self.receive, self.pending = client.send, client.receive, client.pending
        self.connected, self.handshake_failure = client.connected, client.handshake_failure
        self.callback(client.close)

    def send_when_connected(self, frame: bytes) -> bool:
        """`send`, after waiting at most `RECEIVE_SLICE_S` for a plant to be there."""
        return self.connected(endpoints.RECEIVE_SLICE_S) and self.send(frame)


def _is_plain(endpoint: str, keys: PlantKeys | ControllerKeys | None) -> bool:
    plain = endpoint.startswith(endpoints.UNIX)
    if plain and keys is not None:
        raise InputError(
            f"{endpoint} is guarded by its file's permissions and takes no keys; leave them out, "
            "or use an ipc or tcp endpoint"
        )
    return plain
