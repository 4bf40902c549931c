"""The servo's loop: answer each state at once, and pass it on to the learner."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

from bridge.controller.link import REPEAT_S, ControllerLink, Ending, read_ending
from bridge.link import wire
from bridge.link.commands import CommandWriter
from bridge.link.endpoints import RECEIVE_SLICE_S
from bridge.link.states import StateReader
from bridge.process.memory import short_collections
from bridge.process.stopping import StopRequest
from rt_core.errors import LinkError
from rt_core.rows import ANSWERED, SILENT, STALE, TICK

if TYPE_CHECKING:
    from bridge.learner.dispatch import Dispatcher

SILENCE_S = 3.0
MIN_SILENCE_TICKS = 5
LATE_PERIODS = 1.5  # A state that is read this long after the last may have newer ones behind it.
MAX_CATCH_UP = 1000  # Frames read before the newest so far is answered.
_TAKEN = ANSWERED, SILENT


@dataclass(frozen=True)
class ControllerOptions:
    """When to take a plant, and when to leave it."""

    rearm: bool = False  # Applies to the first hold only: each rearming is a person's decision.
    wait: bool = False  # Wait for a lost plant to come back.
    hold_s: float | None = None  # Plant time to keep control after hand-over; None is for ever.
    silence_s: float = SILENCE_S  # Without a valid state for this long, the plant is lost.


class ControllerLoop:
    """Runs the `dispatcher`'s servo against the plant that gave `welcome`."""

    def __init__(
        self,
        dispatcher: "Dispatcher",
        link: ControllerLink,
        welcome: wire.Welcome,
        options: ControllerOptions,
        stop: StopRequest,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.states = self.stale = 0
        self.dispatcher, self.link, self.welcome = dispatcher, link, welcome
        self._servo, self._rig = dispatcher.servo, welcome.rig
        self._options, self._stop, self._say = options, stop, say
        hold_s = math.inf if options.hold_s is None else options.hold_s
        self._hold_ticks = hold_s / self._rig.period_s
        self._silence_s = max(options.silence_s, MIN_SILENCE_TICKS * self._rig.period_s)
        self._begin(welcome, options.rearm)

    def run(self, on_tick: Callable[[float], None] | None = None) -> Ending:
        """Control until the run is over. The servo then has its result.

        `on_tick` gets the microseconds spent on each state, less those of the transport.
        """
        while True:
            try:
                with short_collections():
                    ending = self._hold(on_tick)
            except BaseException as error:
                self.link.leave(self._run.name, f"it failed ({type(error).__name__})", False, 0.0)
                raise
            gone = ending.cause in ("lost", "shutdown", "rig")
            if not (gone and self._options.wait) or self._reason_to_leave():
                break
            if (failure := self._find_plant_again(ending)) is not None:
                ending = failure
                break
        if not (self._servo.finished or self._servo.handed_over):
            self.dispatcher.abort(ending.reason)
        return ending

    def _hold(self, on_tick: Callable[[float], None] | None) -> Ending:
        servo, socket, states, stop = self._servo, self.link.socket, self.reader, self._stop
        receive, send, values = socket.receive, socket.send, states.values
        pack, add = CommandWriter(self._rig.m, self._run).pack, self.dispatcher.add
        u, compute_us = values[servo.layout.command], servo.layout.compute_us
        # Lockstep answers every state, so that its result does not depend on timing.
        late_s = math.inf if self._lockstep else LATE_PERIODS * self._rig.period_s
        rows, reply, queued, start_s = self._run.number is not None, None, 0, perf_counter()
        self.link.start(self._run, self._rearm)
        while self._ending is None:
            may_leave = servo.finished or servo.handed_over or stop.reason
            if may_leave and (reason := self._reason_to_leave()):
                return self._leave(reason)
            frame, last_s, start_s = receive(), start_s, perf_counter()
            stepped = rows and states.read_row(frame) and servo.step(states.row) in _TAKEN
            if stepped or (stepped := self._take(frame)):
                reply = pack(values[TICK], u, servo.probing, servo.handed_over)
                values[compute_us] = spent_us = 1e6 * (perf_counter() - start_s)
            if (queued or start_s - last_s > late_s) and queued < MAX_CATCH_UP and socket.pending():
                queued += 1  # After a stall, only the newest state is answered.
            else:
                if reply is not None:
                    send(reply)
                reply, queued = None, 0
            if not stepped:
                self._idle(start_s - last_s)
                continue
            self.states += 1
            add(values, frame)
            if on_tick is not None:
                on_tick(spent_us)
        return self._ending

    def _begin(self, welcome: wire.Welcome, rearm: bool) -> None:
        # Subscribers are promised the plant's own maps. And a row is read as this machine's floats.
        rows = not self.dispatcher.forwards and sys.byteorder == "little"
        self._run = wire.Run(welcome.run, welcome.rows if rows else None)
        self.reader = StateReader(self._servo.layout, self._run)
        self._rearm, self._lockstep = rearm, welcome.clock == "lockstep"
        self._started = False  # Whether a valid state has come.
        self._counted = self.states  # When `_take` was last called.
        self._silent_s, self._start_due_s = 0.0, REPEAT_S
        self._ending: Ending | None = None
        self._problem = ""  # With the frames since the last valid state.

    def _take(self, frame: bytes | None) -> bool:
        """Deal with all but a new and valid row. Returns whether the servo has stepped."""
        if self._counted != self.states:
            self._counted, self._started, self._silent_s, self._problem = self.states, True, 0.0, ""
        if frame is None:
            return False
        try:
            if isinstance(message := wire.decode(frame), bytes):
                if not self.reader.read_row(frame):
                    raise wire.BadMessage("a row has the wrong length, or is of another run")
            elif message.get("type") == "state":
                self.reader.read_map(message)
            else:
                self._take_other(message)
                return False
            if (outcome := self._servo.step(self.reader.row)) not in (*_TAKEN, STALE):
                raise self.reader.fault()
        except wire.BadMessage as error:
            self.dispatcher.rejected = self.link.rejected = self.link.rejected + 1
            self._problem = f" (in the plant's last bad message, {error})"
            return False
        self.stale += outcome == STALE
        return outcome != STALE

    def _take_other(self, message: wire.Message) -> None:
        kind = message.get("type")
        if kind == "refuse" and not self._started:
            # A plant that has restarted since its welcome does not know this run.
            cause = "lost" if message.get("cause") == "run" else "refused"
            self._ending = Ending(cause, self.link.refusal(message), {})
        elif wire.kind_in_run(message, self._run.name) == "end":
            ending = read_ending(message)
            problem = self._problem if ending.cause == "watchdog" else ""
            self._ending = ending._replace(reason=ending.reason + problem)
        elif kind not in ("ping", "welcome"):
            raise wire.BadMessage("the type is unknown")

    def _idle(self, waited_s: float) -> None:
        """No new state has come."""
        self.dispatcher.exchange()
        # Capped, so that a pause of this process does not count against the plant.
        self._silent_s += min(waited_s, 2 * RECEIVE_SLICE_S)
        if self._ending is None and self._silent_s > self._silence_s:
            reason = f"the plant sent no valid state for {self._silence_s:g} s{self._problem}"
            self.link.leave(self._run.name, reason, False, 0.0)
            self._ending = Ending("lost", reason, {})
        elif not self._started and self._silent_s >= self._start_due_s:
            self.link.start(self._run, self._rearm)
            self._start_due_s += REPEAT_S

    def _reason_to_leave(self) -> str | None:
        if self._servo.finished:
            return self._servo.result().reason
        if self._servo.handed_over and self._servo.imitated_ticks > self._hold_ticks:
            return f"it has held the learner for {self._options.hold_s:g} s"
        return self._stop.reason

    def _leave(self, reason: str) -> Ending:
        done = self._stop.reason is None and self._servo.phase != "unsafe"
        ending = self.link.leave(self._run.name, reason, done)
        if ending.cause == "stopped" or self._stop.reason is not None:
            return Ending("stopped", reason, ending.message)
        return ending

    def _find_plant_again(self, ending: Ending) -> Ending | None:
        """Wait for the same rig to return; the ending, if it does not."""
        self._say(f"{ending.reason}; waiting for it to come back")
        self.link.renew()
        try:
            welcome = self.link.greet(math.inf, self._stop)
        except LinkError as error:
            return Ending("refused", str(error), {})
        if welcome is None:
            return ending
        if welcome.rig != self._rig or (self._lockstep and welcome.clock != "lockstep"):
            return Ending("refused", f"a different rig now answers at {self.link.endpoint}", {})
        self._say("the plant is back")
        self._begin(welcome, rearm=False)
        self.dispatcher.reconnect()
        return None
