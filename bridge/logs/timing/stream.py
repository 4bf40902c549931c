"""Columns that share a clock, in seconds from their first stamp, with overflows undone."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from bridge.logs.source import Chunk, LogSource
from bridge.logs.text.cells import DAY_S
from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.signals import MAX_MAGNITUDE

# On a steady clock a longer step means lost rows, whose inputs nobody knows. On an unsteady one
# it is a late tick, over which the input was held, until it is too long to be one.
STEADY_MAX_STEPS, UNSTEADY_MAX_STEPS = 1.5, 5.0
STEADY_JITTER, STEADY_SHARE = 0.05, 0.99
CLOCK_ROWS = 4096  # This many stamps give a first look at the period.
# Stamps that are the logger's own: their long steps are UNEVEN times their short ones or more, and
# they stray from a line by less than STRAYING of what steps that never catch up would add up to.
LEAST_STEPS, UNEVEN, STRAYING = 100, 1.2, 0.2
FOLLOWING = 0.3  # A signal that shows this share of the unevenness was sampled at the stamps.
# The share of steps that are no pause, in the order tried. Bursts may have up to 400 rows.
USUAL_STEPS = (0.995, 0.9985)
COUNTER = 2.0**32
# Where a time column starts again: a counter, also one printed in thousands or millions.
TIME_COUNTERS = (COUNTER, COUNTER / 1e3, COUNTER / 1e6, 2.0**16)
OVERFLOW_SHARE = 0.99  # A fall by this share of a counter's range is its overflow.


class Timed(NamedTuple):
    """Consecutive rows."""

    time_s: Array  # (rows,) NaN where a row has no stamp
    values: Array  # (rows, columns) NaN where a cell is empty
    share: float | None


def beat(time_s: Array) -> tuple[float, float]:
    """The period of rising stamps, and the most periods that a step may take and be no gap."""
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    if not len(steps_s := steps_s[steps_s > 0]):
        return math.nan, STEADY_MAX_STEPS
    typical_s = float(np.quantile(steps_s, 0.5, method="lower"))
    multiples = steps_s / typical_s
    on_beat = np.abs(multiples - np.maximum(np.round(multiples), 1)) <= STEADY_JITTER
    if on_beat.mean() < STEADY_SHARE:
        return float(steps_s[multiples <= UNSTEADY_MAX_STEPS].mean()), UNSTEADY_MAX_STEPS
    return float(steps_s[on_beat & (multiples < STEADY_MAX_STEPS)].mean()), STEADY_MAX_STEPS


def hidden_beat(time_s: Array, values: Array, usual: float) -> tuple[float, float] | None:
    """The period and the longest step of even rows whose stamps are rounded, or come in bursts.

    None if the stamps are even already, or if `values` (columns, rows) show them to be true.
    """
    if len(steps_s := np.diff(time_s)) < LEAST_STEPS:
        return None
    longest_s = STEADY_MAX_STEPS * float(np.quantile(steps_s, usual, method="lower"))
    joined = steps_s <= longest_s
    long = steps_s > steps_s[joined].mean()
    kinds = joined & long, joined & ~long
    if not kinds[0].any() or not kinds[1].any():
        return None
    long_s, short_s = (steps_s[kind].mean() for kind in kinds)
    if long_s < UNEVEN * short_s:
        return None
    changes = np.nan_to_num(np.abs(np.diff(values)))
    over_long, over_short = (changes[:, kind].mean(axis=1) for kind in kinds)
    unevenness = (long_s - short_s) / max(short_s, long_s / 2)
    if (over_long > (1 + FOLLOWING * min(unevenness, 1.0)) * over_short).any():
        return None
    piece = np.append(0, np.cumsum(~joined))

    def centred(rows: np.ndarray) -> Array:
        both, own = np.array([rows, time_s[rows]]), piece[rows]
        return both - [np.bincount(own, v)[own] / np.bincount(own)[own] for v in both]

    # The last row of a burst is the one that waited least for its stamp.
    row, at_s = centred(np.flatnonzero(kinds[0]))
    if not row.any():
        return None
    period_s = row @ at_s / (row @ row)
    row, at_s = centred(np.arange(len(piece)))
    # A random walk of N steps strays from its line by N / 15 times a step's variance.
    walk = steps_s[joined].var() * np.sqrt(12 * row.var()) / 15
    return (period_s, longest_s) if (at_s - period_s * row).var() < STRAYING * walk else None


class Overflows:
    """Undoes the jumps of a column that counts modulo one of `ranges`."""

    def __init__(self, ranges: Iterable[float], signed: bool, last: float = math.nan) -> None:
        self.count = 0
        self._ranges, self._signed = tuple(ranges), signed
        self._last, self._added = last, 0.0

    def undo(self, values: Array) -> Array:
        """`values`, as if the counter had no end. One that is not `signed` only counts up."""
        if not (known := np.isfinite(values)).any():
            return values
        steps = np.diff(values[known], prepend=self._last)
        self._last = values[known][-1]
        falls = np.abs(steps) if self._signed else -steps
        if not (falls > OVERFLOW_SHARE * min(self._ranges)).any():
            return values + self._added if self._added else values
        jumps = np.zeros(len(values))
        for size in self._ranges:
            over = (falls > OVERFLOW_SHARE * size) & (falls <= size)
            over &= values[known] % 1 == 0 if self._signed else values[known] < size / 10
            jumps[np.flatnonzero(known)[over]] = -np.sign(steps[over]) * size
        added = self._added + np.cumsum(jumps)
        self._added, self.count = added[-1], self.count + int(np.count_nonzero(jumps))
        return values + added


class Stream:
    """Iterate it once. The first column of `chunks` is time, in units of `unit_s`."""

    def __init__(self, source: LogSource, chunks: Iterable[Chunk], unit_s: float) -> None:
        self.source = source
        self.resolution_s = 0.0  # What rounding the stamps to floats may have done to a step.
        self._unit_s, self._origin_s, self._first, self._last_s = unit_s, 0, math.nan, -math.inf
        self._clock = Overflows((*TIME_COUNTERS, DAY_S / unit_s, DAY_S / 2 / unit_s), signed=False)
        self._counters: dict[int, Overflows] = {}
        self._chunks = self._timed(chunks)

    def __iter__(self) -> Iterator[Timed]:
        return self._chunks

    @property
    def overflows(self) -> int:
        """How often, so far, a clock passed midnight or a counter wrapped."""
        return sum(counter.count for counter in (self._clock, *self._counters.values()))

    def look_ahead(self) -> tuple[float, float]:
        """The `beat` of the first stamps, which stay to be iterated."""
        head: list[Timed] = []
        for chunk in self._chunks:
            head.append(chunk)
            if sum(len(seen.time_s) for seen in head) >= CLOCK_ROWS:
                break
        self._chunks = chain(head, self._chunks)
        return beat(np.concatenate([np.empty(0), *(chunk.time_s for chunk in head)])[:CLOCK_ROWS])

    def lead_s(self, other: "Stream") -> float:
        """How long after `other`'s first stamp this one's lies, once both have been looked at."""
        whole_s = self._origin_s - other._origin_s
        return whole_s + self._first * self._unit_s - other._first * other._unit_s

    def _timed(self, chunks: Iterable[Chunk]) -> Iterator[Timed]:
        before = None
        for values, places, share, origin_s in chunks:
            if not len(values):
                continue
            peaks = np.abs(values).max(axis=0)
            if not (peaks < MAX_MAGNITUDE).all():
                values = np.where(np.abs(values) < MAX_MAGNITUDE, values, np.nan)
                peaks = np.fmax.reduce(np.abs(values), axis=0)
            for at in np.flatnonzero((peaks > COUNTER / 4) & (peaks <= COUNTER))[::-1]:
                if at and at not in self._counters:
                    last = math.nan if before is None else before[at]
                    self._counters[at] = Overflows([COUNTER], signed=True, last=last)
            before = values[-1].copy()
            for at, counter in self._counters.items():
                values[:, at] = counter.undo(values[:, at])
            stamps = self._clock.undo(values[:, 0])
            if not math.isnan(peaks[0]):
                if math.isnan(self._first):
                    self._first, self._origin_s = stamps[np.isfinite(stamps)][0], origin_s
                largest = np.fmax.reduce(np.abs(stamps))
                self.resolution_s = 4 * self._unit_s * float(np.spacing(largest))
            time_s = (stamps - self._first) * self._unit_s
            reached_s = np.fmax.accumulate(np.append(self._last_s, time_s))
            self._last_s = reached_s[-1]
            back = np.flatnonzero(time_s < reached_s[:-1])
            # The rows before a fault come first, since a window may end among them.
            if end := int(back[0]) if len(back) else len(time_s):
                yield Timed(time_s[:end], values[:end, 1:], share)
            if len(back):
                raise InputError(
                    f"{self.source.name}, {self.source.place} {places[end]}: time goes back by "
                    f"{reached_s[end] - time_s[end]:.6g} s; sort the rows by time, keep one run in "
                    "each file, or end the window before this"
                )
