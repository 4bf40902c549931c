"""The plant process: it owns the clock, serves a `Rig`, and keeps it safe."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from math import nan
from time import perf_counter
from typing import Any, NamedTuple

from bridge.link.faults import FaultSettings
from bridge.link.sockets import PlantSocket
from bridge.plant.clocks import CLOCKS, WAIT_SLICE_S, RealtimeClock
from bridge.plant.guard import Guard
from bridge.plant.link import PlantLink
from bridge.plant.screening import Screen
from bridge.process.memory import short_collections
from bridge.process.stopping import Overdue, StopRequest
from bridge.rigs.checked_rig import describe_rig, explain_failure, report_of
from rt_core.errors import LinkError
from rt_core.rows import LATENESS_US, MISSED, RESTART, ROUND_TRIP_US
from rt_core.settings import SafetySettings
from rt_core.signals import Half, Rig

# Told how each tick under a controller went, once its command is applied: how late the plant woke
# (0 unless realtime), the time from sending the state to holding a checked command (NaN if none
# came), both in microseconds, and the slots that the plant passed over just before it.
OnTick = Callable[[float, float, int], None]


@dataclass(frozen=True)
class PlantOptions:
    """How to serve a rig."""

    clock: str = "realtime"  # One of `wire.CLOCKS`.
    watchdog_ticks: int | None = None  # Overrides the safety settings.
    faults: FaultSettings | None = None
    once: bool = False  # Return when the first controller's hold ends, for whatever cause.
    tuning: dict[str, Any] = field(default_factory=dict)  # From `tune_process`, to pass on.
    say: Callable[[str], None] = lambda text: None  # Told of events. It must not block.
    on_tick: OnTick | None = None


class PlantOutcome(NamedTuple):
    """Why the loop returned: a cause of the protocol's `end`, with the counters and report."""

    cause: str
    reason: str
    counts: dict[str, int]
    report: dict[str, Any]


