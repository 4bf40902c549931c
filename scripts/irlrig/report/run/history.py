"""A recording of any length, reduced in one pass to what a page can draw."""

from array import array
from collections import deque
from typing import Generic, TypeVar

import numpy as np

from bridge.records.mcap_layout import TIMINGS
from bridge.records.recording_reader import Event, Progress, Recording, Tick
from bridge.records.sample_rows import SampleRows
from irlrig.report.fit.stored import MAX_DRAWN
from rt_core.arrays import Array
from rt_core.result import Update

MAX_BINS = 1000
MAX_POINTS = 400
BLOCK_ROWS = 4096
CLOSE_UP_S = 0.3  # Kept on each side of the hand-over's start.
IMITATION_ROWS = 20_000

T = TypeVar("T")


class Envelope:
    """The least and greatest value of each column in bins of rows, so that no peak is lost.

    Bins double in length whenever there would be more than `MAX_BINS`.
    """

    def __init__(self, width: int) -> None:
        self._low = self._high = np.empty((0, width))
        self._pending: list[Array] = []
        self._stride = 1
        self.rows = 0

    def add(self, row: Array) -> None:
        """One row, whose first column is time."""
        self._pending.append(row)
        if len(self._pending) >= BLOCK_ROWS:
            self._fold()

    def points(self) -> Array:
        """Rows to join with a line: two a bin, in the order that follows the signal's trend."""
        self._fold()
        if self._stride == 1:
            return self._low
        falling = np.gradient(self._low / 2 + self._high / 2, axis=0) < 0
        first = np.where(falling, self._high, self._low)
        second = np.where(falling, self._low, self._high)
        return np.stack([first, second], axis=1).reshape(-1, first.shape[1])

    def _fold(self) -> None:
        if not self._pending:
            return
        block, self._pending = np.array(self._pending), []
        bins = np.arange(self.rows, self.rows + len(block)) // self._stride
        bins = np.concatenate([np.arange(len(self._low)), bins])
        self.rows += len(block)
        while bins[-1] >= MAX_BINS:
            bins //= 2
            self._stride *= 2
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        self._low = np.fmin.reduceat(np.vstack([self._low, block]), starts)
        self._high = np.fmax.reduceat(np.vstack([self._high, block]), starts)


class Thinned(Generic[T]):
    """Evenly spaced (time, item) pairs, at most `MAX_POINTS`, with the first and the last."""

    def __init__(self) -> None:
        self._kept: list[tuple[float, T]] = []
        self._last: list[tuple[float, T]] = []
        self._stride = 1
        self.count = 0

    def add(self, time_s: float, item: T) -> None:
        """The next item."""
        self._last = [(time_s, item)]
        if self.count % self._stride == 0:
            if len(self._kept) >= MAX_POINTS:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
            self._kept.append(self._last.pop())
        self.count += 1

    def pairs(self) -> list[tuple[float, T]]:
        """What was kept, in order."""
        return self._kept + self._last


class History:
    """Signals, updates, phases and timing of a run. Rows are laid out as `columns` says."""

    def __init__(self, recording: Recording) -> None:
        table = SampleRows(recording.rig)
        self.rig, self.settings = recording.rig, recording.settings
        self.columns = dict(table.columns)  # Only `imitation` has the last of them.
        self.updates: Thinned[Update] = Thinned()
        self.progress: Thinned[Progress] = Thinned()
        self.phases: list[tuple[float, str]] = []  # When each began.
        self.restarts_s: list[float] = []  # Reconnects too.
        self.handover_s: float | None = None
        self.taken_back_s: float | None = None  # When the learned gain lost the learner.
        self.rejected: Thinned[int] = Thinned()  # The signal of each rejected reading.
        self.restarted = False  # Whether `imitation` begins at a restart, as a trial does.
        self._trial_over = False
        self.end_s = 0.0
        self.columns["difference_x"] = slice(table.width, table.width + self.rig.n)
        self._whole, self._imitation = Envelope(table.width), Envelope(table.width + self.rig.n)
        self._close_up_rows = min(max(30, self.rig.ticks(CLOSE_UP_S)), IMITATION_ROWS)
        self._close_up: deque[Array] = deque(maxlen=2 * self._close_up_rows)
        self._rows_since_handover = 0
        self._timing = {key: array("f") for key in TIMINGS}
        for time_s, item in recording:
            self.end_s = time_s
            if isinstance(item, Update):
                self.updates.add(time_s, item)
            elif isinstance(item, Progress):
                self._add_progress(time_s, item)
            elif isinstance(item, Tick) and item.rejected is not None:
                self.rejected.add(time_s, item.rejected)
            elif isinstance(item, Event) and item.name == "taken_back":
                self.taken_back_s = time_s
            for row in table.add(time_s, item):
                self._add_row(row)
        for row in table.finish():
            self._add_row(row)
        self.whole, self.imitation = self._whole.points(), self._imitation.points()
        self.close_up = np.array(self._close_up if self._rows_since_handover else ())
        self.timing = {key: np.asarray(values) for key, values in self._timing.items() if values}

    def _add_progress(self, time_s: float, progress: Progress) -> None:
        if not self.phases or progress.phase != self.phases[-1][1]:
            self.phases.append((time_s, progress.phase))
        if self.handover_s is None and progress.phase in ("handover", "imitating"):
            self.handover_s = time_s
        self.progress.add(time_s, progress)

    def _add_row(self, row: Array) -> None:
        row[np.abs(row) > MAX_DRAWN] = np.nan
        self._whole.add(row)
        restart = row[self.columns["restart"].start]
        if restart and len(self.restarts_s) < MAX_POINTS:
            self.restarts_s.append(row[0])
        for key, values in self._timing.items():
            if np.isfinite(value := row[self.columns[key].start]):
                values.append(value)
        self._rows_since_handover += self.handover_s is not None
        if self.phases and self.phases[-1][1] == "imitating":
            # A second restart begins the adversary's trial, in which the expert has no part.
            self._trial_over |= bool(restart) and self.restarted
            if restart and not self.restarted:
                self._imitation, self.restarted = Envelope(len(row) + self.rig.n), True
            if self._imitation.rows < IMITATION_ROWS and not self._trial_over:
                difference = row[self.columns["learner_x"]] - row[self.columns["expert_x"]]
                self._imitation.add(np.concatenate([row, difference]))
        if self._rows_since_handover <= self._close_up_rows and not self.restarted:
            self._close_up.append(row)
