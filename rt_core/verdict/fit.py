"""The best cost of one class for a model and a gain, with what the data leaves open about it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import verdicts as why
from rt_core.causes.cause import Cause
from rt_core.cost.frame import UNOPPOSED_GAMMA, Frame, Solution
from rt_core.cost.inverse import NEAR_SHARE, Cost, find_cost, nearest_of, search_widely
from rt_core.cost.norm import GainNorm
from rt_core.cost.question import Family, Question
from rt_core.cost.refine import refine
from rt_core.cost.riccati import Game
from rt_core.errors import Unstable
from rt_core.estimation.dynamics import Model
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.estimation.uncertainty import Uncertainty
from rt_core.systems.design import DesignModel
from rt_core.verdict.assessment import (
    ROUNDING,
    Estimate,
    Sensitivity,
    gain_error,
    model_error,
    sensitivity,
    total,
)

LARGEST_D_ERROR = 0.1
UNREACHED = 1e-6  # A state that the input moves by less than this share of another is not moved.


@dataclass(frozen=True)
class Evidence:
    """A model and a gain. Each is either estimated from data, or given and taken as exact."""

    plant: Model | DesignModel
    gain: ExpertGain | Array
    assumptions: tuple[Cause, ...] = ()  # What else a `not_optimal` would rest on.
    advice: Cause | None = None  # For a bound that is too large, in place of its own.

    @property
    def K(self) -> Array:
        """The expert's gain, in the user's units."""
        return self.gain.K if isinstance(self.gain, ExpertGain) else self.gain

    def left_unstable(self, question: Question, K: Array) -> bool:
        """Whether the optimal gain K fails to stabilise the plant, as only a discount allows."""
        plain = Frame(np.ones(len(K.T)), np.ones(len(K)), step_s=question.step_s)
        return question.discount_rate > 0 and not plain.game(self.plant).loop(K).stable


@dataclass(frozen=True)
class Fit:
    """A cost in the coordinates of `frame`, and what the data leaves open about its gain."""

    question: Question
    evidence: Evidence
    frame: Frame
    game: Game
    family: Family
    norm: GainNorm
    cost: Cost

    @cached_property
    def slopes(self) -> Sensitivity:
        """How the cost's gain depends on the weights and on the model."""
        return sensitivity(self.frame, self.game, *self.cost[:3])

    @cached_property
    def gain_bound(self) -> Estimate:
        """On the error of the expert's gain, if that is an estimate."""
        gain = self.evidence.gain
        if not isinstance(gain, ExpertGain):
            return ROUNDING._replace(size=0.0)
        return gain_error(gain.uncertainty.map(self.frame.gain), gain, self.norm)

    @cached_property
    def bound(self) -> Estimate:
        """On the error of `cost.distance`."""
        plant, parts = self.evidence.plant, [self.gain_bound, ROUNDING]
        if isinstance(plant, Model):
            parts.insert(0, model_error(self.slopes.through(plant), plant, self.norm))
        bound = total(*parts)
        # While the expert's gain is in doubt, so is everything that was computed at it.
        foremost = self.gain_bound if self.gain_bound.size > self.question.tolerance else bound
        return bound._replace(advice=self.evidence.advice or foremost.advice)

    @property
    def error(self) -> float:
        """The most by which the cost's gain on the true plant may differ from the expert's."""
        return self.cost.distance + self.bound.size

    @property
    def solution(self) -> Solution:
        """The cost in the user's units, with a given R as it was given."""
        solution, R = self.frame.solution(*self.cost[:4]), self.question.R
        return solution if R is None else solution._replace(R=R)

    @property
    def miss(self) -> Array:
        """(m n,) from the cost's gain to the expert's."""
        return (self.frame.gain(self.evidence.K) - self.cost.saddle.K).ravel()

    def uncertainties(self) -> list[Uncertainty]:
        """Those of `miss`: from the model and from the gain, where they are estimates."""
        plant, gain, found = self.evidence.plant, self.evidence.gain, []
        if isinstance(plant, Model):
            found.append(self.slopes.through(plant))
        if isinstance(gain, ExpertGain):
            scaled = gain.uncertainty.map(self.frame.gain)
            found.append(scaled.map(lambda K: -K.reshape(*K.shape[:-2], gain.K.size)))
        return found


