"""One tick of a rig as one row of float64: the only form of a sample inside the controller.

A row has three parts, of which a plant sends the first:

    the plant's   tick, flags, timing and run; then x, u, d and e of the learner, and of the expert
    the servo's   the command, the reading that it rejected, and the time that it took
    a log's       the time since the row before, and the expert's set point

A flag is set if it is 1. The signals of an absent half mean nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.python_values import Order
from rt_core.signals import Block, RigInfo, Sample

TICK, RESTART, HAS_LEARNER, LEARNER_SATURATED, HAS_EXPERT, EXPERT_SATURATED = range(6)
LATENESS_US, ROUND_TRIP_US, MISSED = range(6, 9)  # The plant's timing; NaN where it gives none.
RUN = 9  # For the link, to tell its runs apart.
SIGNALS = 10  # The learner's x starts here.
MAX_TICK = 2**53  # Exact as a float64.
# What the servo made of a row. It has moved past the first two; SILENT had no reading to answer.
ANSWERED, SILENT, STALE, BAD_TICK, UNSOUND = range(5)


class HalfColumns(NamedTuple):
    """Where one agent's half is in a row."""

    present: int
    saturated: int
    x: slice
    u: slice
    d: slice
    e: slice


class Layout:
    """The columns of a rig's rows."""

    def __init__(self, rig: RigInfo) -> None:
        self.rig, self.width = rig, SIGNALS
        sizes = rig.n, rig.m, rig.z, rig.m
        self.learner = HalfColumns(HAS_LEARNER, LEARNER_SATURATED, *map(self._next, sizes))
        self.expert = HalfColumns(HAS_EXPERT, EXPERT_SATURATED, *map(self._next, sizes))
        self.sent = self.width  # A plant sends `row[:sent]`.
        self.command = self._next(rig.m)  # NaN if the servo gave none.
        self.rejected = self._next(1).start  # 1 + the index of a signal that it rejected, or 0.
        self.compute_us = self._next(1).start  # NaN if nobody timed it.
        self.elapsed_s = self._next(1).start  # NaN for one period.
        self.has_reference = self._next(1).start
        self.reference = self._next(rig.n)
        self._blank = np.zeros(self.width)
        self._blank[LATENESS_US : MISSED + 1] = self._blank[self.command] = np.nan
        self._blank[[self.compute_us, self.elapsed_s]] = np.nan

    def blank(self, count: int) -> Array:
        """Rows (count, width) of tick 0, with neither half."""
        return np.tile(self._blank, (count, 1))

    def row(self, sample: Sample, out: Array | None = None) -> Array:
        """`sample` as a row (width,), in `out` if given. InputError if a signal is misshapen."""
        row = np.empty(self.width) if out is None else out
        row[:] = self._blank
        row[TICK], row[RESTART] = sample.tick, bool(sample.restart)
        for half, at in ((sample.learner, self.learner), (sample.expert, self.expert)):
            if half is not None:
                row[at.present], row[at.saturated] = True, bool(half.saturated)
                self.put(row, at.x, half.x, "x")
                self.put(row, at.u, half.u, "u")
                if half.d is not None:
                    self.put(row, at.d, half.d, "d")
                if half.e is not None:
                    self.put(row, at.e, half.e, "e")
        if sample.elapsed_s is not None:
            row[self.elapsed_s] = sample.elapsed_s
        if sample.expert is not None and sample.expert.reference is not None:
            row[self.has_reference] = True
            self.put(row, self.reference, sample.expert.reference, "reference")
        return row

    def put(self, row: Array, columns: slice, value: Any, key: str) -> None:
        """Write the signal that a `Half` calls `key`. A pandas Series is matched by its labels."""
        if hasattr(value, "iloc"):
            value = Order(self.rig.state_names, self.rig.input_names)(**{key: value})[key]
        size = columns.stop - columns.start
        try:
            row[columns] = np.asarray(value, dtype=np.float64).reshape(size)
        except (TypeError, ValueError):
            raise InputError(f"a sample's {key} must be {size} numbers") from None

    def block(self, rows: Array, at: HalfColumns, follows: np.ndarray, span: Array) -> Block:
        """One agent's signals in `rows` (count, width), all of which have that half."""
        x, u, d, e = (np.ascontiguousarray(rows[:, part]) for part in (at.x, at.u, at.d, at.e))
        referred = at is self.expert and (rows[:, self.has_reference] == 1).any()
        reference = np.ascontiguousarray(rows[:, self.reference]) if referred else None
        return Block(x, u, d, e, rows[:, at.saturated] == 1, follows, span, reference)

    def _next(self, size: int) -> slice:
        self.width += size
        return slice(self.width - size, self.width)
