"""The second stage of the regression: one weighted fit over several first stages.

Each state's equation pools the hats of every width and agent, each weighted by the inverse of its
residual variance. Wide hats then lead under sensor noise and narrow ones under disturbances, which
comes close to generalised least squares without a model of the noise.
"""

import copy
from collections.abc import Iterable, Sequence

import numpy as np

from rt_core.arrays import Array
from rt_core.estimation.equations import Equations
from rt_core.estimation.excitation import ROUNDING, Excitation, PoorlyExcited, measure_excitation
from rt_core.estimation.instruments import Projected
from rt_core.integrals.first_order import Integrals


class Pool:
    """Several first stages, and the weight (q, parts) of each in each equation."""

    def __init__(self, parts: Sequence[Projected], equations: Equations) -> None:
        self.parts, self.equations = parts, equations
        # Right for white sensor noise, until there are residuals to go by.
        first = [part.rows / part.slope_squares for part in parts]
        self.weights = np.tile(first, (len(equations.free), 1))
        self._noise = np.zeros_like(self.weights)  # Variance of each equation's sensor.

    def only(self, agent: Integrals) -> "Pool":
        """The same weights, on one agent's data."""
        alone, own = copy.copy(self), [part.agent is agent for part in self.parts]
        alone.parts = [part for part in self.parts if part.agent is agent]
        alone.weights, alone._noise = self.weights[:, own], self._noise[:, own]
        return alone

    @property
    def rms(self) -> Array:
        """(n + m,) of the states and inputs, from each agent's narrowest hats."""
        finest = {part.agent: part for part in reversed(self.parts)}.values()
        squares = np.diag(np.sum([part.gram for part in finest], axis=0))
        signals = np.append(self.equations.columns.state, self.equations.columns.input)
        return np.sqrt(squares[signals] / sum(part.ones for part in finest))

    def shared(self, arrays: Iterable[Array]) -> Array:
        """From an array for each part, each equation's weighted sum (q, ...)."""
        return np.tensordot(self.weights, np.array(list(arrays)), 1)

    def own(self, arrays: Iterable[Array]) -> Array:
        """Likewise, from arrays whose last axis runs over the equations."""
        return np.einsum("ip,p...i->i...", self.weights, np.array(list(arrays)))

    def normal_equations(self, regressors: Array) -> tuple[Array, Array]:
        """Their matrices (q, r, r) and right sides (q, r), for `regressors` (C, r)."""
        halves = [regressors.T @ part.projected for part in self.parts]
        return (
            self.shared(half @ regressors for half in halves),
            self.own(half @ self.equations.changes for half in halves),
        )

    def reweigh(self, residuals: Array, slack: Array) -> None:
        """Set the weights from the `residuals` (C, q) of a fit.

        An equation counts as no more exact than its `slack` (C, q), or than rounding allows.
        """
        parts = self.parts
        squares, least = (
            np.abs([(part.gram @ terms * terms).sum(axis=0) for part in parts]).T
            for terms in (residuals, slack)
        )
        rounding = ROUNDING * (residuals**2).T @ np.array([part.moments for part in parts]).T
        self.weights = [part.rows for part in parts] / (squares + least + rounding)
        # Putting all of a residual down to sensor noise bounds that noise from above.
        self._noise = squares / [part.slope_squares for part in parts]
        for agent in {part.agent for part in parts}:
            same = [part.agent is agent for part in parts]
            self._noise[:, same] = self._noise[:, same].min(axis=1, keepdims=True)

    def excitation(self, delay: float) -> Excitation:
        """Of the data under the mean of the equations' weights."""
        equations, parts = self.equations, self.parts
        regressors = equations.regressors(delay)[:, : len(equations.names)]
        weights = (self.weights / self.weights.sum(axis=1, keepdims=True)).mean(axis=0)
        noise = np.zeros(len(equations.names))
        noise[np.isin(equations.mechanism, equations.free).nonzero()] = self._noise @ (
            weights * [part.chance * part.weight_squares for part in parts]
        )
        projected = np.tensordot(weights, [part.projected for part in parts], 1)
        return measure_excitation(
            regressors.T @ projected @ regressors,
            np.diag(noise),
            weights @ [part.moments for part in parts] @ regressors**2,
            equations.names,
        )

    def require_excitation(self, delay: float) -> None:
        """Raise PoorlyExcited if the data is."""
        if (excitation := self.excitation(delay)).level < 1:
            raise PoorlyExcited(excitation)
