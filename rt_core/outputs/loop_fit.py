"""The plant and the expert's gain at one order, and how well they explain the expert."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt_core.arrays import Array
from rt_core.estimation.uncertainty import COVERAGE
from rt_core.outputs.gain_fit import GainFit
from rt_core.outputs.plant_fit import PlantFit, instrumented, linear_part
from rt_core.outputs.realisation import Realisation

MAX_ORDER = 12
# Most of what a wrong observer does passes for another gain. With wrong models, delays, dead zones
# and friction, the gain was seldom off by over 12 times what was left over. A flaw that is clearly
# there gets the larger factor.
MISMATCH_FACTOR, CLEAR_FACTOR = 12.0, 40.0
CLEAR_MISMATCH = 3.0  # Times the scatter of what is left over.


@dataclass(frozen=True)
class LoopFit:
    """A plant and a gain, with the jackknife's variants of both."""

    fit: PlantFit
    gain: GainFit
    plants: list[Realisation]
    gains: Array  # (folds, m, n)
    excitation: float
    chance: float  # The size of the law's residual that noise alone would leave.

    @classmethod
    def of(cls, first: PlantFit) -> "LoopFit":
        """From a plant with the least prediction error. Raises LinAlgError if it is degenerate."""
        data, fit = first.data, instrumented(first)
        gain, plants = GainFit(data, fit.plant), fit.variants()
        own, refits = gain.scatter(), [GainFit(data, plant) for plant in plants]
        residuals = np.array([refit.residual for refit in refits]) - gain.residual
        gains = np.array([refit.K for refit in refits]) + own.K
        chance = np.hypot(np.linalg.norm(residuals), np.linalg.norm(own.residual))
        return cls(fit, gain, plants, gains, fit.excitation(), float(chance))

    @cached_property
    def linear(self) -> Realisation | None:
        """The plant apart from its nonlinear terms; None if it shows none."""
        return linear_part(self.fit)

    @property
    def order(self) -> int:
        """How many states the plant has."""
        return len(self.fit.plant.A)

    @property
    def unexplained(self) -> float:
        """The share of the expert's answer to the probing that no gain explains, beyond chance."""
        excess = np.sqrt(max(0.0, (self.gain.residual**2).sum() - self.chance**2))
        # The errors of a plant that does not fit pass for noise in the law, so they count too.
        return float(max(excess, self.fit.miss if self.fit.misfit else 0.0))

    @property
    def mismatched(self) -> bool:
        """Whether that share is clearly more than noise."""
        return self.unexplained > CLEAR_MISMATCH * self.chance

    @property
    def hidden(self) -> float:
        """The gain's relative error that the unexplained share may hide."""
        return (CLEAR_FACTOR if self.mismatched else MISMATCH_FACTOR) * self.unexplained

    @property
    def error(self) -> float:
        """A rough bound on the gain's relative error, by which to compare orders."""
        scatter = np.linalg.norm(self.gains - self.gain.K) / (np.linalg.norm(self.gain.K) or 1.0)
        error = float(COVERAGE * scatter + MISMATCH_FACTOR * self.unexplained)
        return error if np.isfinite(error) else np.inf
