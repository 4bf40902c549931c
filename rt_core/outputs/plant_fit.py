"""Fit a plant of a given order, together with a model of its noise.

The search minimises the error of predicting the outputs one tick ahead. Feedback carries noise to
the input, which biases that fit wherever the noise model falls short. So the last steps instead
leave the probing nothing to explain of the errors, as the method of instrumental variables does.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.estimation.uncertainty import jackknife
from rt_core.integrals.folds import FOLDS
from rt_core.outputs.data import Data
from rt_core.outputs.realisation import Realisation, triangular
from rt_core.outputs.subspace import guesses

MAX_STEPS = 30
# On clean data, the noise model can predict a wrong plant's smooth errors away, which leaves the
# search nothing to go by. So it is also started as if the outputs had this much white noise.
BLUR = 0.02
CHANCE_PER_ENTRY = 10.0  # Each further parameter must add this much to `likelihood_ratio`.
COLOURED = 1.5  # A noise model that shrinks the errors this much has found more than white noise.


class PlantFit:
    """A plant on the data, with the noise model that suits it best."""

    def __init__(self, data: Data, plant: Realisation) -> None:
        self.data, self.plant = data, plant
        self.state = state = data.reconstruct(plant, data.whole)
        count = state.leftover.shape[1]
        basis, triangle = np.linalg.qr(np.hstack([state.leftover, state.error]))
        self._past, self._past_triangle = basis[:, :count], triangle[:count, :count]
        self._noise_model = np.linalg.solve(self._past_triangle, triangle[:count, count:])
        self._scale = np.linalg.inv(triangle[count:, count:])
        self._innovation = basis[:, count:]  # Uncorrelated, with unit variance.
        # The geometric mean of the innovations' RMS.
        self.size = float(np.exp(np.log(np.abs(np.diag(triangle)[count:])).mean()))
        if not np.isfinite(self.size):
            raise np.linalg.LinAlgError

    @property
    def explained(self) -> float:
        """What the probing explains of the innovations; chi-squared on the true plant."""
        return self.data.count * float(
            ((self.data.whole.instruments.T @ self._innovation) ** 2).sum()
        )

    @property
    def misfit(self) -> float:
        """How far `explained` is above what chance gives, as a multiple of that; else 0."""
        _, B, C = self.plant
        freedom = max(len(self.data.probed.y) * len(C) - B.size - C.size, 1)
        chance = 1.5 * freedom + 5 * np.sqrt(2 * freedom)
        return float(max(0.0, self.explained / chance - 1))

    @property
    def miss(self) -> float:
        """What the probing explains of the errors before the noise model, as a share of the RMS."""
        explained = self.data.whole.instruments.T @ self.state.error
        return float(np.linalg.norm(explained) / np.sqrt(len(self.plant.C)))

    @property
    def colour(self) -> float:
        """By what factor the noise model shrinks the errors; about 1 for white sensor noise."""
        plain = np.abs(np.diag(triangular(self.state.error)))
        return float(np.exp(np.log(plain).mean()) / self.size)

    def linearised(self, instrumented: bool) -> "Linearised":
        """The regression of the innovations on changes of the plant."""
        slopes = self._scale.T @ self.state.slopes(self._noise_model)
        absorbed = np.tensordot(self._past.T, slopes, 1)  # By a change of the noise model.
        slopes, residual = slopes - np.tensordot(self._past, absorbed, 1), self._innovation
        if instrumented:
            onto = self.data.whole.instruments.T
            slopes, residual = np.tensordot(onto, slopes, 1), onto @ residual
        A, B, C = self.plant
        speed = np.linalg.norm(A, 2)
        units = np.repeat([speed, speed, 1.0], [A.size, B.size, C.size])
        effects, values, changes = np.linalg.svd(
            slopes.reshape(residual.size, -1) * units, full_matrices=False
        )
        count = B.size + C.size  # The other directions are changes of coordinates.
        if len(values) < count:
            raise np.linalg.LinAlgError
        directions = units[:, None] * changes[:count].T / np.maximum(values[:count], 1e-300)
        effects = effects[:, :count]
        return Linearised(
            directions, effects, values[:count], effects.T @ residual.ravel(), absorbed
        )

    def excitation(self) -> float:
        """1 if the probing shows the least visible change of the plant to a tenth of its size."""
        return float(0.1 * np.sqrt(self.data.count) * self.linearised(True).strengths[-1])

    def variants(self) -> list[Realisation]:
        """The plant with each of the jackknife's deviations, which a misfit enlarges."""
        data, (directions, effects, _, _, absorbed) = self.data, self.linearised(True)
        state, count = data.reconstruct(self.plant, data.folds), directions.shape[1]
        past = state.leftover @ np.linalg.inv(self._past_triangle)
        slopes = self._scale.T @ state.slopes(self._noise_model) - np.tensordot(past, absorbed, 1)
        fitted = data.folds.instruments @ effects.reshape(len(data.probed.y), -1)
        fitted = fitted.reshape(FOLDS, -1, count).swapaxes(1, 2)
        normal = fitted @ (slopes @ directions).reshape(FOLDS, -1, count)
        right = fitted @ (state.innovation(self._noise_model) @ self._scale).reshape(FOLDS, -1, 1)
        deviations = jackknife(normal, right)[1][:, 0] @ directions.T * np.sqrt(1 + self.misfit)
        return [self.plant.moved(deviation) for deviation in deviations]


