"""The three clocks: when a rig is read, and how long a command is waited for."""

import time
from math import inf
from time import perf_counter

from bridge.link.commands import Command
from bridge.link.faults import FaultSettings
from bridge.plant.link import PlantLink
from bridge.plant.period import PeriodMeter
from bridge.process.pacing import Pacer
from bridge.process.stopping import StopRequest
from rt_core.errors import LinkError
from rt_core.signals import Rig, Sample

WAIT_SLICE_S = 0.1  # No wait is longer, so that a stop request is seen.
REPLY_WINDOW = 0.75  # Of a period: what a controller gets even when the plant was late.
LOCKSTEP_PATIENCE_S = 10.0
HOPELESS_S = 0.25  # This far behind, a rig that does not catch up has failed.
MAX_COUNTED_SLOTS = 5  # Of one slow read, so that a stall of the whole machine trips nothing.


class Clock:
    """What the clocks share. The fields describe the last sample read."""

    def __init__(
        self,
        rig: Rig,
        period_s: float,
        link: PlantLink,
        stop: StopRequest,
        faults: FaultSettings | None,
    ) -> None:
        self.due_s = inf  # When to read next, on `perf_counter`.
        self.tick = -1
        self.skipped = 0  # Ticks between it and the one before.
        self.elapsed = 1  # The ticks that it counts for in the watchdog.
        self.lateness_us = 0.0
        self.superseded = False  # Whether a newer sample is waiting already.
        self.same_period = False  # Whether it came in a batch, within a period of an earlier one.
        self.lost: str | None = None  # Why the controller is given up at once.
        self._rig, self._period_s, self._link, self._stop = rig, period_s, link, stop
        self._stalls = list(faults.stall_at_ticks) if faults else []
        self._stall_ticks = faults.stall_ticks if faults else 0
        self._set_up()

    def start(self) -> None:
        """A hold begins."""

    def rest(self) -> None:
        """The hold is over."""

    def read(self) -> Sample | None:
        """The sample that is due, or None if the rig has finished."""
        raise NotImplementedError

    def await_command(self, urgent: bool) -> Command | None:
        """The answer to the state just sent, if it is in time. If `urgent`, much hangs on it."""
        raise NotImplementedError

    def warning(self) -> str | None:
        """Why the rig's real period may not be its stated one."""
        return None

    def _set_up(self) -> None:
        """Make a clock's own fields."""

    def _stall(self) -> int:
        """The length in ticks of an injected stall that is due."""
        if self.tick + 1 < self._stalls[0]:
            return 0
        del self._stalls[0]
        return self._stall_ticks

    def _take(self, sample: Sample | None, tick: int | None) -> Sample | None:
        """Move on to `tick`, or to the sample's own."""
        if sample is None:
            return None
        if not isinstance(sample, Sample):
            raise LinkError(
                "the rig's read() must return an irlrig.Sample, or None when it is done"
            )
        tick = int(sample.tick) if tick is None else tick
        if tick <= self.tick:
            raise LinkError(f"the rig's tick went from {self.tick} to {tick}; it must rise")
        self.skipped = tick - self.tick - 1 if self.tick >= 0 else 0
        self.tick = sample.tick = tick
        return sample

    def _listen(self, deadline_s: float) -> Command | None:
        link = self._link
        until_s = link.sent_s
        while link.awaiting and link.stop is None and not self._stop.pending:
            until_s = min(until_s + WAIT_SLICE_S, deadline_s)
            if (command := link.listen(until_s)) is not None or until_s >= deadline_s:
                return command
            until_s = perf_counter()
        return None


