"""Find the adversary's gain that goes with the expert's.

For a fixed L the conditions of optimality are linear in the weights, and the weights give a new
L. Repeating that is Newton's method on equations quadratic in L. Near the least gamma it may need
several starts, and there may be several roots.
"""

from collections.abc import Callable

import numpy as np

from rt_core.arrays import Array, positive_definite
from rt_core.cost.norm import GainNorm
from rt_core.cost.question import Family
from rt_core.cost.riccati import Game, Lyapunov

LONGEST_STEP = 0.5  # Of `gamma L`, as a share of the expert's gain.

# From the loop, R, L and any value P, the weights Q and R that meet the conditions.
Weights = Callable[[Lyapunov, Array, Array, Array | None], tuple[Array, Array]]


def settle(
    game: Game, K: Array, R: Array, L: Array, weights_for: Weights, precision: float, passes: int
) -> tuple[Array, Array, Array]:
    """Q, R and L after Newton's method from L, whether or not it reached a root."""
    P, effort = None, np.sqrt(np.vdot(K, R @ K) / game.gamma2)
    for count in range(passes):
        loop = game.loop(K, L)
        Q, new_R = weights_for(loop, R, L, P)
        if not (len(L) or game.step_s):
            break
        R = new_R if positive_definite(new_R) else R
        P = loop.value(game.load(Q, new_R, K, L))
        curvature = game.gamma2 * np.eye(len(L)) - game.step_s * game.D.T @ P @ game.D
        step = np.linalg.solve(curvature, game.D.T @ P @ loop.advance - game.gamma2 * L)
        size = np.linalg.norm(step) / effort
        # A discrete game's conditions are weighed rightly only once P is known.
        if not size < np.inf or (size <= precision and (count or not game.step_s)):
            break
        L = L + step * (LONGEST_STEP / max(size, LONGEST_STEP))
    return Q, new_R, L


def starts(game: Game, K: Array, R: Array, count: int) -> list[Array]:
    """Gains L, always the same ones, of an adversary about as strong as the expert."""
    random, loop, effort = np.random.default_rng(0), game.loop(K), np.vdot(K, R @ K)
    found = []
    for index in range(count):
        Q = np.diag(random.lognormal(sigma=1.5, size=len(game.A)))
        L = game.D.T @ loop.value(Q * (effort / Q.trace() * random.uniform() ** 3) + K.T @ R @ K)
        L = L * random.normal(loc=1.0, scale=index % 3, size=L.shape)
        size = random.uniform(0.3, 1.2) * np.sqrt(effort / game.gamma2)
        found.append(L * (size / (np.linalg.norm(L) or np.inf)))
    return found


def diagonal_weights(game: Game, K: Array, family: Family, norm: GainNorm) -> Weights:
    """For `settle`: the least-squares diagonal weights, of either sign."""
    n, free = family.n, family.free

    def weights_for(loop: Lyapunov, R: Array, L: Array, P: Array | None) -> tuple[Array, Array]:
        J, miss = game.linearise_diagonal(loop, np.zeros((n, n)), R, K, L, P)
        J, diagonal = (
            np.vstack([norm.metric @ J, family.trace_rows]),
            np.append([0] * n, np.diag(R)),
        )
        miss = np.append(norm.metric @ miss, family.trace_rows @ diagonal - 1)
        lengths = np.linalg.norm(J[:, free], axis=0)
        lengths = np.maximum(lengths, 1e-9 * lengths.max())
        diagonal[free] -= np.linalg.lstsq(J[:, free] / lengths, miss, rcond=None)[0] / lengths
        return family.weights(diagonal)

    return weights_for
