"""Give a fitted plant a state that people can read: its outputs, then their time derivatives."""

from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.causes.bounds import FRICTION, MISFIT
from rt_core.estimation.dynamics import Model
from rt_core.estimation.excitation import Excitation
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.estimation.uncertainty import COVERAGE, Suspect, Uncertainty
from rt_core.game import discretise
from rt_core.outputs.data import Data
from rt_core.outputs.loop_fit import LoopFit
from rt_core.outputs.plant_fit import PlantFit
from rt_core.outputs.realisation import Realisation
from rt_core.signals import RigInfo
from rt_core.systems.bilinear import undo_bilinear

# A lower derivative is preferred while it adds this share of what the most telling one would.
LEAST_NOVELTY = 0.2
NONLINEAR_FACTOR = 2.0  # Signs and cubes of measured signals show only part of a nonlinearity.


class Coordinates(NamedTuple):
    """The state is the outputs and then, for each entry of `parents`, the rate of that state."""

    rig: RigInfo
    parents: tuple[int, ...]

    @classmethod
    def suiting(cls, fit: PlantFit, rig: RigInfo) -> "Coordinates":
        """The lowest derivatives that move independently of each other."""
        A, rows = _continuous(fit.plant)[0], list(fit.plant.C)
        ends, parents = list(range(rig.n)), []
        while len(rows) < len(A):
            rates = np.array([rows[end] @ A for end in ends])
            rest = np.linalg.qr(np.transpose(rows), mode="complete")[0][:, len(rows) :]
            novelty = np.linalg.norm(rates @ rest, axis=1) / np.linalg.norm(rates, axis=1)
            at = int(np.argmax(novelty >= LEAST_NOVELTY * novelty.max()))
            parents.append(ends.pop(at))
            ends.append(len(rows))
            rows.append(rates[at])
        return cls(rig, tuple(parents))

    @property
    def names(self) -> list[str]:
        """Of the states, with a prime for each derivative."""
        names = list(self.rig.state_names)
        for parent in self.parents:
            names.append(f"{names[parent]}'")
        return names

    def model(
        self, fit: PlantFit, variants: list[Realisation], linear: Realisation | None
    ) -> Model:
        """The continuous plant in the user's units, with the scatter of its `variants`.

        `linear` is the fit that allows for nonlinear terms, if there are any.
        """
        data, period_s = fit.data, self.rig.period_s
        theta = self._theta(fit.plant, data)
        spread = np.array([self._theta(variant, data) for variant in variants]) - theta
        bias = 0 * theta if linear is None else self._theta(linear, data) - theta
        return Model(
            theta=theta,
            uncertainty=Uncertainty(spread, {FRICTION: Suspect(NONLINEAR_FACTOR * bias)}),
            excitation=Excitation(fit.excitation(), self.rig.state_names),
            rms=np.append(self._rms(fit), data.input_rms),
            watched_s=data.count * period_s,
            slow_s=np.pi / 2 * period_s / data.rates[-1],
        )

    def gain(self, loop: LoopFit) -> ExpertGain:
        """The expert's gain, allowing for what an observer that is not quite right could hide."""
        data = loop.fit.data

        def converted(K: Array, plant: Realisation) -> Array:
            return data.input_rms[:, None] * K @ np.linalg.inv(self._transform(plant, data))

        K = converted(loop.gain.K, loop.fit.plant)
        spread = np.array(list(map(converted, loop.gains, loop.plants))) - K
        # In no known direction: each entry may be off by that share.
        hidden = loop.hidden * np.diag(K.ravel()).reshape(-1, *K.shape)
        if not loop.mismatched:
            spread, hidden = np.concatenate([spread, hidden / COVERAGE]), 0 * hidden
        return ExpertGain(
            K=K,
            offset=np.zeros(len(K)),
            uncertainty=Uncertainty(spread, {MISFIT: Suspect(hidden)}),
            excitation=Excitation(loop.excitation, self.rig.state_names),
            state_rms=self._rms(loop.fit),
        )

    def realisation(self, A: Array, B: Array, data: Data) -> Realisation:
        """A continuous plant in these coordinates, as one to fit to `data`."""
        F, G = discretise(A, B * data.input_rms, self.rig.period_s)
        identity = np.eye(len(A))
        return Realisation(F - identity, G, identity[: self.rig.n] / data.output_rms[:, None])

    def _transform(self, plant: Realisation, data: Data) -> Array:
        A, rows = _continuous(plant)[0], list(data.output_rms[:, None] * plant.C)
        for parent in self.parents:
            rows.append(rows[parent] @ A / self.rig.period_s)
        return np.array(rows)

    def _theta(self, plant: Realisation, data: Data) -> Array:
        (A, B), T = _continuous(plant), self._transform(plant, data)
        theta = T @ np.hstack([A @ np.linalg.inv(T), B / data.input_rms]) / self.rig.period_s
        theta[list(self.parents), : len(A)] = np.eye(len(A))[self.rig.n :]  # Less the rounding.
        return theta

    def _rms(self, fit: PlantFit) -> Array:
        x = fit.data.reconstruct(fit.plant, fit.data.probed).x
        return np.linalg.norm(x @ self._transform(fit.plant, fit.data).T, axis=0)


def _continuous(plant: Realisation) -> list[Array]:
    """A and B, per tick, of the plant whose held inputs give this one."""
    n = len(plant.A)
    bilinear = np.linalg.solve(np.eye(n) + plant.A / 2, np.hstack([plant.A, plant.B]))
    return np.split(undo_bilinear(bilinear[:, :n] / 2)[0] @ bilinear, [n], axis=1)
