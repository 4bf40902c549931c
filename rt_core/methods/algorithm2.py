"""The paper's data-driven Algorithm 2, one function a step.

Matrices are flattened by rows throughout. The paper's `vec` is too, but its Kronecker identity is
the one for columns, so the regressors here are written from equations (21) and (22) themselves.
Both least-squares problems are factored once: an iteration costs the same for any amount of data.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lstsq

from rt_core.arrays import Array
from rt_core.causes.iterations import RANK
from rt_core.errors import Unsettled
from rt_core.game import Iterate, Saddle
from rt_core.integrals.quadratic import Blocks

RANK_TOLERANCE = 1e-9  # On singular values, with the columns at unit length.


@cache
def _triangle(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat positions of the upper triangle, and for each entry its place among those."""
    rows, columns = np.triu_indices(n)
    place = np.zeros((n, n), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows * n + columns, place


def pack(matrix: Array) -> Array:
    """The paper's P^: the upper triangle by rows, so that `x'Px = x^ . P^`."""
    return matrix.take(_triangle(len(matrix))[0])


def unpack(packed: Array, n: int) -> Array:
    """The inverse of `pack`."""
    return packed[_triangle(n)[1]]


def state_products(data: Blocks) -> Array:
    """The integrals (rows, n, n) of x x'."""
    n = data.I_xu.shape[2]
    return data.I_xx[:, _triangle(n)[1]] / (2 - np.eye(n))


def solve_rows(regressors: Array, targets: Array, condition: str) -> Array:
    """Least squares. Raises Unsettled, naming the `condition`, without full column rank."""
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    solution, _, rank, _ = lstsq(
        regressors / lengths, targets, RANK_TOLERANCE, check_finite=False, lapack_driver="gelsy"
    )
    if rank < len(lengths):
        raise Unsettled(RANK(condition=condition, rank=rank, size=len(lengths)))
    return (solution.T / lengths).T


def factor_policy_correction(expert: Blocks, expert_gain: Array, R: Array, gamma2: float) -> Array:
    """The solution (31) as a matrix: from the packed load of (21) to [P^, K, L].

    The expert's input is held, so `u - e = -K_T x` is true at ticks only. Between them the
    probing that (21) needs is `e(t) = u + K_T x(t)`: the hold correction.
    """
    rows = len(expert.d_xx)
    I_xe = expert.I_xu + expert_gain @ state_products(expert)
    regressors = np.hstack(
        [
            expert.d_xx,
            -2 * (R @ I_xe).reshape(rows, -1),
            -2 * gamma2 * expert.I_xd.reshape(rows, -1),
        ]
    )
    return solve_rows(regressors, -expert.I_xx, "the expert's data for the policy correction")


def factor_weight_construction(learner: Blocks) -> Array:
    """The solution (35) as a matrix: from [P^, R K, gamma^2 L] to the data's part of Q^."""
    rows = len(learner.d_xx)
    targets = np.hstack(
        [-learner.d_xx, 2 * learner.I_xu.reshape(rows, -1), 2 * learner.I_xd.reshape(rows, -1)]
    )
    return solve_rows(learner.I_xx, targets, "the learner's data for the weight construction")


def correct_policy(operator: Array, load: Array, m: int) -> Saddle:
    """Step 2: P^i, K^(i+1) and L^(i+1), from `load = Q + K_T' R K_T + gamma^2 L'L`."""
    n, pairs = len(load), operator.shape[1]
    unknowns = operator @ pack(load)
    gains = unknowns[pairs:].reshape(-1, n)
    return Saddle(unpack(unknowns[:pairs], n), gains[:m], gains[m:])


def construct_weight(operator: Array, saddle: Saddle, R: Array, gamma2: float) -> Array:
    """Step 3: Q^(i+1)."""
    P, K, L = saddle
    RK, gamma2_L = R @ K, gamma2 * L
    known = np.concatenate([pack(P), RK.ravel(), gamma2_L.ravel()])
    return unpack(operator @ known + pack(K.T @ RK - L.T @ gamma2_L), len(P))


class Algorithm2:
    """The iteration from Q0 on fixed data. Raises Unsettled if a rank condition fails."""

    def __init__(
        self,
        expert: Blocks,
        learner: Blocks,
        expert_gain: Array,
        Q0: Array,
        R: Array,
        gamma: float | None,
    ) -> None:
        self._R, self._gamma2 = R, (gamma or 1.0) ** 2
        self._policy = factor_policy_correction(expert, expert_gain, R, self._gamma2)
        self._weight = factor_weight_construction(learner)
        self._effort = expert_gain.T @ R @ expert_gain
        self._Q, self._L = Q0, Q0[:0]  # L starts with no rows, which adds nothing to the load.

    def step(self) -> Iterate:
        """Steps 2 and 3, once. The caller applies a stop rule (step 4)."""
        load = self._Q + self._effort + self._gamma2 * self._L.T @ self._L
        saddle = correct_policy(self._policy, load, len(self._R))
        self._Q, self._L = construct_weight(self._weight, saddle, self._R, self._gamma2), saddle.L
        return Iterate(*saddle, self._Q)


def algorithm2(*data: Any) -> Iterator[Iterate]:
    """The iterates of `Algorithm2(*data)`, without end."""
    return iter(Algorithm2(*data).step, None)