class RealtimeClock(Clock):
    """Ticks at fixed times from the first hold on, and skips the slots that it has missed."""

    def _set_up(self) -> None:
        self._pacer: Pacer | None = None
        self._reading_s, self._reads = 0.0, 0

    def start(self) -> None:
        if self._pacer is None:
            self.due_s = perf_counter()
            self._pacer = Pacer(self._period_s, self.due_s)

    def resume(self) -> None:
        """Make the next tick due one period from now, as if time had stood still."""
        assert self._pacer is not None
        self.due_s = perf_counter() + self._period_s
        self._pacer.resume(self.due_s)

    def read(self) -> Sample | None:
        pacer, period_s = self._pacer, self._period_s
        assert pacer is not None
        if self._stalls and (ticks := self._stall()):
            time.sleep(ticks * period_s)
        start_s = perf_counter()
        tick, lateness_s = pacer.claim(start_s)
        self.due_s, self.lateness_us = pacer.deadline_s, 1e6 * lateness_s
        sample = self._take(self._rig.read(tick), tick)
        took_s = perf_counter() - start_s
        self._reading_s += took_s
        self._reads += 1
        self.elapsed = 1
        if took_s > period_s:
            self.elapsed = min(round(took_s / period_s), MAX_COUNTED_SLOTS)
            # A simulator slower than real time would fall ever further behind.
            if took_s > self.skipped * period_s >= max(HOPELESS_S, 10 * period_s):
                raise LinkError(
                    f"the rig cannot be read at {1 / period_s:g} Hz on this machine; lengthen its "
                    "period, or use --clock lockstep for a simulation"
                )
        return sample

    def await_command(self, urgent: bool) -> Command | None:
        return self._listen(max(self._link.sent_s + REPLY_WINDOW * self._period_s, self.due_s))

    def warning(self) -> str | None:
        if self._reads < 10 or self._reading_s < REPLY_WINDOW * self._period_s * self._reads:
            return None
        return (
            f"the rig's read() takes {1e3 * self._reading_s / self._reads:.3g} ms of a period of "
            f"{1e3 * self._period_s:.4g} ms. If it waits for the hardware, what is learned may "
            "have the wrong time scale; use --clock device"
        )


class LockstepClock(Clock):
    """Ticks when the last state has been answered, and only during a hold."""

    def start(self) -> None:
        self.due_s, self.lost = -inf, None

    def rest(self) -> None:
        self.due_s = inf

    def read(self) -> Sample | None:
        tick = self.tick + 1 + (self._stall() if self._stalls else 0)
        return self._take(self._rig.read(tick), tick)

    def await_command(self, urgent: bool) -> Command | None:
        link, until_s, waited_s = self._link, self._link.sent_s, 0.0
        while (command := self._listen(until_s + WAIT_SLICE_S)) is None:
            if not link.awaiting or link.stop is not None or self._stop.pending:
                break
            # Counted by slices, so that a pause of this process is not held against the controller.
            until_s, waited_s = perf_counter(), waited_s + WAIT_SLICE_S
            if not link.ping():
                self.lost = "the controller disconnected"
            elif waited_s >= LOCKSTEP_PATIENCE_S:
                self.lost = f"no command came for {LOCKSTEP_PATIENCE_S:g} s"
            if self.lost:
                break
        return command


class DeviceClock(Clock):
    """Ticks when the rig's `read` returns. Of a batch, only the newest sample is answered."""

    def _set_up(self) -> None:
        self.due_s = -inf
        self._behind = getattr(self._rig, "behind", lambda: False)
        self._meter = PeriodMeter(self._period_s)
        self._period_end_s = -inf
        self._batch = 0  # States sent since a command was last waited for.

    def read(self) -> Sample | None:
        if self._stalls and (ticks := self._stall()):
            time.sleep(ticks * self._period_s)
        sample = self._take(self._rig.read(self.tick + 1), None)
        if sample is not None:
            now_s = perf_counter()
            self.same_period = self.superseded and now_s < self._period_end_s
            if not self.same_period:
                self._period_end_s = now_s + self._period_s
            self.elapsed, self.superseded = 1 + self.skipped, self._behind()
            if not self.superseded:
                self._meter.add(self.tick, now_s)
        return sample

    def await_command(self, urgent: bool) -> Command | None:
        """The controller has a whole batch to read, so it gets a window for each of its states."""
        link, command = self._link, None
        self._batch += 1
        if self.superseded and not urgent:
            link.awaiting = False
            return link.listen(0.0)
        for windows in range(1, self._batch + 1):
            command = self._listen(link.sent_s + windows * REPLY_WINDOW * self._period_s)
            if command is not None or not link.awaiting or (not urgent and self._behind()):
                break
        self._batch = 0
        return command

    def warning(self) -> str | None:
        return self._meter.warning


CLOCKS = {"realtime": RealtimeClock, "lockstep": LockstepClock, "device": DeviceClock}