def fit_cost(question: Question, evidence: Evidence, plain: bool = False) -> Fit | None:
    """The cost whose gain is nearest the expert's, in the user's own units if `plain`.

    None if no cost of the class has a saddle point. Raises Unstable.
    """
    plant = evidence.plant
    if isinstance(plant, DesignModel):
        frame = _design_frame(question, plant, evidence)
    else:
        frame = question.frame(*np.split(plant.rms, [len(plant.theta)]))
    game = frame.game(plant)
    K, family = frame.gain(evidence.K), question.family(frame, game.B)
    if not game.loop(K).stable:
        borrowed = why.IF_SAME_PLANT in evidence.assumptions
        raise Unstable(why.UNSTABLE_LEARNER if borrowed else why.UNSTABLE_MODEL)
    norm = GainNorm(K, frame.state, frame.input, plain=True)
    if not plain:
        norm = frame.norm(K, game, family.R0 if family.trace_weights is None else None)
    cost = find_cost(game, K, family, norm, question.tolerance)
    if not plain and _may_be_stuck(question, evidence, cost):
        cost = nearest_of(cost, search_widely(game, K, family, norm, question.tolerance))
    if cost is None:
        return None
    fit = Fit(question, evidence, frame, game, family, norm, cost)
    if family.diagonal and np.isfinite(fit.bound.size):
        return replace(fit, cost=refine(game, K, family, norm, cost, fit.bound.size))
    return fit


def knows_adversary(plant: Model | DesignModel) -> bool:
    """Whether D is known well enough for conclusions that rest on its size."""
    if isinstance(plant, DesignModel):
        return True
    scaled, first = Frame.of(plant, None).theta, len(plant.rms)
    error = plant.uncertainty.map(lambda change: scaled(change)[..., first:]).entrywise()
    size = np.linalg.norm(scaled(plant.theta)[:, first:])
    return bool(np.linalg.norm(error) <= LARGEST_D_ERROR * size)


def _may_be_stuck(question: Question, evidence: Evidence, cost: Cost | None) -> bool:
    """Whether a miss in a game may be for want of a good start."""
    if question.gamma in (None, UNOPPOSED_GAMMA) or not knows_adversary(evidence.plant):
        return False
    if cost and cost.distance <= NEAR_SHARE * question.tolerance:
        return False
    if question.crossed(len(evidence.K)):
        return True
    # With no cross term, a game's gain is also optimal without the adversary, for a larger Q.
    Q0 = question.Q0 if question.weighted is None else None
    calm = fit_cost(
        replace(question, gamma=UNOPPOSED_GAMMA, diagonal=False, weighted=None, Q0=Q0), evidence
    )
    if calm is None or not calm.cost.settled:  # Too large a gain for that search says nothing.
        return calm is None or calm.bound.size < question.tolerance
    return calm.error < (cost.distance if cost else 1.0) / 2


def _design_frame(question: Question, design: DesignModel, evidence: Evidence) -> Frame:
    """Scaled by the expert's motion or, with no data, by the loop's under a noisy input."""
    K, (m, n) = evidence.K, evidence.K.shape
    game = question.frame(np.ones(n), np.ones(m)).game(design)
    if not game.loop(K).stable:
        raise Unstable(why.UNSTABLE_DESIGN)
    if isinstance(evidence.gain, ExpertGain):
        state = evidence.gain.state_rms
    else:
        state = np.sqrt(np.abs(np.diag(game.loop(K).gramian(game.B @ game.B.T))))
        # A state that the input cannot move is scaled to ask as much of it as any other does.
        columns = np.linalg.norm(K, axis=0)
        alike = (columns * state).max() / np.maximum(columns, UNREACHED**2 * columns.max())
        alike[columns <= UNREACHED**2 * columns.max()] = state.max()
        state = np.where((state > UNREACHED * state.max()) | (alike == 0), state, alike)
        state = np.where(state > 0, state, state.max())
    inputs = np.linalg.norm(K * state, axis=1)
    inputs = np.where(inputs > UNREACHED**2 * inputs.max(), inputs, inputs.max() or 1.0)
    return question.frame(state, inputs)
