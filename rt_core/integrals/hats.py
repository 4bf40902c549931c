"""Compiled: sum the ring's rows under triangular weights, and add the sums to Gram matrices.

`rt_core.integrals.first_order` owns the arrays and explains them.
"""

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel
from rt_core.integrals.steps import ACCELERATION, LAW, ONE, PAST, SIGN, VALID

# Entries of each fold's `tallies`.
ROWS, WEIGHT_SQUARES, SLOPE_SQUARES, ONES, LAW_ONES = range(5)


@kernel("void(f8[:, ::1], i8, i8, i8, f8[:, ::1])")
def weigh(ring: Array, valid: int, first: int, steps: int, weights: Array) -> None:
    """`weights[0]`: a hat over the steps from `first`, which also ramps to 0 at an invalid step."""
    height, at = 0.0, first
    for k in range(steps):
        weights[0, k] = height = (height + 1.0) * ring[at, valid]
        at = at + 1 if at + 1 < len(ring) else 0
    height = 0.0
    for k in range(steps - 1, -1, -1):
        weights[0, k] = height = min(height + 1.0, weights[0, k])


@kernel("void(i8, f8[:, ::1])")
def _round_off(steps: int, weights: Array) -> None:
    """Smooth the hat, and put its fall over each step in `weights[1]`.

    By parts, the weighted sum of a rate's changes is that of the rate under the falls, and over a
    step the mean rate is the position's change. A hat with corners would rest on three positions.
    """
    top, before = (steps - 1) / 2, 0.0
    for k in range(steps):
        share = min(weights[0, k], weights[0, k + 1]) / top if k + 1 < steps else 0.0
        after = top * share * share * (3 - 2 * share)
        weights[0, k], weights[1, k] = (before + after) / 2, before - after
        before = after


@kernel("void(f8[::1], f8[::1])")
def _add_outer(row: Array, packed: Array) -> None:
    """Add to the lower triangle of a Gram matrix, packed by rows."""
    at = np.uint64(0)
    for i in range(np.uint64(len(row))):
        value = row[i]
        if value != 0:
            for j in range(i + np.uint64(1)):
                packed[at + j] += value * row[j]
        at += i + np.uint64(1)


@kernel("void(f8[:, ::1], i8[::1], i8, i8, f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[::1])")
def _integrate(
    ring: Array,
    starts: Array,
    first: int,
    steps: int,
    weights: Array,
    sums: Array,
    gram: Array,
    law_grams: Array,
    tallies: Array,
) -> None:
    """Integrate `steps` rows from row `first`, and add the result to one fold's Grams."""
    weigh(ring, starts[VALID], first, steps, weights)
    if starts[SIGN] > starts[ACCELERATION]:
        _round_off(steps, weights)
    law, end = np.uint64(starts[LAW]), np.uint64(starts[VALID])
    accelerations = np.uint64(starts[ACCELERATION]), np.uint64(starts[SIGN])
    smooth, other = sums[0], sums[1]
    sums[:] = 0.0
    previous = squares = slopes = 0.0
    at = np.uint64(first)
    for k in range(steps):
        weight = weights[0, k]
        squares += weight**2
        slopes += (weight - previous) ** 2
        previous = weight
        if weight > 0:
            for i in range(end):
                smooth[i] += weight * ring[at, i]
            signed = weight if k % 2 else -weight
            for i in range(law, end):
                other[i] += signed * ring[at, i]
            for i in range(*accelerations):
                other[i] += weights[1, k] * ring[at, i]
        at = at + np.uint64(1) if at + np.uint64(1) < len(ring) else np.uint64(0)
    if squares > 0:
        for i in range(*accelerations):
            smooth[i] = other[i]
        for i in range(starts[PAST], starts[LAW]):
            smooth[i] = smooth[starts[ONE]] * ring[first, i]
        _add_outer(smooth[:law], gram)
        _add_outer(smooth[law:end], law_grams[0])
        _add_outer(other[law:end], law_grams[1])
        tallies[ROWS] += 1
        tallies[WEIGHT_SQUARES] += squares
        tallies[SLOPE_SQUARES] += slopes + previous**2
        tallies[ONES] += smooth[starts[ONE]] ** 2
        tallies[LAW_ONES] += smooth[starts[VALID] - 1] ** 2


@kernel(
    "void(f8[:, ::1], i8[::1], i8, i8, i8[::1], i8[::1], i8[::1], f8[:, ::1], f8[:, ::1],"
    " f8[:, :, ::1], f8[:, :, :, ::1], f8[:, :, ::1])"
)
def close_intervals(
    ring: Array,
    starts: Array,
    first_end: int,
    intervals: int,
    half_ticks: Array,
    slots: Array,
    lengths: Array,
    weights: Array,
    sums: Array,
    grams: Array,
    law_grams: Array,
    tallies: Array,
) -> None:
    """Grow the newest fold by `intervals`, and add the hats that end with each, of every width.

    An interval is `half_ticks[0]` steps, and the first ends before step `first_end`. A hat goes to
    the fold that holds its middle.
    """
    for end in range(first_end, first_end + intervals * half_ticks[0], half_ticks[0]):
        lengths[-1] += half_ticks[0]
        for width in range(len(half_ticks)):
            half = half_ticks[width]
            if end % half or end < 2 * half:
                break  # Each width is a multiple of the last.
            fold, age = len(lengths) - 1, half - lengths[-1]
            while age >= 0 and fold > 0:
                fold -= 1
                age -= lengths[fold]
            steps, at = 2 * half - 1, (width, slots[fold])
            first = (end - steps) % len(ring)
            _integrate(
                ring, starts, first, steps, weights, sums, grams[at], law_grams[at], tallies[at]
            )
