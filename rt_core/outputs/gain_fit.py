"""Regress the expert's law on the state of a fitted plant.

An observer that is built on the plant's own model, and is fed the whole input, has the true state
plus filtered noise. Then `u - e = -K x + N r`, plus a combination of the plant's residuals.
Whatever else the probing explains of `u - e` is a sign that the expert is not of that kind.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from rt_core.arrays import Array
from rt_core.estimation.uncertainty import jackknife
from rt_core.integrals.folds import FOLDS
from rt_core.outputs.data import Data
from rt_core.outputs.realisation import Realisation, Reconstruction, whitener
from rt_core.outputs.record import Signals

SETTLED = 1 - 1e-5  # A lag whose step response has come this far has forgotten its start.


class GainFit:
    """The law that the probing leaves least to explain of."""

    def __init__(self, data: Data, plant: Realisation) -> None:
        self._data, self._plant = data, plant
        terms, noise = self._terms(data.whole)
        self._noise_model = np.linalg.lstsq(noise, terms, rcond=None)[0]
        terms = terms - noise @ self._noise_model
        explained = data.whole.instruments.T @ terms
        self._regressors, feedback = np.split(explained, [-plant.B.shape[1]], axis=1)
        self._slopes = np.linalg.lstsq(self._regressors, feedback, rcond=None)[0]
        # What a reference asks for directly says nothing of the gain.
        asked = orth(self._regressors[:, len(plant.A) :] @ self._slopes[len(plant.A) :])
        self._size = max(float(np.linalg.norm(feedback - asked @ (asked.T @ feedback))), 1e-300)
        self.K = -self._slopes[: len(plant.A)].T  # (m, n)
        self.residual = (feedback - self._regressors @ self._slopes) / self._size
        # The share of the input that nothing recorded explains, not even the noise.
        left = terms @ np.vstack([-self._slopes, np.eye(len(self.K))])
        self.foreign = float(np.linalg.norm(left)) / self._size

    def scatter(self) -> "Scatter":
        """What noise in the law itself does, with the plant taken as known."""
        n, m = self._plant.B.shape
        terms, noise = self._terms(self._data.folds)
        instruments = self._data.folds.instruments
        regressors, feedback = np.split(terms - noise @ self._noise_model, [-m], axis=1)
        unexplained = (
            feedback - regressors @ self._slopes - instruments @ self.residual * self._size
        )
        basis = np.linalg.svd(self._regressors, full_matrices=False)
        moving = 1e-10 * basis.S[0] < basis.S  # A reference may stand still.
        onto, directions = basis.U[:, moving], basis.Vh[moving].T / basis.S[moving]
        by_fold = instruments.reshape(FOLDS, -1, len(onto)).swapaxes(1, 2)
        normal = onto.T @ by_fold @ (regressors @ directions).reshape(FOLDS, -1, onto.shape[1])
        moments = by_fold @ unexplained.reshape(FOLDS, -1, m)
        spread = jackknife(normal, onto.T @ moments)[1] @ directions.T
        return Scatter(-spread[:, :, :n], (moments - onto @ onto.T @ moments) / self._size)

    def rest(self) -> tuple[Array, Array]:
        """The outputs and the input at which the unprobed expert holds the plant still."""
        level, (n, m), p = self._data.level, self._plant.B.shape, len(self._plant.C)
        lags = max(int((level.steps[0, 1:] > SETTLED).sum()), n + 1)
        # The mean row, then rows at rest with one output or one input at 1.
        at_rest = np.eye(p + m)[:, None].repeat(lags + 1, axis=1)
        y = np.vstack([level.y[:, : lags + 1], at_rest[..., :p]])
        u = np.vstack([level.u[:, : lags + 1], at_rest[..., p:]])
        feedback = np.vstack([level.feedback - level.reference @ self._slopes[n:], u[1:, 0]])
        rates = self._data.rates[:lags]
        state = Reconstruction(self._plant, rates, whitener(rates), y, u)
        misses = np.hstack([state.leftover, state.error, feedback + state.x @ self.K.T])
        point = np.linalg.lstsq(misses[1:].T, misses[0], rcond=None)[0]
        return point[:p], point[p:]

    def _terms(self, signals: Signals) -> tuple[Array, Array]:
        state = self._data.reconstruct(self._plant, signals)
        terms = np.hstack([state.x, signals.reference, signals.feedback])
        return terms, np.hstack([state.leftover, state.error])


class Scatter(NamedTuple):
    """Deviations, one for each fold, as in `Uncertainty.spread`."""

    K: Array
    residual: Array
