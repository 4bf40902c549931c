"""The timings of a run's ticks, and their percentiles and histograms."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bridge.link import wire
from bridge.link.states import timing_of, whole_lateness_us
from rt_core.errors import InputError
from rt_core.rows import TICK

PERCENTILES = {"p50_us": 0.5, "p99_us": 0.99, "p999_us": 0.999, "max_us": 1.0}
BINS_PER_DECADE = 10


@dataclass
class Ticks:
    """What one loop, real or echo, did. The arrays have an entry for each state that was sent."""

    period_us: float
    slots: int = 0
    skipped: int = 0
    unanswered: int = 0
    round_trip_us: "array[float]" = field(default_factory=lambda: array("f"))
    lateness_us: "array[float]" = field(default_factory=lambda: array("f"))
    _waiting_us: "array[float]" = field(default_factory=lambda: array("d"))

    def add(self, lateness_us: float, round_trip_us: float, skipped: int) -> None:
        """One state, after `skipped` slots. Its round trip is NaN if no answer came in time.

        Such a state is charged the wait until a later one is answered, or one period if none is.
        Leaving it out would flatter the percentiles.
        """
        self.slots += 1 + skipped
        self.skipped += skipped
        sent_us = (self.slots - skipped) * self.period_us + lateness_us
        if math.isnan(round_trip_us):
            self.unanswered, round_trip_us = self.unanswered + 1, self.period_us
            self._waiting_us.append(sent_us)
        elif self._waiting_us:
            for index, since_us in enumerate(self._waiting_us, -len(self._waiting_us)):
                self.round_trip_us[index] = sent_us + round_trip_us - since_us
            del self._waiting_us[:]
        self.round_trip_us.append(round_trip_us)
        self.lateness_us.append(lateness_us)

    def figures(self) -> dict[str, Any]:
        """Plain data: the round trip's distribution, the counts, and `lateness`."""
        missed = self.skipped + self.unanswered
        return distribution(self.round_trip_us) | {
            "ticks": self.slots,
            "missed": missed,
            "skipped": self.skipped,
            "missed_percent": 100 * missed / self.slots if self.slots else None,
            "lateness": distribution(self.lateness_us),
        }


class ReportedTicks:
    """An outside plant's, from each state's `timing`. That is optional, so figures may be None."""

    def __init__(self, welcome: wire.Welcome) -> None:
        if welcome.clock == "lockstep":
            raise InputError(
                "that plant runs in lockstep, so it has no deadlines; use --clock realtime there"
            )
        self._period_s = welcome.rig.period_s
        self.ticks = Ticks(1e6 * self._period_s)
        self._open: tuple[int, float, int] | None = None  # The last tick, its lateness and skips.
        self._first: dict[str, float] = {}
        self._latest: dict[str, float] = {}

    def add(self, row: Sequence[float]) -> None:
        """Take a state, which tells the round trip of the one before."""
        tick, timing, skipped = int(row[TICK]), timing_of(row), 0
        if self._open is not None:
            last, lateness_us, skipped_before = self._open
            self.ticks.add(lateness_us, timing.get("round_trip_us", math.nan), skipped_before)
            skipped = tick - last - 1
        lateness_us = timing.get("lateness_us", 0.0)
        self._open = tick, whole_lateness_us(lateness_us, skipped, self._period_s), skipped
        self._first = timing | self._first
        self._latest |= timing

    def figures(self) -> dict[str, Any]:
        """As `Ticks.figures`, with the plant's own count of misses."""
        figures = self.ticks.figures() | {"missed": None, "missed_percent": None}
        if "round_trip_us" not in self._latest:
            figures |= distribution([])
        if "lateness_us" not in self._latest:
            figures["lateness"] = distribution([])
        if "missed" in self._latest and self._open is not None and self.ticks.slots:
            # The last state's total already holds the slots skipped just before it.
            missed = max(0, int(self._latest["missed"] - self._first["missed"]) - self._open[2])
            figures |= {"missed": missed, "missed_percent": 100 * missed / self.ticks.slots}
        return figures


def distribution(times_us: Sequence[float]) -> dict[str, Any]:
    """Percentiles, each a time that occurred, and a histogram. Without times they are None.

    Bins are the same in every histogram: edges at 10^(k/10) us, with all below 1 us in one bin.
    """
    values = np.asarray(times_us, dtype=np.float64)
    if not len(values):
        return dict.fromkeys(PERCENTILES) | {"histogram": {"edges_us": [], "counts": []}}
    levels = np.quantile(values, list(PERCENTILES.values()), method="inverted_cdf")
    bins = np.floor(BINS_PER_DECADE * np.log10(np.maximum(values, 0.9))).astype(np.int64)
    edges = 10 ** (np.arange(bins.min(), bins.max() + 2) / BINS_PER_DECADE)
    edges[edges < 1] = 0.0
    histogram = {
        "edges_us": edges.round(2).tolist(),
        "counts": np.bincount(bins - bins.min()).tolist(),
    }
    return dict(zip(PERCENTILES, levels.round(1).tolist(), strict=True)) | {"histogram": histogram}