class PlantLoop:
    """Serves `rig` on `socket` to one controller at a time."""

    def __init__(
        self,
        rig: Rig,
        socket: PlantSocket,
        safety: SafetySettings,
        options: PlantOptions | None = None,
        stop: StopRequest | None = None,
    ) -> None:
        self.outcome: PlantOutcome | None = None
        self._rig, info = rig, describe_rig(rig)
        self._options = options = options or PlantOptions()
        self._stop = stop = stop or StopRequest()
        self._guard = guard = Guard(rig, info, safety, options.watchdog_ticks)
        cpu, faults = options.tuning.get("cpu"), options.faults
        self._link = PlantLink(socket, info, options.clock, guard.watchdog_ticks, faults, cpu)
        self._clock = CLOCKS[options.clock](rig, info.period_s, self._link, stop, faults)
        self._screen = Screen(info, options.say)
        self._stays_on = safety.safe_gain is not None
        self._learner: Half | None = None  # Of the newest sample, as the rig gave it.
        self._held = self._first_tick = False
        self._holds = 0
        self._flags: tuple[bool, bool] | None = None

    def run(self) -> PlantOutcome:
        """Serve until the rig finishes, a controller is done with it, or a stop is requested.

        Raises LinkError if the rig fails. On every way out the rig is left after `go_safe`;
        closing it is the caller's job.
        """
        with short_collections():
            while self.outcome is None:
                self.step()
        return self.outcome

    def step(self) -> None:
        """Follow a request, or wait a while for the next tick, or serve it."""
        link, due_s = self._link, self._clock.due_s
        try:
            if self._stop.pending or link.stop or (link.holder and not self._held):
                self._follow_request()
            elif (now_s := perf_counter()) < due_s:
                link.listen(min(due_s, now_s + WAIT_SLICE_S))
            else:
                self._tick()
        except Overdue:
            self._stop.reason = self._stop.reason or "suspended while its rig did not return"
        except BaseException as error:
            self._fail(error)
            raise

    def resume_clock(self) -> None:
        """For an `on_tick` that paused a simulation: the next tick is due one period from now."""
        assert isinstance(self._clock, RealtimeClock)
        self._clock.resume()

    def _tick(self) -> None:
        clock, guard = self._clock, self._guard
        if (sample := clock.read()) is None:
            self._end("finished", "the rig finished", leave=True)
            return
        guard.count(clock.elapsed, clock.same_period)
        usable, self._learner = self._screen.take(sample), sample.learner
        if self._held:
            self._exchange(usable)
            return
        if self._holds:
            guard.keep_safe(None if clock.superseded and not guard.overdue else sample.learner)
        self._link.listen(0.0)

    def _exchange(self, learner: Half | None) -> None:
        """Send the state, apply the command if it comes in time, and trip if the guard says so."""
        link, clock, guard, row = self._link, self._clock, self._guard, self._screen.row
        counts, skipped, lateness_us = link.counts, clock.skipped, clock.lateness_us
        if self._first_tick:
            self._first_tick, skipped, row[ROUND_TRIP_US] = False, 0, nan
            row[RESTART] = row[RESTART] or self._holds > 1
        counts.skipped += skipped
        counts.missed += skipped
        row[LATENESS_US], row[MISSED] = lateness_us, counts.missed
        if command := link.send_state(row) or clock.await_command(guard.overdue):
            row[ROUND_TRIP_US] = 1e6 * (perf_counter() - link.sent_s)
            _, u, flags = command
        elif link.stop is not None or self._stop.pending:
            return
        else:
            u, row[ROUND_TRIP_US], link.awaiting = None, nan, False
            counts.missed += 1
        counts.ticks += 1 + skipped
        trip = guard.drive(clock.tick, learner, u, command is not None, self._screen.learner_fault)
        if clock.lost or trip:
            self._end(*trip or ("watchdog", str(clock.lost)), leave=False)
        elif command is not None and flags != self._flags:
            self._notify(*map(bool, flags))
        if (on_tick := self._options.on_tick) is not None:
            on_tick(lateness_us, row[ROUND_TRIP_US], skipped)

    def _follow_request(self) -> None:
        link, stop = self._link, self._stop
        stop.heard()
        if stop.reason is not None:
            self._end("shutdown", f"the plant was {stop.reason}", leave=True)
        elif stop.suspending:
            self._guard.release()  # A process that stands still runs no safe gain.
            self._learner = None
            if link.holder is not None:
                self._end("shutdown", "the plant was suspended", leave=False)
            stop.suspend()
        elif link.stop is not None:
            reason, done = link.stop
            self._end("stopped", f"the controller let go: {reason}", done and not self._stays_on)
        else:
            self._options.say(f"held by the controller {link.holder_name}")
            self._held, self._first_tick, self._flags = True, True, None
            self._holds += 1
            self._guard.arm()
            self._clock.start()

    def _notify(self, probing: bool, handed_over: bool) -> None:
        if (probing, handed_over) != self._flags:
            self._flags = (probing, handed_over)
            if hasattr(self._rig, "notify"):
                self._rig.notify(probing, handed_over)

    def _end(self, cause: str, reason: str, leave: bool) -> None:
        """End the hold, if there is one, with the rig safe before anything else is done."""
        leave = leave or self._options.once
        if leave:
            self._guard.release()
        else:
            self._guard.make_safe(self._learner)
        if self._held:
            self._notify(False, False)
        self._held = False
        self._clock.rest()
        report = report_of(self._rig)
        self._release_link(cause, reason, report)
        if leave:
            self.outcome = PlantOutcome(cause, reason, self._link.totals(), report)
        else:
            self._options.say(f"safe state: {reason}. A controller needs --rearm to take the rig.")

    def _fail(self, error: BaseException) -> None:
        """Make the rig as safe as it lets itself be made, and tell the controller why."""
        self._stop.heard()
        with contextlib.suppress(Exception):
            self._guard.release()
        with contextlib.suppress(Exception):
            self._notify(False, False)
        if not isinstance(error, Exception):
            self._release_link("shutdown", "the plant was interrupted", {})
            return
        reason = explain_failure(error)
        self._release_link("rig", reason, {})
        raise LinkError(reason) from error

    def _release_link(self, cause: str, reason: str, report: dict[str, Any]) -> None:
        warnings = self._screen.warnings()
        more = {"realtime": self._options.tuning, "left_out": warnings[0] if warnings else None}
        if isinstance(report.get("warnings"), list):
            warnings += map(str, report.pop("warnings"))
        if period := self._clock.warning():
            self._options.say(f"warning: {period}")
            warnings.append(period)
        self._link.counts.limited = self._guard.limited
        self._link.release(cause, reason, report, warnings=warnings, **more)
