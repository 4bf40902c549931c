"""Signals that a controller computes from its measurements: filtered rates, and integrals."""

import math

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel, part
from rt_core.sensing.linear import rate_weights

# A rate is used once its filter holds less than this share of a guessed start. Stepping over an
# empty cell is a much better guess than starting from rest.
FORGOTTEN, DOUBT_AFTER_EMPTY_CELL = 1e-4, 1e-3
RESTART_STEPS = 5.0  # After this many times max_step, the filter starts from rest.

_weights = part(rate_weights)


class RateFilter:
    """`w s / (s + w)` by backward Euler: `v[k] = (v[k-1] + w (y[k] - y[k-1])) / (1 + w h[k])`."""

    def __init__(self, cutoff_rad_s: float, angle: bool, max_step_s: float) -> None:
        self._settings = 1 / cutoff_rad_s, angle, max_step_s
        self._last = np.array([-math.inf, 0.0, 0.0, 1.0])  # time, y, v, the share of v guessed

    def apply(self, time_s: Array, y: Array) -> Array:
        """The rate at each row; NaN where y is, and while the filter settles."""
        rates = np.full(len(y), math.nan)
        _filter_rate(time_s, y, *self._settings, self._last, rates)
        return rates


class Integrator:
    """`z[k] = z[k-1] + h[k] y[k-1]`. Over a gap, z gains a constant that nobody knows."""

    def __init__(self, max_step_s: float) -> None:
        self._max_step_s = max_step_s
        self._last = np.array([-math.inf, math.nan, 0.0, 0.0])  # time, y, z, gaps so far

    def apply(self, time_s: Array, y: Array) -> tuple[Array, Array]:
        """The integral at each row, and the number of gaps that lie before that row."""
        z, gaps = np.empty(len(y)), np.empty(len(y))
        _integrate(time_s, y, self._max_step_s, self._last, z, gaps)
        return z, gaps


@kernel("void(f8[:], f8[:], f8, b1, f8, f8[::1], f8[::1])")
def _filter_rate(
    time_s: Array, y: Array, lag_s: float, angle: bool, max_step_s: float, last: Array, rates: Array
) -> None:
    then_s, before, v, doubt = last
    for k in range(len(y)):
        step_s, change = time_s[k] - then_s, y[k] - before
        if not step_s > 0 or math.isnan(change):
            doubt = max(doubt, DOUBT_AFTER_EMPTY_CELL)
            continue
        if step_s > RESTART_STEPS * max_step_s:
            v, doubt = 0.0, 1.0
        else:
            if angle:
                change -= 2 * math.pi * np.rint(change / (2 * math.pi))
            kept, slope = _weights(lag_s, step_s)
            v, doubt = kept * v + slope * change, kept * doubt
            if step_s > max_step_s:
                doubt = max(doubt, DOUBT_AFTER_EMPTY_CELL)
        then_s, before = time_s[k], y[k]
        if doubt < FORGOTTEN:
            rates[k] = v
        if doubt < FORGOTTEN**2:  # Left to decay, it would reach the slow subnormal numbers.
            doubt = 0.0
    last[0], last[1], last[2], last[3] = then_s, before, v, doubt


@kernel("void(f8[:], f8[:], f8, f8[::1], f8[::1], f8[::1])")
def _integrate(
    time_s: Array, y: Array, max_step_s: float, last: Array, z: Array, gaps: Array
) -> None:
    then_s, before, total, count = last
    for k in range(len(y)):
        step_s = time_s[k] - then_s
        if math.isnan(step_s):
            before = math.nan
        elif step_s > 0:
            if step_s > max_step_s or math.isnan(before):
                count += 1
            else:
                total += step_s * before
            then_s, before = time_s[k], y[k]
        z[k], gaps[k] = total, count
    last[0], last[1], last[2], last[3] = then_s, before, total, count
