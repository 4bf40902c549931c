"""The paper's interval integrals under smooth windows, accumulated online in constant memory.

Any weighted sum of a linear plant's steps obeys that plant's equation. So the signals are first
split into octave bands, each of which is a motion of the same plant with most of the sensor noise
and all of the offsets taken out. The paper's products are then integrated in each band.

Windows on the products themselves let the slow, large motion multiply the noise at every
frequency. That gave 4 times the error on an 8-state helicopter.
"""

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel
from rt_core.integrals import hats, steps
from rt_core.integrals.columns import packed_size, unpack
from rt_core.integrals.first_order import Integrals
from rt_core.integrals.quadratic import rotate_in
from rt_core.integrals.steps import NEGLIGIBLE
from rt_core.settings import Settings
from rt_core.signals import RigInfo

BANDS = 8  # The interval of band k is 2^k times `learner.interval`.
INTERVALS_PER_LAG = 4  # A band's time constant. Longer intervals average away what it shows.
FADE_INTERVALS = 16  # The signals fade out before a gap or an outlier, and in after it.
LEAST_INTERVALS = 8  # Fewer do not show how exact a band is.
LATE_S = 0.02  # The input is also taken this much earlier, and about a quarter as much.


def row_width(rig: RigInfo) -> int:
    """How many integrals an interval has."""
    return rig.n * (rig.n + 2 + 3 * rig.m + rig.z)


@kernel("void(f8[:, ::1], i8, f8[::1], i8[::1], i8[:, ::1], f8[:, ::1], f8[:, ::1])")
def _integrate(
    ring: Array, first: int, weights: Array, sources: Array, places: Array, lags: Array, rows: Array
) -> None:
    """Pass one interval's steps down a chain of lags, and add each band's products to its row.

    A band is the difference between neighbours in the chain. `sources` are the ring's columns,
    the states first, and `places[i, j]` is where signal i times state j belongs.
    """
    signals, n = places.shape
    for k in range(len(weights)):
        step, rate = ring[(first + k) % len(ring)], 2 / (INTERVALS_PER_LAG * len(weights))
        for i in range(signals):
            lags[0, i] += rate * (weights[k] * step[sources[i]] - lags[0, i])
        for band in range(len(rows)):
            fast, slow, row, rate = lags[band], lags[band + 1], rows[band], rate / 2
            for i in range(signals):
                slow[i] += rate * (fast[i] - slow[i])
            for j in range(n):
                state = fast[j] - slow[j]
                for i in range(signals):
                    row[places[i, j]] += (fast[i] - slow[i]) * state
    lags *= np.abs(lags) > NEGLIGIBLE


class BandIntegrals(Integrals):
    """Adds a triangular factor for each band, of the rows `[I_x, I_xx, I_xu, I_xd, late, d_xx/2]`.

    `I_x` takes up the plant's constant, and `late`, the products with how two earlier inputs differ
    from u, takes up a delay. Time is in ticks. The first-order integrals are kept as well, for the
    expert's gain and the verdict.
    """

    def __init__(self, rig: RigInfo, settings: Settings, references: bool = False) -> None:
        super().__init__(rig, settings, references)
        n, columns, width = rig.n, self.columns, row_width(rig)
        latest = max(int(np.searchsorted(columns.shifts, rig.ticks(LATE_S))), 2)
        inputs = np.concatenate(
            [columns.input, columns.disturbance, *columns.shifted[[latest // 2, latest]]]
        )
        self._sources = np.concatenate([columns.state, [columns.one], inputs, columns.rate])
        pairs = packed_size(n)
        pair = unpack(np.arange(float(pairs))).astype(int)  # x_i x_j and x_j x_i add up, as in x^.
        by_input = np.arange(len(inputs) * n).reshape(-1, n)
        self._places = np.vstack([n + pair, range(n), n + pairs + by_input, width - pairs + pair])
        self._chain = np.zeros((BANDS + 1, len(self._sources)))
        self._open = np.zeros((BANDS, width))
        self._fade = np.zeros((1, (2 * FADE_INTERVALS + 1) * settings.interval_ticks))
        self._factors = np.full((BANDS, width, width), 0.0)
        self._intervals = np.zeros(BANDS, dtype=np.int64)

    def bands(self) -> list[tuple[Array, int]]:
        """Each band's rows with `I_x` projected out, and how many intervals they stand for."""
        n, counts = self.rig.n, self._intervals.tolist()
        both = zip(self._factors, counts, strict=True)
        return [(factor[n:, n:], count) for factor, count in both if count >= LEAST_INTERVALS]

    def _closed(self, end: int, count: int) -> None:
        ring, interval, n = self._ring, self._interval_ticks, self.rig.n
        fade, valid = FADE_INTERVALS * interval, self.columns.starts[steps.VALID]
        for index in range(end // interval, end // interval + count):
            first = (index - 1) * interval - fade  # So far back, it is known whether a gap follows.
            hats.weigh(ring, valid, (first - fade) % len(ring), self._fade.size, self._fade)
            weights = np.minimum(self._fade[0, fade:-fade], fade)
            _integrate(ring, first, weights, self._sources, self._places, self._chain, self._open)
            for band in range(BANDS):
                if index % 2**band:
                    break
                # The first rows of a run only settle its constant.
                self._intervals[band] += self._factors[band, n - 1, n - 1] != 0
                rotate_in(self._open[band], self._factors[band])
                self._open[band] = 0.0

    def start_run(self) -> None:
        """Let what comes next have a constant of its own."""
        super().start_run()
        self._chain[:] = self._open[:] = self._factors[:, : self.rig.n] = 0.0

    def resume(self) -> None:
        """Drop the open intervals, and carry on from what `arrays()` holds."""
        super().resume()
        self._chain[:] = self._open[:] = 0.0

    def arrays(self) -> dict[str, np.ndarray]:
        """All but the open intervals, by name. These are the live arrays, not copies."""
        return {**super().arrays(), "bands": self._factors, "band_intervals": self._intervals}
