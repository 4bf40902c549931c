"""The paper's quadratic interval integrals, accumulated online in constant memory.

Each interval gives one row [d_xx, I_xx, I_xu, I_xd], as in the paper's (30) and (33). The rows are
rotated into a triangular factor, which any least-squares problem on them can use in their place.

Within a tick x is taken at the mean of its ends. With inputs held, that rule makes the change of
x'Px agree exactly with the integrals, for the bilinear image of the plant. Any other rule leaves
an inconsistency of order h^2, which the iteration's double root magnifies to order h.
"""

import math
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel
from rt_core.signals import MAX_MAGNITUDE


class Blocks(NamedTuple):
    """The columns of the data matrix. `x^` is the paper's [x1^2, 2 x1 x2, ..., xn^2]."""

    d_xx: Array  # (rows, n (n + 1) / 2) change of x^
    I_xx: Array  # (rows, n (n + 1) / 2) integral of x^
    I_xu: Array  # (rows, m, n) integral of u x'
    I_xd: Array  # (rows, z, n) integral of d x'


@kernel("void(f8[::1], f8[::1], f8[::1], f8, f8[::1], f8[::1])")
def _add_step(x: Array, u: Array, d: Array, step_s: float, last: Array, row: Array) -> None:
    n, at = len(x), 0
    pairs = n * (n + 1) // 2
    for i in range(n):
        for j in range(i, n):
            twice = 1.0 if i == j else 2.0
            row[at] += twice * (x[i] * x[j] - last[i] * last[j])
            row[pairs + at] += twice * step_s * (x[i] + last[i]) * (x[j] + last[j]) / 4
            at += 1
    at += pairs
    for i in range(len(u) + len(d)):
        held = u[i] if i < len(u) else d[i - len(u)]
        for j in range(n):
            row[at] += step_s * held * (x[j] + last[j]) / 2
            at += 1
    last[:] = x


@kernel("void(f8[::1], f8[:, ::1])")
def rotate_in(row: Array, factor: Array) -> None:
    """Givens rotations that add `row` to the upper triangular `factor`, and use it up."""
    for i in range(len(row)):
        if row[i] != 0:
            radius = math.hypot(factor[i, i], row[i])
            cos, sin = factor[i, i] / radius, row[i] / radius
            for j in range(i, len(row)):
                factor[i, j], row[j] = (
                    cos * factor[i, j] + sin * row[j],
                    cos * row[j] - sin * factor[i, j],
                )


@kernel(
    "i8(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], b1[::1], i8, i8, f8[::1], f8[::1], f8[:, ::1])"
)
def _add_steps(
    x: Array,
    u: Array,
    d: Array,
    steps_s: Array,
    follows: Array,
    interval: int,
    ticks: int,
    last: Array,
    row: Array,
    factor: Array,
) -> int:
    """Continue the open interval, which has so many `ticks`. Returns how many it then has."""
    for k in range(len(x)):
        _add_step(x[k], u[k], d[k], steps_s[k], last, row)
        ticks = ticks + 1 if follows[k] and not np.isnan(row[0]) else 0
        if ticks == interval:
            rotate_in(row, factor)
        if ticks in (0, interval):
            row[:], ticks = 0.0, 0
    return ticks


class QuadraticIntegrals:
    """One agent's data for Algorithm 2."""

    def __init__(self, n: int, m: int, z: int, interval_ticks: int) -> None:
        self._sizes, self._interval_ticks, self._ticks = (n, m, z), interval_ticks, 0
        width = n * (n + 1 + m + z)
        self.factor = np.full((width, width), 0.0)
        self._last, self._row = np.zeros(n), np.zeros(width)

    def add_rows(self, x: Array, u: Array, d: Array, steps_s: Array, follows: np.ndarray) -> None:
        """Take samples, each with the inputs held over the step before it.

        The open interval is discarded at one that is unusable, or that `follows` no other.
        """
        usable = (np.abs(np.column_stack([x, u, d, steps_s])) < MAX_MAGNITUDE).all(axis=1)
        rows = np.where(usable[:, None], x, np.nan), u, d, steps_s, follows
        sums = self._last, self._row, self.factor
        self._ticks = _add_steps(*rows, self._interval_ticks, self._ticks, *sums)

    def blocks(self) -> Blocks:
        """A copy of the data so far, compressed to a square matrix."""
        n, m, z = self._sizes
        pairs, rows = n * (n + 1) // 2, len(self.factor)
        d_xx, I_xx, I_xu, I_xd = np.split(
            self.factor.copy(), np.cumsum([pairs, pairs, m * n]), axis=1
        )
        return Blocks(d_xx, I_xx, I_xu.reshape(rows, m, n), I_xd.reshape(rows, z, n))
