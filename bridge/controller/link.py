"""The controller's end of the protocol, apart from the ticks: greeting a plant and leaving it."""

import os
import socket
import time
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

from bridge.link import wire
from bridge.link.keys import ControllerKeys
from bridge.link.sockets import ControllerSocket
from bridge.process.stopping import StopRequest
from rt_core.errors import LinkError

REPEAT_S = 0.25
FAREWELL_S = 2.0
NOTICE_AFTER_S = 1.0
MAX_WARNINGS = 10


class Ending(NamedTuple):
    """How a hold ended: a cause of the protocol's `end`, or "lost" or "refused"."""

    cause: str
    reason: str
    message: wire.Message  # The plant's `end`; empty if none came.

    def section(self, key: str) -> dict[str, Any]:
        """The `report`, `counts` or `realtime` of the plant's `end`, as plain data."""
        value = wire.figures(self.message.get(key))
        return value if isinstance(value, dict) else {}

    def warnings(self) -> list[str]:
        """What the plant's `end` warns of."""
        texts = self.message.get("warnings")
        texts = texts[:MAX_WARNINGS] if type(texts) is list else []
        return [wire.read_text({"text": text}, "text") for text in texts if type(text) is str]


def read_ending(message: wire.Message) -> Ending:
    """From an `end` message."""
    cause = wire.read_text(message, "cause", "shutdown")
    return Ending(cause, wire.read_text(message, "reason", cause), message)


class ControllerLink:
    """A connection to the plant at `endpoint`, which need not be there yet."""

    def __init__(self, endpoint: str, keys: ControllerKeys | None = None) -> None:
        self.socket = ControllerSocket(endpoint, keys)
        self.endpoint, self._keys = endpoint, keys
        self.name = f"{socket.gethostname()}:{os.getpid()}"
        self.rejected = 0  # Frames that broke the protocol.

    def greet(
        self, timeout_s: float, stop: StopRequest, say: Callable[[str], None] = lambda text: None
    ) -> wire.Welcome | None:
        """Say hello until a plant answers; None if stopped first. Nothing moves yet."""
        start_s = hello_s = perf_counter()
        hint, said = None, set()
        while stop.reason is None:
            now_s = perf_counter()
            if now_s >= hello_s and self.socket.send_when_connected(wire.encode("hello")):
                hello_s = now_s + REPEAT_S
            if (now_s < hello_s or self.socket.pending()) and (welcome := self._read_answer()):
                return welcome
            hint = self._check_handshake() or hint
            if now_s > start_s + timeout_s:
                raise LinkError(
                    hint
                    or f"no plant answered at {self.endpoint} in {timeout_s:g} s; start irlrig "
                    "plant there, check the endpoint, or add --wait"
                )
            notice = hint or f"waiting for a plant at {self.endpoint}"
            if now_s > start_s + NOTICE_AFTER_S and notice not in said:
                said.add(notice)
                say(notice)
        return None

    def start(self, run: wire.Run, rearm: bool) -> None:
        """Ask to hold the plant. Its first state, or a refusal, is the answer."""
        fields = {"name": self.name, "rearm": rearm, "rows": run.number is not None}
        self.socket.send(wire.encode("start", run=run.name, **fields))

    def leave(self, run: str, reason: str, done: bool, patience_s: float = FAREWELL_S) -> Ending:
        """Ask for the safe state, and wait for the plant to confirm it."""
        frame = wire.encode("stop", run=run, reason=reason[: wire.MAX_TEXT], done=done)
        deadline_s = perf_counter() + patience_s
        self.socket.send(frame)
        while perf_counter() < deadline_s:
            connected, received = self.socket.connected(), self.socket.receive()
            if received is None and not connected:
                break
            try:
                message = wire.decode(received or b"")
                if isinstance(message, dict) and wire.kind_in_run(message, run) == "end":
                    return read_ending(message)
            except wire.BadMessage:
                continue
        return Ending("lost", "the plant did not confirm its safe state", {})

    def refusal(self, message: wire.Message) -> str:
        """A `refuse` message in words, with the fix."""
        reason = wire.read_text(message, "reason", "no reason given")
        cause = message.get("cause")
        if cause == "safe":
            return (
                f"the plant at {self.endpoint} is latched in its safe state ({reason}); "
                "check the rig, then add --rearm"
            )
        fix = "; stop that one first" if cause == "busy" else ""
        return f"the plant at {self.endpoint} refused this controller: {reason}{fix}"

    def renew(self) -> None:
        """Start over with a new socket: after some errors ZeroMQ does not reconnect."""
        self.socket.close()
        self.socket = ControllerSocket(self.endpoint, self._keys)

    def close(self) -> None:
        """Release the socket."""
        self.socket.close()

    def _check_handshake(self) -> str | None:
        """Advice, if a connection was made and dropped. A tunnel to no plant does that too."""
        failure = self.socket.handshake_failure()
        if failure == "denied":
            raise LinkError(
                f"the plant at {self.endpoint} does not allow this key; "
                "give the plant this controller's .key file with --allow"
            )
        if failure is None:
            return None
        self.renew()
        time.sleep(REPEAT_S)
        return (
            f"the handshake with {self.endpoint} fails; check that a plant is there, that both "
            "ends use keys or neither does, and that --plant-key is that plant's"
        )

    def _read_answer(self) -> wire.Welcome | None:
        try:
            frame = self.socket.receive()
            if frame is None or isinstance(message := wire.decode(frame), bytes):
                return None
            kind, version = message.get("type"), wire.read_tick(message, "v")
        except wire.BadMessage:
            self.rejected += 1
            return None
        if kind == "refuse":
            raise LinkError(self.refusal(message))
        if kind != "welcome":
            return None
        try:
            if version != wire.VERSION:
                raise wire.BadMessage(f"it speaks protocol {version}, not {wire.VERSION}")
            return wire.read_welcome(message)
        except wire.BadMessage as error:
            raise LinkError(f"the plant at {self.endpoint} cannot be used: {error}") from None
