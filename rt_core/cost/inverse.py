"""Find a cost whose optimal gain is the expert's: the conditions of the paper's Theorem 1.

Given the expert's gain, equation (16) makes P linear in (Q, R), and `B'P = R K` is then a set of
linear conditions on two positive definite matrices: the convex step of `rt_core.cost.logdet`. The
adversary's term is quadratic in P, and `rt_core.cost.adversary` settles it. If the conditions
cannot be met, the same step, linearised at the gain found, walks to the nearest gain that has a
cost.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array, positive_definite
from rt_core.cost import adversary, logdet
from rt_core.cost.norm import GainNorm
from rt_core.cost.question import Family
from rt_core.cost.riccati import Game, Linearised, Lyapunov
from rt_core.game import Saddle

STARTS = 12
FIRST_PASSES, MOST_PASSES = 6, 20  # Of Newton's method on L: from zero, and from other starts.
MAX_NEAREST_PASSES = 10
# As shares of the tolerance: the slack of the convex step, and a distance not worth reducing.
SLACK_SHARE = 0.002
NEAR_SHARE = 0.05
LEAST_SLACK = 1e-7
FAR = 0.3  # A search that ends so far from the expert may be stuck, and starts again at the prior.
ROOT_SHARE = 0.03  # And the step of L at which a root is reached.
PRIOR_SHARE = 0.05
VALUE_SHARE = 3.0  # Caps the prior of a weight that adds to the value without moving the gain.
LEAST_NEED = 1e-3  # An expert that spends the least effort that stabilises needs no Q at all.


class Cost(NamedTuple):
    """Weights, their saddle point on the model, and its distance from the expert's gain."""

    Q: Array
    R: Array
    saddle: Saddle
    distance: float
    settled: bool  # The search ended at a minimum of the distance, not on a failure.


def convex_problem(
    linearised: Linearised, miss: Array, family: Family, norm: GainNorm, tolerance: float
) -> logdet.Problem:
    """The conditions under which the linearised gain moves by `miss` (m, n)."""
    n, m, count = family.n, len(family.R0), miss.size
    J, b = linearised.J, miss.ravel() + linearised.shift
    if family.trace_weights is None:
        b = b - J[:, n:, n:].reshape(count, -1) @ family.R0.ravel()
    J = np.tensordot(norm.metric, J * family.free_entries(), 1)
    b, soft = norm.metric @ b, np.ones(count)
    if family.trace_weights is not None:
        trace = np.diag(np.concatenate([np.zeros(n), family.trace_weights]))
        J, b, soft = np.concatenate([J, trace[None]]), np.append(b, m), np.append(soft, 0.0)
    prior = np.zeros((n + m, n + m))
    Q0 = np.eye(n) if family.Q0 is None else family.Q0
    prior[:n, :n] = np.diag(np.diag(Q0)) if family.diagonal else Q0
    prior[n:, n:] = family.R0
    slack = max(SLACK_SHARE * tolerance, LEAST_SLACK)
    return logdet.Problem(J, b, soft, np.linalg.inv(prior), slack)


def convex_step(
    linearised: Linearised, miss: Array, family: Family, norm: GainNorm, tolerance: float
) -> tuple[Array, Array, bool]:
    """The Q and R that solve the `convex_problem`, and whether its minimum was reached."""
    X, solved = logdet.solve(convex_problem(linearised, miss, family, norm, tolerance))
    X, n = X * family.free_entries(), family.n
    if family.trace_weights is None:
        return X[:n, :n], family.R0, solved
    X /= family.trace_rows @ np.diag(X)
    return X[:n, :n], X[n:, n:], solved


def find_cost(
    game: Game, expert_gain: Array, family: Family, norm: GainNorm, tolerance: float
) -> Cost | None:
    """The member of `family` whose gain is nearest the expert's; None if none has a saddle.

    The expert's gain must stabilise the plant.
    """
    search = _Search(game, expert_gain, family, norm, tolerance)
    L = np.zeros_like(game.D.T)
    cost = search.nearest(search.at_expert(L, FIRST_PASSES))
    if cost is not None and cost.distance > FAR:
        return nearest_of(cost, search.nearest(search.cost(search.Q0, family.R0, expert_gain, L)))
    return cost


def search_widely(
    game: Game, expert_gain: Array, family: Family, norm: GainNorm, tolerance: float
) -> Cost | None:
    """As `find_cost`, from many gains of the adversary. Slow, but copes near the least gamma."""
    search = _Search(game, expert_gain, family, norm, tolerance)
    best = nearest_of(*diagonal_roots(game, expert_gain, family, norm))
    random = np.random.default_rng(0)
    for L in () if family.diagonal else adversary.starts(game, expert_gain, family.R0, STARTS):
        if search.near(best):
            break
        spread = np.sqrt(random.lognormal(-1.0, 1.5, family.n))
        prior = replace(search.family, Q0=search.Q0 * np.outer(spread, spread))
        best = nearest_of(best, replace(search, family=prior).at_expert(L, MOST_PASSES))
    return search.nearest(best)