class Linearised(NamedTuple):
    """Changes of a plant that have orthonormal effects on its innovations."""

    directions: Array  # (entries, count)
    effects: Array  # (rows p, count)
    strengths: Array  # (count,) the effect of a change of unit size, falling
    step: Array  # (count,) how far along each the innovations say to go
    absorbed: Array  # What the noise model takes up of each entry's effect.


def fit_plant(data: Data, order: int) -> PlantFit | None:
    """The best of the fits from the most promising first guesses, if there are any."""
    candidates, fits = guesses(data, order), []
    for blurred in (data, data.blurred(BLUR)):
        starts = []
        for guess in candidates:
            with suppress(np.linalg.LinAlgError):
                starts.append(PlantFit(blurred, guess))
        with suppress(np.linalg.LinAlgError, ValueError):
            fit = descend(blurred, min(starts, key=lambda start: start.size).plant)
            fits.append(fit if blurred is data else descend(data, fit.plant))
            if not fits[-1].misfit and fits[-1].colour < COLOURED:
                break
    return min(fits, key=lambda fit: fit.size, default=None)


def descend(data: Data, plant: Realisation) -> PlantFit:
    """Levenberg-Marquardt steps on the prediction error."""
    for _ in range(MAX_STEPS):
        fit = PlantFit(data, _normalised(data, plant))
        directions, _, strengths, step, _ = fit.linearised(False)
        if step @ step < 0.5 / data.count:
            break
        for damping in (0.0, *np.geomspace(strengths[-1], strengths[0], 6)):
            plant = fit.plant.moved(directions @ (step / (1 + (damping / strengths) ** 2)))
            if PlantFit(data, plant).size < fit.size:
                break
        else:
            break
    return fit


def instrumented(fit: PlantFit) -> PlantFit:
    """The fit nearby whose innovations the probing explains least."""
    for _ in range(2):
        directions, _, _, step, _ = fit.linearised(True)
        trial = PlantFit(fit.data, fit.plant.moved(directions @ step))
        if trial.explained >= fit.explained:
            break
        fit = trial
    return fit


def linear_part(fit: PlantFit) -> Realisation | None:
    """The plant apart from friction, dead zones and large angles, if the data shows any.

    They push in step with the motion, so they bias a fit however long the record is.
    """
    data, (A, B, C) = fit.data.with_bends(), fit.plant
    terms = data.whole.u.shape[2] - B.shape[1]
    with suppress(np.linalg.LinAlgError):
        wider = descend(data, Realisation(A, np.pad(B, ((0, 0), (0, terms))), C))
        if terms and likelihood_ratio(wider, fit) > CHANCE_PER_ENTRY * len(A) * terms:
            return wider.plant._replace(B=wider.plant.B[:, :-terms])
    return None


def likelihood_ratio(better: PlantFit, worse: PlantFit) -> float:
    """Twice the log of the ratio of their likelihoods."""
    return float(2 * better.data.count * len(better.plant.C) * np.log(worse.size / better.size))


def _normalised(data: Data, plant: Realisation) -> Realisation:
    """In coordinates where the states are uncorrelated, with unit RMS."""
    triangle = triangular(data.reconstruct(plant, data.probed).x)
    return plant.transformed(np.linalg.inv(triangle.T))
