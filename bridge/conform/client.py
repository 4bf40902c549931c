"""A plain controller, written from docs/protocol.md, that notes what a plant gets wrong."""

import struct
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bridge.conform import fields
from bridge.conform.fields import Message, shown
from bridge.conform.findings import Breach, Findings
from bridge.link.sockets import ControllerSocket
from rt_core.arrays import Array

MAX_MESSAGE_BYTES = 65_536
REPEAT_S = 0.25
ROW = " row"  # The key under which a state that came as a row holds its bytes.


class Peer:
    """One connection to the plant, in messages."""

    def __init__(self, socket: ControllerSocket, found: Findings, timeout_s: float) -> None:
        self.socket, self.timeout_s = socket, timeout_s
        self._found = found

    def send(self, kind: str, **keys: Any) -> None:
        """Send a message of this type."""
        self.socket.send(msgpack.packb({"v": 1, "type": kind, **keys}))

    def receive(self, wait_s: float) -> Message | None:
        """The next message that is not a ping or of a later release, or None after `wait_s`."""
        deadline_s = time.monotonic() + wait_s
        while True:
            frame = self.socket.receive()
            message = None if frame is None else self._decode(frame)
            if message and message["type"] in ("welcome", "refuse", "state", "end"):
                return message
            if time.monotonic() >= deadline_s:
                return None

    def ask(self, kind: str, **keys: Any) -> Message | None:
        """Repeat a `hello` or `start` until it is answered, and drop the answers to repeats."""
        deadline_s = time.monotonic() + self.timeout_s
        frame, sent, answer = msgpack.packb({"v": 1, "type": kind, **keys}), 0, None
        while answer is None:
            sent += self.socket.send_when_connected(frame)
            answer = self.receive(REPEAT_S)
            if answer is None and time.monotonic() >= deadline_s:
                return None
        while answer["type"] != "state" and sent > 1 and self.receive(REPEAT_S):
            sent -= 1
        return answer

    def _decode(self, frame: bytes) -> Message | None:
        try:
            message = msgpack.unpackb(frame) if len(frame) <= MAX_MESSAGE_BYTES else None
        except (ValueError, TypeError, msgpack.UnpackException):
            message = None
        if isinstance(message, bytes):
            return {"type": "state", ROW: message}
        if isinstance(message, dict) and isinstance(message.get("type"), str):
            return message
        problem = (
            f"it sent {shown(frame[:24])} ({len(frame)} bytes); a message is one frame of at most "
            f"{MAX_MESSAGE_BYTES} bytes, with no delimiter, holding a msgpack map with a type"
        )
        self._found.fail("format", problem)
        return None


class State(NamedTuple):
    """A checked state. The learner's `x` (n,) and `u` (m,) are None if it had no such half."""

    tick: int
    arrived_s: float
    x: Array | None
    u: Array | None
    saturated: bool


class Hold:
    """The time from an accepted `start` to its `end`, with `rows` or with maps alone."""

    def __init__(self, peer: Peer, welcome: Message, found: Findings, rows: bool) -> None:
        self.rows, self._welcome = rows, welcome
        self.run: str = welcome["run"]
        self.end: Message | None = None
        self._peer, self._found = peer, found
        self._half_rules = fields.half_rules(welcome)
        self._ours = {"run": fields.Rule("the welcome's", lambda run: run == self.run)}
        self._patience_s = peer.timeout_s + 2 * welcome["period_s"]
        self._lockstep = welcome["clock"] == "lockstep"
        self._tick = -1

    def next_state(self, wait_s: float | None = None) -> State | None:
        """The next state; None if the plant ends the run or is silent for `wait_s`."""
        deadline_s = time.monotonic() + (self._patience_s if wait_s is None else wait_s)
        while self.end is None and (message := self._peer.receive(deadline_s - time.monotonic())):
            if message["type"] == "state":
                return self.check(message)
            if message["type"] == "end":
                self.end = message
                self._found.fail("format", fields.breach("end", message, fields.END | self._ours))
            elif time.monotonic() >= deadline_s:
                break
        return None

    def drive(self, state: State, ticks: int, answer: Callable[[State], None]) -> list[State]:
        """Answer `state` and those after it. Returns the next `ticks`, the last unanswered.

        When behind a running clock, it answers only the newest.
        """
        states = []
        for _ in range(ticks):
            if self._lockstep or not self._peer.socket.pending():
                answer(state)
            if (following := self.next_state()) is None:
                raise Breach("", f"{self._patience_s:.3g} s of silence after tick {state.tick}")
            states.append(state := following)
        return states

    def command(self, tick: int, u: Array | None, **keys: Any) -> None:
        """Send a command. `keys` add to its own, or replace them."""
        own = {"run": self.run, "tick": tick, "u": None if u is None else u.tolist()}
        self._peer.send("command", **{**own, **keys})

    def row(self, tick: float, u: Array | None, other_run: bool = False, flag: float = 0) -> bytes:
        """A command as a row."""
        inputs = [np.nan] * int(self._welcome["m"]) if u is None else u.tolist()
        numbers = tick, int(self._welcome["rows"]) ^ other_run, flag, 0, *inputs
        return bytes(msgpack.packb(struct.pack(f"<{len(numbers)}d", *numbers)))

    def check(self, message: Message) -> State:
        """The state in `message`. Raises Breach if it cannot be answered."""
        arrived_s = time.monotonic()
        if (ROW in message) != self.rows:
            raise Breach("format", "states must be rows if start has asked for rows, and else maps")
        if self.rows and not (message := fields.state_of_row(message[ROW], self._welcome) or {}):
            raise Breach("dimensions", "a row must have 10 + 2 (n + 2 m + z) numbers of 8 bytes")
        if problem := fields.breach("state", message, fields.STATE | self._ours):
            raise Breach("format", problem)
        for name in (name for name in ("expert", "learner") if message.get(name) is not None):
            if problem := fields.breach(name, message[name], self._half_rules):
                raise Breach("dimensions", problem)
        if (tick := int(message["tick"])) <= self._tick:
            raise Breach("ticks", f"tick {tick} came after tick {self._tick}; ticks must rise")
        self._tick = tick
        if (half := message.get("learner")) is None:
            return State(tick, arrived_s, None, None, False)
        x, u = np.array(half["x"], dtype=float), np.array(half["u"], dtype=float)
        return State(tick, arrived_s, x, u, bool(half.get("saturated")))
