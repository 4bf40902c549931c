"""First-order interval integrals of one agent, accumulated online in constant memory.

With inputs held over a period h, each step obeys, exactly,

    x[k] - x[k-1] = h (A_b (x[k] + x[k-1]) / 2 + B_b u[k] + D_b d[k] + constant),

where (A_b, B_b, D_b) is the bilinear image of the plant. So does any weighted sum of steps. The
weights here are overlapping hats, which average sensor noise out of the differences, at several
widths. Only the Gram matrices of those sums are kept, split over folds for a jackknife.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.integrals import hats, steps
from rt_core.integrals.columns import Columns, centre, pack, packed_size, unpack
from rt_core.integrals.folds import FOLDS, Folds
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo

WIDTHS_IN_INTERVALS = (1, 5, 25, 125)  # Half-widths of the hats.
LAGS_PER_SIGNAL = 8
SPARE_LAGS = 3  # Beyond what the plant's order needs: for the delay, and to test the model.
# A log's run starts under inputs that it does not show, if they act late. So much is left out.
LEAD_IN_S = 0.05
ROWS_AT_ONCE = 2048
LARGEST_COUNT, LARGEST_SUM = 2.0**62, 1e250  # In saved data.
STILL = 1e-10  # A signal's variance over its mean square, when only rounding moves it.


class Window(NamedTuple):
    """The sums over the hats of one width, by fold. These are views of the live arrays."""

    half_ticks: int
    grams: Array  # (folds, packed)
    # (folds, 2, packed): the second sums with alternating signs, which leaves white noise alone.
    law_grams: Array
    tallies: Array  # (folds, 5)
    law_level: Array  # (n + m,) the mean of the law's signals in the last run that has ended

    @property
    def rows(self) -> int:
        """How many hats the Gram matrices hold."""
        return int(self.tallies[:, hats.ROWS].sum())


class Integrals:
    """Everything that is kept of one agent's samples."""

    def __init__(self, rig: RigInfo, settings: Settings, references: bool = False) -> None:
        n, m, z = rig.n, rig.m, rig.z
        self.rig, self.sensing, self.references = rig, settings.sensing, references
        low, high = settings.probe.band_rad_s
        self.slow_s = math.pi / 2 / low
        self._poles = rig.period_s * np.geomspace(
            low, high, max(LAGS_PER_SIGNAL, n // m + SPARE_LAGS)
        )
        signals = m + z + n * references
        self._positions = np.array([rate.position for rate in self.sensing.rates], dtype=np.int64)
        self.columns = columns = Columns(
            rig, len(self._positions), (signals + 1) * (len(self._poles) + 1) - 1
        )
        bank = columns.instruments[: signals * (len(self._poles) + 1)].reshape(signals, -1)
        # The columns of e and of the reference: each signal, and then its lags.
        self.probe_columns, self.reference_columns = bank[:m], bank[m + z :]

        self._interval_ticks = settings.interval_ticks
        self._half_ticks = settings.interval_ticks * np.array(WIDTHS_IN_INTERVALS, dtype=np.int64)
        shape = len(WIDTHS_IN_INTERVALS), FOLDS
        # np.full touches the pages now, so that the loop takes no page fault on them.
        self._sums = (
            np.full((*shape, packed_size(columns.gram_size)), 0.0),
            np.full((*shape, 2, packed_size(columns.law_size)), 0.0),
            np.zeros((*shape, 5)),
        )
        levels = np.zeros((shape[0], n + m))
        self.windows = list(map(Window, self._half_ticks.tolist(), *self._sums, levels))
        longest = None if settings.memory_s is None else rig.ticks(settings.memory_s / FOLDS)
        self._folds = Folds(2 * settings.interval_ticks, longest)

        widest = 2 * self.windows[-1].half_ticks
        self._ring = np.full((widest + 1 + ROWS_AT_ONCE, columns.width), 0.0)
        self._track = np.zeros((8, n + m))
        self._inputs = np.zeros((columns.shifts[-1] + 1, m))
        self._lags = np.zeros((signals + 1, len(self._poles)))
        self._lags[-1] = 1.0
        self._counts = np.zeros(10)
        self.samples = self._lead_in = 0
        self._step_room = np.zeros(n + m), np.zeros(signals + 1)
        self._hat_room = np.zeros((2, widest)), np.zeros((2, columns.width))
        self._zero_x = np.zeros((ROWS_AT_ONCE, n))

    def add_block(self, block: Block, probed: bool) -> int:
        """Take these samples, and return how many were unusable.

        No integral spans a gap. `block.e` serves as an instrument only if `probed`.
        """
        if block.new_run:
            self.start_run()
            self._lead_in = round(LEAD_IN_S / self.rig.period_s)
        unusable = 0
        for first in range(0, len(block.x), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            reference = self._zero_x if block.reference is None else block.reference[rows]
            unusable += self._record(
                *(signal[rows] for signal in (block.x, block.u, block.d, block.e)),
                reference,
                *(detail[rows] for detail in (block.saturated, block.follows, block.span)),
                probed,
            )
        return unusable

    def _record(self, *rows: Array | bool) -> int:
        columns, interval = self.columns, self._interval_ticks
        unusable: int = steps.record_steps(
            *rows,
            self._ring,
            columns.starts,
            columns.shifts,
            self._positions,
            self._track,
            self._inputs,
            self._lags,
            self._poles,
            self._counts,
            *self._step_room,
            self._lead_in,
        )
        # The newest step waits: the next sample may yet show it to be an outlier.
        end = self.samples + -self.samples % interval
        self.samples = int(self._counts[steps.SAMPLES])
        while end < self.samples:
            folds = self._folds
            if not folds.room:
                self._vacate(*folds.open())
            count = math.ceil(min(self.samples - end, folds.room) / interval)
            hats.close_intervals(
                self._ring,
                columns.starts,
                end,
                count,
                self._half_ticks,
                folds.slots,
                folds.lengths,
                *self._hat_room,
                *self._sums,
            )
            self._closed(end, count)
            end += count * interval
        return unusable

    def _closed(self, end: int, count: int) -> None:
        """For further sums over the ring: `count` intervals have ended, the first at step `end`."""

    def _vacate(self, slot: int, heir: int | None) -> None:
        """Empty a fold, into another or into nothing."""
        for array in self._sums:
            if heir is not None:
                array[:, heir] += array[:, slot]
            array[:, slot] = 0.0

    def start_run(self) -> None:
        """Let what comes next have constants of its own, in the dynamics and in the law.

        The mean of the run so far is taken off its sums. That empties the constant's column, which
        so belongs to the open run alone, and any number of runs needs no more memory.
        """
        one = self.columns.one
        for window in self.windows:
            if len(used := np.flatnonzero(window.grams[:, packed_size(one + 1) - 1])):
                window.law_level[:] = self.law_level(window)
                window.grams[used] = pack(centre(unpack(window.grams[used]), one)[0])
                for kind in range(2):
                    grams = unpack(window.law_grams[used, kind])
                    window.law_grams[used, kind] = pack(centre(grams, -1)[0])
                window.tallies[used[-1], hats.ROWS] -= 1
        self._counts[steps.IN_RUN] = self._ring[:, -1] = 0.0
        self._lags[:-1], self._lags[-1] = 0.0, 1.0

    def moved(self, columns: np.ndarray) -> bool:
        """Whether any of these instruments has varied."""
        raw = unpack(self.windows[0].grams.sum(axis=0))
        spread = np.diag(centre(raw[None], self.columns.one)[0][0])[columns[:, 0]]
        return bool((spread > STILL * np.diag(raw)[columns[:, 0]]).any())

    def means(self) -> Array | None:
        """Of x', x, u and d, one after the other, over the open run; None if that has no hat."""
        columns, n = self.columns, self.rig.n
        sums = unpack(self.windows[0].grams.sum(axis=0))[columns.one]
        if not sums[columns.one]:
            return None
        means = sums[: columns.starts[steps.SHIFTED]] / sums[columns.one]
        means[:n] /= self.rig.period_s
        means[n : 2 * n + self.rig.m] += self._track[steps.ORIGIN]
        return means

    def law_level(self, window: Window) -> Array:
        """The mean (n + m,) of x - reference and u - e, in the last run that shows the law."""
        sums = window.law_grams[:, 0, -self.columns.law_size :].sum(axis=0)
        return sums[:-1] / sums[-1] + self._track[steps.ORIGIN] if sums[-1] else window.law_level

    @property
    def step_s(self) -> float:
        """The even step that has the same trapezoid error as the steps seen."""
        spans, cubes = self._counts[[steps.SUM_SPAN, steps.SUM_SPAN_CUBED]]
        return self.rig.period_s * (math.sqrt(cubes / spans) if spans else 1.0)

    @property
    def watched_s(self) -> float:
        """The length of the record that has not been forgotten."""
        return float(self._folds.lengths.sum()) * self.step_s

    def counts(self) -> dict[str, int]:
        """How many samples came, and how many were set aside for each reason."""
        entries = steps.SAMPLES, steps.GAPS, steps.OUTLIERS, steps.SATURATED
        names = "used", "gaps", "outliers", "saturated"
        return {name: int(self._counts[at]) for name, at in zip(names, entries, strict=True)}

    def arrays(self) -> dict[str, np.ndarray]:
        """All but the open hats, by name. These are the live arrays, not copies."""
        named: dict[str, np.ndarray] = {
            "track": self._track,
            "inputs": self._inputs,
            "lags": self._lags,
            "counts": self._counts,
            "slots": self._folds.slots,
            "lengths": self._folds.lengths,
            "target": self._folds.target,
        }
        for window in self.windows:
            for name in Window._fields[1:]:
                named[f"{window.half_ticks}.{name}"] = getattr(window, name)
        return named

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Continue from a copy of `arrays()`. InputError if it does not fit."""
        copy_arrays(saved, self.arrays())
        self.resume()

    def resume(self) -> None:
        """Drop the open hats, and carry on from what `arrays()` holds."""
        folds, newest = self._folds, self._counts[steps.NEWEST_INPUT]
        in_order = sorted(folds.slots) == list(range(FOLDS)) and 0 <= newest < len(self._inputs)
        in_order &= all(0 <= window.rows <= self._counts[steps.SAMPLES] for window in self.windows)
        if not in_order or min(folds.target[0] - 1, folds.lengths.min(), self._counts.min()) < 0:
            raise InputError("the saved data is damaged: its counts are out of range")
        self._ring[:] = 0.0
        self.samples = int(self._counts[steps.SAMPLES])


def copy_arrays(saved: Mapping[str, np.ndarray], live: Mapping[str, np.ndarray]) -> None:
    """Fill each `live` array from `saved`, or raise InputError before changing any."""
    for name, array in live.items():
        if name not in saved or np.shape(saved[name]) != array.shape:
            raise InputError(
                "the saved data was collected with another rig, method, state or "
                "learner.interval; use the same ones, or start afresh"
            )
        counted = array.dtype.kind == "i" or name.endswith("counts")
        if not (np.abs(saved[name]) < np.float64(LARGEST_COUNT if counted else LARGEST_SUM)).all():
            raise InputError(f"the saved data is damaged: {name} is not finite, or far too large")
    for name, array in live.items():
        array[...] = saved[name]