def diagonal_roots(game: Game, expert_gain: Array, family: Family, norm: GainNorm) -> list[Cost]:
    """The diagonal costs that Newton's method reaches from several gains of the adversary."""
    K, roots = expert_gain, []
    seen: list[Array] = []
    weights_for = adversary.diagonal_weights(game, K, family, norm)
    for start in adversary.starts(game, K, family.R0, 2 * STARTS):
        try:
            Q, R, L = adversary.settle(game, K, family.R0, start, weights_for, 1e-7, MOST_PASSES)
        except np.linalg.LinAlgError:
            continue
        known = any(np.linalg.norm(L - other) <= 1e-4 * np.linalg.norm(L) for other in seen)
        if known or not (positive_definite(R) and game.loop(K, L).stable):
            continue
        seen.append(L)
        # Noise can take a faint weight below zero.
        Q = np.diag(np.maximum(np.diag(Q), 1e-9 * np.abs(Q).max()))
        if saddle := game.saddle(Q, R, K, L):
            roots.append(Cost(Q, R, saddle, norm(saddle.K - K), True))
    return roots


def nearest_of(*costs: Cost | None) -> Cost | None:
    """The cost whose gain is nearest the expert's."""
    return min(filter(None, costs), key=lambda cost: cost.distance, default=None)


@dataclass
class _Search:
    game: Game
    expert_gain: Array
    family: Family
    norm: GainNorm
    tolerance: float
    solved: bool = False  # Whether the last convex step reached its minimum.

    def __post_init__(self) -> None:
        self.Q0 = self._suitable_weight() if self.family.Q0 is None else self.family.Q0
        self.family = replace(self.family, Q0=self.Q0)

    def near(self, cost: Cost | None) -> bool:
        """Whether a cost's distance is not worth reducing."""
        return cost is not None and cost.distance <= NEAR_SHARE * self.tolerance

    def at_expert(self, L: Array, passes: int) -> Cost | None:
        """Solve the conditions with the loop closed by the expert's gain, starting from L."""
        K = self.expert_gain
        weights_for, precision = partial(self._solve, K), ROOT_SHARE * self.tolerance
        Q, R, L = adversary.settle(self.game, K, self.family.R0, L, weights_for, precision, passes)
        # Where the adversary would win against this cost, look among smaller ones.
        for share in (1.0, 0.5, 0.1, 1e-2, 1e-4):
            if cost := self.cost(share * Q, R, K, L):
                return cost
        return None

    def nearest(self, cost: Cost | None) -> Cost | None:
        """Take Gauss-Newton steps while they help."""
        for _ in range(MAX_NEAREST_PASSES):
            if cost is None or self.near(cost):
                break
            before, cost = cost.distance, self._closer_than(cost)
            if cost.distance > 0.99 * before:
                break
        return cost

    def _closer_than(self, cost: Cost) -> Cost:
        """One step, shortened until it helps; `cost` itself if it never does."""
        P, K, L = cost.saddle
        Q, R = self._solve(K, self.game.loop(K, L), self.game.input_weight(cost.Q, cost.R), L, P)
        for share in (1.0, 0.5, 0.2, 0.05):
            trial = self.cost(cost.Q + share * (Q - cost.Q), cost.R + share * (R - cost.R), K, L)
            if trial is not None and trial.distance < cost.distance:
                return trial
        return cost._replace(settled=self.solved)

    def _suitable_weight(self) -> Array:
        """The diagonal Q whose entries each move the gain a share of the way that it must go."""
        n, R, K = self.family.n, self.family.R0, self.expert_gain
        loop, L = self.game.loop(K), np.zeros_like(self.game.D.T)
        slopes, needed = self.game.linearise_diagonal(loop, np.zeros((n, n)), R, K, L, None)
        moves = np.array([self.norm(slope) for slope in slopes.T[:n]])
        W, (C, E) = loop.gramian(np.eye(len(K.T))), self.game.outputs
        values = np.diag(C @ W @ C.T + E @ K @ W @ K.T @ E.T) / np.vdot(W, K.T @ R @ K)
        per_unit = np.maximum(moves / max(self.norm(needed), LEAST_NEED), values / VALUE_SHARE)
        return np.diag(PRIOR_SHARE / per_unit / np.sqrt(len(W)))

    def _solve(
        self, K: Array, loop: Lyapunov, R: Array, L: Array, P: Array | None
    ) -> tuple[Array, Array]:
        linearised, miss = self.game.linearise(loop, R, K, L, P), self.expert_gain - K
        Q, R, self.solved = convex_step(linearised, miss, self.family, self.norm, self.tolerance)
        return Q, R

    def cost(self, Q: Array, R: Array, K: Array, L: Array) -> Cost | None:
        """Weights with their saddle point, sought from K and L; None if they have none."""
        saddle = self.game.saddle(Q, R, K, L) if positive_definite(R) else None
        if saddle is None:
            return None
        return Cost(Q, R, saddle, self.norm(saddle.K - self.expert_gain), self.solved)
