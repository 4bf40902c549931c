"""The plant's end of the protocol: who holds the rig, and which command is fresh."""

import secrets
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

from bridge.link import wire
from bridge.link.commands import Command, CommandReader
from bridge.link.faults import FaultSettings, FaultyLine
from bridge.link.sockets import PlantSocket
from bridge.link.states import StateWriter
from rt_core.rows import HAS_LEARNER, MAX_TICK, TICK, Layout
from rt_core.signals import RigInfo

MAX_OVERDUE_FRAMES = 64  # Read after a deadline, so that a flood cannot hold up the watchdog.


@dataclass
class PlantCounts:
    """The plant's counters; docs/guides/running.md says what each counts."""

    ticks: int = 0
    missed: int = 0
    skipped: int = 0
    late: int = 0
    rejected: int = 0
    refused: int = 0
    limited: int = 0
    denied: int = 0
    injected: int = 0


class PlantLink:
    """Answers handshakes, sends states, and lets through one command for the open tick."""

    def __init__(
        self,
        socket: PlantSocket,
        rig: RigInfo,
        clock: str,
        watchdog_ticks: int,
        faults: FaultSettings | None = None,
        cpu: int | None = None,
    ) -> None:
        self.counts = PlantCounts()
        self.holder: bytes | None = None  # The route of the controller that has the rig.
        self.holder_name = ""
        self.safe: str | None = None  # Why the safe state is latched.
        self.stop: tuple[str, bool] | None = None  # The holder's reason, and whether it is done.
        self.awaiting = False  # Whether an answer to the last state may still come.
        self.sent_s = 0.0
        self._socket, self._layout = socket, Layout(rig)
        self._about, self._cpu = (rig, clock, watchdog_ticks), cpu
        self._lines = faults and (FaultyLine(faults, "state"), FaultyLine(faults, "command"))
        self._tick, self._needs_input = -1.0, 0.0
        self._renew_run()

    def send_state(self, row: list[float]) -> Command | None:
        """Send the state in `row` to the holder, and open its tick. An instant answer, if any."""
        assert self.holder is not None
        frame = self._states.pack(row)
        self._tick, self._needs_input = float(row[TICK]), row[HAS_LEARNER]
        self.awaiting = True
        self.sent_s = perf_counter()
        if not self._lines:
            answer = self._socket.ask(self.holder, frame)
            return self._handle(self.holder, answer) if answer else None
        frames = self._lines[0].carry(self._tick, frame)
        self.awaiting = frame in frames
        for carried in frames:
            self._socket.send(self.holder, carried)
        return None

    def ping(self) -> bool:
        """Whether the holder is still connected."""
        assert self.holder is not None
        return self._socket.send(self.holder, wire.encode("ping", run=self._run.name))

    def listen(self, deadline_s: float) -> Command | None:
        """Handle messages until the open tick is answered, a hold starts or stops, or time is up.

        A command that is already queued counts, however late the plant comes to read it.
        """
        holder, awaiting, overdue = self.holder, self.awaiting, 0
        while (received := self._socket.receive(deadline_s, awaiting)) is not None:
            route, frame = received
            if (command := self._handle(route, frame)) is not None:
                return self._through_faults(frame) if self._lines else command
            overdue += perf_counter() > deadline_s
            changed = self.stop or self.holder != holder or self.awaiting != awaiting
            if changed or overdue >= MAX_OVERDUE_FRAMES:
                break
        return None

    def release(self, cause: str, reason: str, report: dict[str, Any], **more: Any) -> None:
        """End the hold and latch the safe state. The run id changes, so nothing old applies."""
        if self.holder is not None:
            more |= {"run": self._run.name, "cause": cause, "reason": reason[: wire.MAX_TEXT]}
            frame = wire.encode("end", counts=self.totals(), report=report, **more)
            if len(frame) > wire.MAX_MESSAGE_BYTES:
                frame = wire.encode("end", counts=self.totals(), **more)
            self._socket.send(self.holder, frame)
        self.holder, self.stop, self.awaiting, self.safe = None, None, False, reason
        self._renew_run()

    def totals(self) -> dict[str, int]:
        """The counters, as plain data."""
        if self._socket.keys is not None:
            self.counts.denied = self._socket.keys.denied
        if self._lines:
            self.counts.injected = sum(line.injected for line in self._lines)
        return asdict(self.counts)

    def _renew_run(self) -> None:
        self._run = wire.Run(secrets.token_hex(8), float(secrets.randbelow(MAX_TICK)))

    def _handle(self, route: bytes, frame: bytes) -> Command | None:
        try:
            message, held = wire.decode(frame), route == self.holder
            if isinstance(message, bytes):
                if held:
                    return self._fresh(self._commands.read_row(message))
                raise wire.BadMessage("only the holder sends rows")
            kind = message.get("type")
            if kind == "command" and held:
                return self._fresh(self._commands.read_map(message))
            if kind == "stop" and held:
                wire.kind_in_run(message, self._run.name)
                reason = wire.read_text(message, "reason", "no reason given")
                self.stop = (reason, wire.read_flag(message, "done"))
            elif kind in ("hello", "start"):
                self._shake_hands(route, message)
            else:
                self.counts.rejected += 1
        except wire.BadMessage:
            self.counts.rejected += 1
        return None

    def _fresh(self, command: Command) -> Command | None:
        tick, u, _ = command
        if tick != self._tick or not self.awaiting:
            if tick > self._tick:
                raise wire.BadMessage("the command answers a state that was never sent")
            self.counts.late += 1
            return None
        if u is None and self._needs_input:
            raise wire.BadMessage("u is missing")
        self.awaiting = False
        return command

    def _through_faults(self, frame: bytes) -> Command | None:
        assert self._lines and self.holder is not None
        self.awaiting = True
        commands = [self._handle(self.holder, f) for f in self._lines[1].carry(self._tick, frame)]
        self.awaiting = False
        return next((command for command in commands if command is not None), None)

    def _shake_hands(self, route: bytes, message: wire.Message) -> None:
        version, rearm = wire.read_tick(message, "v"), wire.read_flag(message, "rearm")
        name, number = self._run
        if version != wire.VERSION:
            self._refuse(route, "version", f"it speaks protocol {wire.VERSION}, not {version}")
        elif self.holder not in (None, route):
            self._refuse(route, "busy", f"it is held by the controller {self.holder_name}")
        elif message["type"] == "hello":
            welcome = wire.Welcome(name, *self._about, self.safe, self._cpu, number)
            self._socket.send(route, wire.encode_welcome(welcome))
        elif message.get("run") != name:
            self._refuse(route, "run", "that run is over; say hello again")
        elif self.safe is not None and not rearm:
            self._refuse(route, "safe", self.safe)
        elif self.holder is None:
            self.holder, self.safe = route, None
            self.holder_name = wire.read_text(message, "name", "with no name")
            run = wire.Run(name, number if message.get("rows") is True else None)
            self._states = StateWriter(self._layout, run)
            self._commands = CommandReader(self._layout.rig.m, run)

    def _refuse(self, route: bytes, cause: str, reason: str) -> None:
        self.counts.refused += 1
        self._socket.send(route, wire.encode("refuse", cause=cause, reason=reason))
