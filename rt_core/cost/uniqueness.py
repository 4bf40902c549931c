"""How many costs give the same gain: the paper's non-uniqueness theorem, counted."""

import numpy as np

from rt_core.arrays import Array
from rt_core.cost.question import Family
from rt_core.cost.riccati import Game, Linearised

LEAST_RESOLUTION = 1e-7
ROUNDING = 1e-11  # A slope of this share of the largest is zero.


def full_family_dimension(
    game: Game, K: Array, linearised: Linearised, family: Family, error: float
) -> int:
    """The dimension of the set of full costs with one gain, apart from their scale.

    A change of cost that moves the gain by less than the relative `error` counts as free.
    """
    (m, n), p = K.shape, family.n
    resolution = max(error, LEAST_RESOLUTION)
    if not np.array_equal(np.hstack(game.outputs), np.eye(n, n + m)):
        slopes = linearised.J[:, np.triu(family.free_entries()) > 0]
        scale = family.trace_weights is not None
        return max(slopes.shape[1] - visible_part(slopes, p * (p + 1) // 2, error)[1] - scale, 0)
    # B'P = R K leaves P free on the null space of B'. R need only make R K B symmetric, which
    # leaves it one entry for each pair of equal eigenvalues of K B, less one for the scale.
    free = (n - m) * (n - m + 1) // 2 if n > m else 0
    if family.trace_weights is not None:
        values = np.linalg.eigvals(K @ game.B)
        equal = np.abs(values[:, None] - values) <= resolution * np.abs(values)
        free += int(np.triu(equal).sum()) - 1
    return free


def visible_part(slopes: Array, states: int, error: float) -> tuple[Array, int, Array]:
    """`slopes` less the mixes of columns that cancel to within `error`; its rank; its inverse.

    The first `states` columns are those of Q.
    """
    lengths = np.linalg.norm(slopes, axis=0)
    seen = lengths > ROUNDING * lengths[:states].max() * (np.arange(len(lengths)) < states)
    scale = seen / np.where(seen, lengths, 1.0)
    U, values, Vt = np.linalg.svd(slopes * scale, full_matrices=False)
    rank = int((values > max(error, LEAST_RESOLUTION)).sum())
    U, values, Vt = U[:, :rank], values[:rank], Vt[:rank]
    return (U * values) @ Vt * (lengths * seen), rank, (Vt * scale).T / values @ U.T
