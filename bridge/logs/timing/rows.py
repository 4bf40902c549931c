"""A run's rows in time: the period, the window, the gaps and the derived signals."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from bridge.logs.columns import Signal, Signals
from bridge.logs.mapping import LogMapping
from bridge.logs.timing.join import Join
from bridge.logs.timing.runs import Run
from bridge.logs.timing.spool import Spool
from bridge.logs.timing.stream import CLOCK_ROWS, STEADY_MAX_STEPS, USUAL_STEPS, beat, hidden_beat
from rt_core.arrays import Array, Mask
from rt_core.errors import InputError
from rt_core.sensing.angles import wrapped
from rt_core.sensing.names import INTEGRAL, RATE
from rt_core.signals import MAX_PERIOD_S, MIN_PERIOD_S

OnRead = Callable[[int, float | None], None]  # Rows so far, and the share of the log if known.


@dataclass
class RowCounts:
    """What became of the rows in the window."""

    rows: int = 0
    incomplete: int = 0  # An empty or non-finite cell.
    repeated: int = 0  # The time stamp of the row before.
    settling: int = 0  # A rate filter had not yet forgotten its start.
    pauses: int = 0  # Steps longer than max_step.


class Rows(NamedTuple):
    """Complete rows, in order."""

    time_s: Array  # (rows,)
    follows: Mask  # (rows,) no gap lies between this row and the one before
    stretch: Array  # (rows,) changes where a gap left an integral with a new constant
    signals: dict[Signal, Array]  # each (rows,)

    def stack(self, signals: Signals) -> Array:
        """The values (len(signals), rows)."""
        values = np.zeros((len(signals), len(self.time_s)))
        for at, signal in enumerate(signals):
            if signal:
                values[at] = self.signals[signal]
        return values


class LogRows:
    """It reads a run to the window's end, into `file`, and takes its clock from all of that."""

    def __init__(self, run: Run, mapping: LogMapping, file: IO[bytes], on_read: OnRead) -> None:
        self.run, self.mapping, self.counts = run, mapping, RowCounts()
        timing = mapping.timing
        parts = run.parts(mapping.columns, timing.clocks, timing.period_s)
        self.join = Join(parts, mapping)
        self.spool = Spool(file, 1 + len(mapping.columns))
        self._first = self._read(on_read)
        self._set_clock()
        self.join.check_overlap()
        self.overflows = sum(part.stream.overflows for part in parts)

    def chunks(self, late: list[int], sample: bool = False) -> Iterator[Rows]:
        """The complete rows in the window, or a sample of them, with columns `late` moved up."""
        self.counts = counts = RowCounts()
        start_s, end_s = self.mapping.timing.window_s
        last_s, last_kept, empty = -math.inf, False, np.ones(len(self.mapping.columns), dtype=bool)
        for time_s, values, signals, stretch in self._derived(self._tables(late, sample)):
            reached_s = np.fmax.accumulate(np.append(last_s, time_s))
            step_s, last_s = time_s - reached_s[:-1], reached_s[-1]
            inside = (np.fmax(reached_s[1:], 0) >= start_s) & (reached_s[1:] <= end_s)
            filled = np.isfinite(values)
            complete = inside & filled.all(axis=0) & np.isfinite(time_s)
            kept = new = complete & (step_s > 0)
            for signal in (signal for signal in signals if signal.prefix):
                kept = kept & np.isfinite(signals[signal])
            paused = step_s > self.max_step_s
            follows = np.append(last_kept, kept[:-1]) & ~paused
            last_kept = bool(kept[-1])
            empty &= ~(filled & inside).any(axis=1)
            counts.rows += int(np.count_nonzero(inside))
            counts.incomplete += int(np.count_nonzero(inside & ~complete))
            counts.repeated += int(np.count_nonzero(complete & ~new))
            counts.settling += int(np.count_nonzero(new & ~kept))
            counts.pauses += int(np.count_nonzero(inside & paused & np.isfinite(step_s)))
            at = slice(None) if kept.all() else kept
            yield Rows(time_s[at], follows[at], stretch[at], {s: signals[s][at] for s in signals})
        if empty.any() and not sample:
            raise InputError(
                f"{self.run.name}: {self.mapping.columns[int(empty.argmax())]!r} holds no "
                "number in the rows used; name another column"
            )

    def steps_s(self, time_s: Array) -> Array:
        """The steps between stamps, without the jitter that only their rounding causes."""
        steps_s = np.diff(time_s)
        rounding_s = self.join.lead.stream.resolution_s + 1e-9 * self.period_s
        return np.where(np.abs(steps_s - self.period_s) <= rounding_s, self.period_s, steps_s)

    def _derived(
        self, tables: Iterator[tuple[Array, Array]]
    ) -> Iterator[tuple[Array, Array, dict[Signal, Array], Array]]:
        """Each chunk with the values of every signal, and the gaps in the integrals so far."""
        # Only now, so that a mistyped column is reported without waiting for the kernels.
        from bridge.logs.timing.derived import Integrator, RateFilter

        mapping, used = self.mapping, self.mapping.signals
        filters = {
            s: RateFilter(mapping.rate_filter_rad_s, s.column in mapping.wrap, self.max_step_s)
            for s in used
            if s.prefix == RATE
        }
        integrators = {s: Integrator(self.max_step_s) for s in used if s.prefix == INTEGRAL}
        for time_s, values in tables:
            signals = {signal: values[signal.column] for signal in used}
            for signal, rate in filters.items():
                signals[signal] = rate.apply(time_s, signals[signal])
            stretch = np.zeros(len(time_s))
            for signal, integrator in integrators.items():
                error = signals[signal]
                if set_point := mapping.set_point(signal.column):
                    error = error - signals[set_point]
                if signal.column in mapping.wrap:
                    error = wrapped(error, math.tau)
                signals[signal], gaps = integrator.apply(time_s, error)
                stretch += gaps
            yield time_s, values, signals, stretch

    def _tables(self, late: list[int], sample: bool) -> Iterator[tuple[Array, Array]]:
        """Seconds from the first stamp, and scaled values (columns, rows)."""
        mapping, angles = self.mapping, list(self.mapping.wrap)
        stamp_s = last_s = -self.period_s
        for table in self.spool.read(self._first, sample):
            time_s, values = table[0, :-1], table[1:, :-1]
            values[late] = table[1:, 1:][late]
            values -= mapping.offset[:, None]
            values *= mapping.scale[:, None]
            values[angles] = wrapped(values[angles], math.tau)
            if self.restamped:
                steps_s, stamp_s = np.diff(time_s, prepend=stamp_s), time_s[-1]
                steps_s[~(steps_s > self._longest_s)] = self.period_s
                time_s = last_s + np.cumsum(steps_s)
                last_s = time_s[-1]
            yield time_s, values

    def _read(self, on_read: OnRead) -> int:
        """Fill the spool. Returns a row early enough for rate filters to settle by the window."""
        (start_s, end_s), early, inside, last_s = self.mapping.timing.window_s, 0, 0, -math.inf
        held = dict.fromkeys(self.mapping.lasting, math.nan)
        for time_s, values, share in self.join:
            for at in held:
                known = np.isfinite(values[:, at])
                values[:, at] = np.append(held[at], values[known, at])[np.cumsum(known)]
                held[at] = values[-1, at]
            past = np.flatnonzero(time_s > end_s)
            end = int(past[0]) + 1 if len(past) else len(time_s)
            self.spool.write(np.column_stack([time_s[:end], values[:end]]))
            on_read(self.spool.rows, share)
            early += int(np.sum(time_s[:end] < start_s))
            inside += int(np.sum(time_s[:end] >= start_s))
            last_s = np.fmax.reduce(time_s[:end], initial=last_s)
            if len(past):
                break
        if inside < 2 and start_s and last_s > 0:
            raise InputError(
                f"{self.run.name} has no rows in the window, which counts seconds from the "
                f"first time stamp; the log was read up to {last_s:.6g} s"
            )
        if inside < 2:
            raise InputError(f"{self.run.name} has fewer than two rows with a time stamp")
        return max(early - CLOCK_ROWS, 0)

    def _set_clock(self) -> None:
        timing, name = self.mapping.timing, self.run.name
        table = np.hstack([table[:, :-1] for table in self.spool.read(self._first, sample=True)])
        table = table[:, table[0] >= timing.window_s[0]]
        states = table[[1 + s.column for s in self.mapping.state if s]]
        hidden = next(filter(None, (hidden_beat(table[0], states, u) for u in USUAL_STEPS)), None)
        self.restamped = hidden is not None  # Rows are even, though their stamps are not.
        if hidden:
            (typical_s, self._longest_s), most = hidden, STEADY_MAX_STEPS
        elif (np.diff(table[0]) == 0).mean() > 0.2:
            raise InputError(
                f"{name}: the time stamps repeat; save them with more digits, or give period "
                "in place of time"
            )
        else:
            typical_s, most = beat(table[0])
        self.period_s = float(f"{typical_s:.6g}")
        if not MIN_PERIOD_S <= self.period_s <= MAX_PERIOD_S:
            raise InputError(
                f"{name}: rows are {self.period_s:g} s apart, and irlrig takes {MIN_PERIOD_S:g} to "
                f"{MAX_PERIOD_S:g} s; check time and time_unit"
            )
        self.max_step_s = timing.max_step_s or most * self.period_s
        if self.max_step_s < self.period_s:
            raise InputError(f"max_step is below the log's period of {self.period_s:g} s; raise it")
