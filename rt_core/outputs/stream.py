"""Turn one agent's samples into unbroken stretches for its `Record`.

Starting a stretch costs much of what the slow lags know. So a few lost samples of signals that move
smoothly are filled in along a spline; only the filters see those.
"""

import copy

import numpy as np

from rt_core.arrays import Array
from rt_core.outputs.record import Record
from rt_core.signals import MAX_MAGNITUDE, Block

BUFFER = 1024
# A gap is bridged if it is at most this long, and if over it the outputs and the probing would
# move by less than this share of their spread.
LONGEST_BRIDGE, BRIDGED_SHARE = 32, 0.5
SPIKE = 6.0  # An output this many times further from both neighbours than usual is a lost sample.


class Stream:
    """Samples wait here, so that the record does not depend on the blocks that they came in."""

    def __init__(self, record: Record) -> None:
        self.record = record
        p, m = record.p, record.m
        self._width = p + 3 * m + record.references
        # A sample is [y, u, u - e, reference, probing], whether it is saturated, and its step.
        self._waiting = np.zeros((BUFFER, self._width + 2))
        self._count = 0
        self._last = np.zeros((0, self._width + 2))  # The newest usable sample, if any.
        self._lost = False  # The newest sample was unusable.
        self._since = 0.0  # Ticks from `_last` to the newest sample.

    def add_block(self, block: Block, probed: bool) -> None:
        """Take these samples. Unless `probed`, their e is no instrument."""
        if block.new_run:
            self._flush()
            self._last = self._last[:0]
            self.record.start_run()
        reference = np.zeros_like(block.x) if block.reference is None else block.reference
        steps = np.where(block.follows, 1.0, np.round(block.span))
        steps[~block.follows & (steps < 2)] = np.inf
        signals = block.x, block.u, block.u - block.e, reference[:, : self.record.references]
        rows = np.column_stack([*signals, block.e * probed, block.saturated, steps])
        while len(rows):
            taken, rows = np.split(rows, [BUFFER - self._count])
            self._waiting[self._count : self._count + len(taken)] = taken
            self._count += len(taken)
            if self._count == BUFFER:
                self._flush()

    def ended(self) -> Record:
        """A copy of the record with all the samples so far, and no open stretch."""
        stream = copy.deepcopy(self)
        stream._flush()
        stream.record.end_stretch()
        return stream.record

    def _flush(self) -> None:
        samples, self._count = self._waiting[: self._count].copy(), 0
        if not len(samples):
            return
        usable = np.abs(samples[:, : self._width]).max(axis=1) < MAX_MAGNITUDE
        # After an unusable sample, "does not follow" is no sign of a restart.
        steps = samples[:, -1]
        steps[np.append(self._lost, ~usable[:-1]) & np.isinf(steps)] = 1.0
        ticks = self._since + np.minimum(steps, LONGEST_BRIDGE + 1).cumsum()
        self._lost, newest = not usable[-1], ticks[-1]
        samples[:, -1] = ticks
        samples = np.vstack([self._last, samples[usable]])
        samples = samples[~_spikes(samples[:, : self.record.p])]
        if not len(samples):
            return
        breaks = np.flatnonzero(np.diff(samples[:, -1]) > self._longest_bridge(samples)) + 1
        for index, stretch in enumerate(np.split(samples, breaks)):
            if index:
                self.record.end_stretch()
            if len(stretch) > 1:
                self._extend(stretch)
        self._last, self._since = samples[-1:], newest - samples[-1, -1]
        self._last[:, -1] = 0.0

    def _longest_bridge(self, samples: Array) -> float:
        p, m = self.record.p, self.record.m
        smooth = np.hstack([samples[:, :p], samples[:, self._width - m : self._width]])
        moves = np.diff(smooth, axis=0)[np.diff(samples[:, -1]) == 1]
        if not len(moves):
            return 1.0
        pace = np.sqrt((moves**2).mean(axis=0)) / np.maximum(smooth.std(axis=0), 1e-300)
        return float(np.clip(BRIDGED_SHARE / max(pace.max(), 1e-300), 1, LONGEST_BRIDGE))

    def _extend(self, stretch: Array) -> None:
        p, m, known = self.record.p, self.record.m, stretch[:, -1]
        ticks = np.arange(known[0], known[-1] + 1)
        filled, real = np.zeros((len(ticks), self._width + 1)), np.isin(ticks, known)
        filled[real] = stretch[:, :-1]
        if not real.all():
            from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

            filled[~real] = CubicSpline(known, stretch[:, :-1], bc_type="natural")(ticks[~real])
        # A sample has the input that came before it, and a row the input that answers it.
        rows = filled[1:, :-1].copy()
        for earlier in (slice(0, p), slice(p + 2 * m, self._width - m)):
            rows[:, earlier] = filled[:-1, earlier]
        self.record.extend(rows, real[1:] & real[:-1] & (filled[1:, -1] == 0))


def _spikes(y: Array) -> np.ndarray:
    found = np.zeros(len(y), dtype=bool)
    if len(y) > 2:
        bend = np.abs(y[1:-1] - (y[2:] + y[:-2]) / 2)
        usual = np.maximum(SPIKE * np.sqrt((bend**2).mean(axis=0)), np.abs(y[2:] - y[:-2]))
        found[1:-1] = (bend > usual).any(axis=1)
    return found
