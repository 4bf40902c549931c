"""A log of any length, reduced as it passes: an overview of all of it, and its first rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rt_core.arrays import Array
from rt_core.signals import Block, RigInfo

MAX_BINS = 512
MAX_KEPT_ROWS = 500_000
MAX_KEPT_VALUES = 4_000_000
_ROW_FIELDS = ("x", "u", "d", "e", "saturated", "follows", "span", "reference")


class Overview:
    """In bins of equal time: how many rows of each kind, and the range of each input.

    Bins double in length whenever there would be more than `MAX_BINS`.
    """

    def __init__(self, rig: RigInfo) -> None:
        self._origin_s, self._width_s = 0.0, 4 * rig.period_s
        self._counts = np.zeros((MAX_BINS, 4))  # used, at a limit, first after a gap, left out
        self._peaks = np.full((MAX_BINS, 2 * rig.m), np.nan)  # of -u, then of u

    def add(self, block: Block, time_s: Array, used: bool) -> None:
        """Rows at these times, which rise."""
        if not self._counts.any():
            self._origin_s = time_s[0]
        time_s = time_s - self._origin_s
        while time_s.max() >= MAX_BINS * self._width_s:
            counts, peaks = self._counts, self._peaks
            self._counts = np.vstack([counts[::2] + counts[1::2], np.zeros_like(counts[::2])])
            self._peaks = np.vstack([np.fmax(peaks[::2], peaks[1::2]), np.nan * peaks[::2]])
            self._width_s *= 2
        bins = np.clip(time_s // self._width_s, 0, MAX_BINS - 1).astype(int)
        kinds = np.where(block.follows, block.saturated, 2) if used else 3
        self._counts += np.bincount(4 * bins + kinds, minlength=4 * MAX_BINS).reshape(-1, 4)
        first = np.flatnonzero(np.diff(bins, prepend=-1))
        peaks = np.fmax.reduceat(np.hstack([-block.u, block.u]), first)
        np.fmax.at(self._peaks, bins[first], peaks)

    def arrays(self) -> dict[str, Array]:
        """As `Drawing` has them."""
        used = np.flatnonzero(self._counts.any(axis=1)).max(initial=0) + 1
        low, high = np.split(self._peaks[:used], 2, axis=1)
        edges_s = self._origin_s + self._width_s * np.arange(used + 1)
        return {"edges_s": edges_s, "counts": self._counts[:used], "low": -low, "high": high}


class KeptRows:
    """The first rows of a log, with their times and the number of their run."""

    def __init__(self, rig: RigInfo) -> None:
        self._room = min(MAX_KEPT_ROWS, MAX_KEPT_VALUES // (2 * (rig.n + rig.m) + rig.z))
        self._parts: list[tuple[Block, Array]] = []

    def add(self, block: Block, time_s: Array) -> None:
        """Copy as much as there is room for."""
        if rows := min(self._room, len(time_s)):
            self._parts.append((take(block, np.arange(rows)), time_s[:rows].copy()))
            self._room -= rows

    def joined(self) -> tuple[Block, Array, np.ndarray]:
        """One block, the time of each row, and its run."""
        blocks, times_s = zip(*self._parts, strict=True)
        fields: dict[str, Any] = {
            key: np.concatenate([getattr(block, key) for block in blocks])
            for key in _ROW_FIELDS
            if getattr(blocks[0], key) is not None
        }
        numbers = np.cumsum([0, *(block.new_run for block in blocks[1:])])
        runs = np.repeat(numbers, [len(block.x) for block in blocks])
        fields["follows"] &= np.diff(runs, prepend=-1) == 0
        return Block(**fields), np.concatenate(times_s), runs


def take(block: Block, rows: np.ndarray) -> Block:
    """A copy of these rows, with a gap wherever others are left out between them."""
    values = {key: getattr(block, key) for key in _ROW_FIELDS}
    fields = {key: value[rows] for key, value in values.items() if value is not None}
    fields["follows"][1:] &= np.diff(rows) == 1
    return replace(block, **fields)


def run_blocks(block: Block, runs: np.ndarray, chosen: np.ndarray) -> Iterator[Block]:
    """The `chosen` rows, as one block for each run."""
    for run in np.unique(runs[chosen]):
        part = take(block, np.flatnonzero(chosen & (runs == run)))
        part.follows[0] = False
        yield replace(part, new_run=True)


def mean_by_run(values: Array, runs: np.ndarray, wanted: np.ndarray) -> Array:
    """For each of the runs `wanted`, the mean of its `values`; of all, for a run that has none."""
    means = np.zeros((max(runs.max(initial=0), wanted.max(initial=0)) + 1, *values.shape[1:]))
    if len(values):
        means[:] = values.mean(axis=0)
    for run in np.unique(runs):
        means[run] = values[runs == run].mean(axis=0)
    return np.asarray(means[wanted])


def spread_out(rows: np.ndarray, most: int) -> np.ndarray:
    """At most that many of `rows`, evenly spaced."""
    return np.asarray(rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)])
