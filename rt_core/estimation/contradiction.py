"""Hold a given model against an agent's data. It needs no probing."""

from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.estimation.equations import Equations
from rt_core.estimation.instruments import project
from rt_core.estimation.misfit import least_squares
from rt_core.game import discretise
from rt_core.integrals.first_order import Integrals

ROWS_PER_REGRESSOR = 4


class Witness(NamedTuple):
    """The equations of the states that need data, under the hats of one width."""

    states: list[int]  # (q,)
    signals: list[int]  # (p,) among x, u and d
    gram: Array  # (p + q, p + q) of the signals, and then of the states' changes
    given: Array  # (p, q) the given model's coefficients

    def shares(self) -> tuple[Array, Array]:
        """Of each state's change, what the given model leaves, and what least squares does."""
        p, pick = len(self.signals), np.eye(len(self.gram))
        both = np.stack([self.given, least_squares(self.gram, pick[:, :p], pick[:, p:])])
        energy = np.diag(self.gram)[p:]
        given, best = np.einsum("kii->ki", self._left(both)) / np.where(energy > 0, energy, np.inf)
        return abs(given), abs(best)

    def mixed_shares(self, factors: Array) -> Array:
        """The shares (..., q) left in independent mixes of the changes, some free of any force.

        The data's signals are taken to be `factors` (..., n + m + z) times the model's.
        """
        scaled = self.given * factors[..., None, self.states] / factors[..., self.signals, None]
        energy = self.gram[len(self.signals) :, len(self.signals) :]
        whiten = np.linalg.inv(np.linalg.cholesky(energy + 1e-9 * np.diag(np.diag(energy))))
        return np.linalg.eigvalsh(whiten @ self._left(scaled) @ whiten.T)

    def _left(self, coefficients: Array) -> Array:
        p = len(self.signals)
        half = self.gram[:, p:] - self.gram[:, :p] @ coefficients
        return half[..., p:, :] - coefficients.swapaxes(-1, -2) @ half[..., :p, :]


def witnesses(agent: Integrals, theta: Array, delay_s: float = 0.0) -> list[Witness]:
    """For the continuous `theta` = [A B D], one for each width that has enough hats."""
    rig, n = agent.rig, agent.rig.n
    named = {state: (of, 1.0) for state, of in agent.sensing.integrals if of is not None}
    equations = Equations(agent, named)
    p, free = len(equations.names), equations.free
    delay = min(delay_s / rig.period_s, equations.longest_delay)
    columns = np.hstack([equations.regressors(delay)[:, :p], equations.changes])
    F, G = discretise(theta[:, :n], theta[:, n:], agent.step_s)
    per_step = np.linalg.solve((F + np.eye(n)) / 2, np.hstack([F - np.eye(n), G]))
    signals = [*equations.mechanism, *range(n, theta.shape[1])]
    given = per_step[np.ix_(free, signals)].T * (rig.period_s / agent.step_s)
    parts = (part for part in project([agent]) if part.rows >= ROWS_PER_REGRESSOR * p)
    return [Witness(free, signals, columns.T @ part.gram @ columns, given) for part in parts]
