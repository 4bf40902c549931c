"""A verdict as a value, and the one on a cost that explains the expert."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rt_core.arrays import Array, plain, positive_definite
from rt_core.causes import iterations
from rt_core.causes import verdicts as why
from rt_core.causes.cause import Cause, joined
from rt_core.cost.attenuation import attenuation, least_gamma
from rt_core.cost.frame import Frame, Solution
from rt_core.cost.inverse import Cost, diagonal_roots
from rt_core.cost.question import Question
from rt_core.cost.uniqueness import full_family_dimension
from rt_core.errors import Unsettled
from rt_core.estimation.dynamics import Model
from rt_core.result import Status
from rt_core.systems.design import DesignModel
from rt_core.verdict.assessment import Estimate
from rt_core.verdict.fit import Evidence, Fit, knows_adversary
from rt_core.verdict.weights import Bounds, rounding_error, weight_bounds

SAME_GAIN = 1e-6
SEPARATE = 1.001


class Freedom(NamedTuple):
    """What a gain leaves open about its cost, as the result's fields of these names."""

    family_dimension: int | None = None
    unique: bool | None = None
    Q_bounds: Any = None
    R_bounds: Any = None


UNKNOWN = Freedom()


@dataclass(frozen=True)
class Verdict:
    """A status and its reason, with the cost that it is about, if there is one."""

    status: Status
    reason: Cause
    final: bool = False  # More data would not change it.
    solution: Solution | None = None
    has_gain: bool = True  # False where the solution's gain is not for the learner's plant.
    fit: Fit | None = None
    error: Estimate | None = None  # Of a cost whose class is not ruled out.
    freedom: Freedom = UNKNOWN
    levels: tuple[float | None, float | None] = None, None  # See `attenuation_levels`.
    warnings: tuple[Cause, ...] = ()

    @property
    def error_estimate(self) -> float | None:
        """The bound on the error of the solution; just its distance, until that is judged."""
        if self.error is not None:
            return self.error.size
        return self.fit.error if self.fit else self.solution.distance if self.solution else None

    def about(self, fit: Fit | None) -> "Verdict":
        """The same, showing this cost."""
        if fit is None:
            return self
        freedom = UNKNOWN
        if not fit.family.diagonal:
            K, linearised = fit.cost.saddle.K, fit.slopes.linearised
            free = full_family_dimension(fit.game, K, linearised, fit.family, fit.bound.size)
            freedom = Freedom(free, free == 0)
        return replace(self, solution=fit.solution, fit=fit, freedom=freedom)

    def withheld(self, reason: Cause) -> "Verdict":
        """`undetermined` after all."""
        return replace(self, status="undetermined", reason=reason, final=False)


def accept(fit: Fit, solution: Solution, error: Estimate) -> Verdict:
    """The verdict on a cost, shown as `solution`, whose gain is within `error` of the expert's."""
    verdict = Verdict("undetermined", error.advice).about(fit)
    if fit.family.diagonal:
        freedom, warnings = _bound_weights(fit)
        verdict = replace(verdict, freedom=freedom, warnings=warnings)
    return conclude(verdict, solution, error, fit.evidence.plant)


def conclude(
    verdict: Verdict, solution: Solution, error: Estimate, plant: Model | DesignModel
) -> Verdict:
    """`converged` if `solution`, which is on `plant`, is definite and `error` is small enough."""
    assert verdict.fit is not None
    question, given = verdict.fit.question, isinstance(verdict.fit.evidence.plant, DesignModel)
    verdict = replace(verdict, solution=solution, error=error)
    if not error.size <= question.tolerance:
        return verdict.withheld(too_large(error, question.tolerance))
    values = [solution.P] if question.weighted is None else []  # Outputs need not show every mode.
    if not all(map(positive_definite, (solution.Q, solution.R, *values))):
        return verdict.withheld(why.SINGULAR_COST)
    within = why.CONVERGED_ON_DESIGN if given else why.CONVERGED
    reason = within(error=error.size, tolerance=question.tolerance)
    levels = attenuation_levels(question, solution, plant)
    return replace(verdict, status="converged", reason=reason, final=True, levels=levels)


def judge_iterate(question: Question, evidence: Evidence, solution: Solution) -> Verdict:
    """Hold a cost that a method found by itself against the model. Raises Unsettled."""
    assert isinstance(evidence.plant, Model)
    if not positive_definite(solution.Q):
        raise Unsettled(iterations.INDEFINITE)
    frame = Frame.of(evidence.plant, question.gamma)
    K, Q, R = frame.gain(evidence.K), frame.state_weight(solution.Q), frame.input_weight(solution.R)
    game = frame.game(evidence.plant)
    if (saddle := game.saddle(Q, R, K, solution.L * frame.state)) is None:
        raise Unsettled(iterations.NO_SADDLE)
    norm, family = frame.norm(K, game, R), question.family(frame, game.B)
    distance = max(norm(saddle.K - K), norm(frame.gain(solution.K) - K))
    fit = Fit(question, evidence, frame, game, family, norm, Cost(Q, R, saddle, distance, False))
    advice = fit.bound.advice
    if fit.bound.size <= question.tolerance:  # The data would do for another method.
        advice = iterations.MISSES(distance=distance)
    elif distance > question.tolerance:
        advice = iterations.OR_DIRECT(advice=advice)
    return accept(fit, solution._replace(distance=distance), Estimate(fit.error, advice))


def too_large(error: Estimate, tolerance: float) -> Cause:
    """The reason for `undetermined`."""
    return why.TOO_LARGE(error=error.size, tolerance=tolerance, advice=error.advice)


def attenuation_levels(
    question: Question, solution: Solution, plant: Model | DesignModel
) -> tuple[float | None, float | None]:
    """The L2 gain that the solution's K holds on `plant`, and the least that any gain could.

    Neither is given with a discount: gamma then limits a gain that the real loop need not hold.
    """
    if question.gamma is None or question.discount_rate or not knows_adversary(plant):
        return None, None
    m, n = solution.K.shape
    game = question.frame(np.ones(n), np.ones(m)).game(plant)
    game = replace(game, weighted=question.outputs(n, m))  # In the user's units too.
    (A, B, D, Q, R), K0 = game.standard(solution.Q, solution.R)
    level = attenuation(A, B, D, solution.K - K0, Q, R, question.discrete)
    if not np.isfinite(level):
        return None, None
    return level, least_gamma(A, B, D, Q, R, level, question.discrete)


def diagonal_of(fit: Fit) -> Array:
    """The diagonal of diag(Q, R), in the user's units."""
    return np.append(np.diag(fit.solution.Q), np.diag(fit.solution.R))


def typed_weights(fit: Fit) -> Cause:
    """The weights that were found, as a designer would type them."""
    Q, R = np.split(diagonal_of(fit), [fit.family.n])
    parts = {"Q": Q} | ({} if fit.family.trace_weights is None else {"R": R})
    digits = {name: [f"{value:.3g}" for value in values] for name, values in parts.items()}
    return joined(" and ", [why.WEIGHTS(name=name, values=digits[name]) for name in digits])


def _bound_weights(fit: Fit) -> tuple[Freedom, tuple[Cause, ...]]:
    """The bounds on a diagonal cost, with warnings of what else gives its gain."""
    low, high, free = bounds = weight_bounds(fit)
    rivals = [] if free else _rivals(fit, bounds)
    for other in map(weight_bounds, rivals):
        low, high = np.minimum(low, other.low), np.maximum(high, other.high)
    n, pairs = fit.family.n, plain(np.column_stack([low, high]))
    freedom = Freedom(free, not (free or rivals), pairs[:n], pairs[n:])
    if free and fit.family.trace_weights is not None:
        given = replace(fit, family=replace(fit.family, R0=fit.cost.R, trace_weights=None))
        if weight_bounds(given).free_directions < free:
            return freedom, (why.SEPARATE_SCALES,)
    return freedom, tuple(why.RIVAL(weights=typed_weights(rival)) for rival in rivals)


def _rivals(fit: Fit, bounds: Bounds) -> list[Fit]:
    """Other costs, outside `bounds`, that give the expert's gain as well as `fit` does."""
    if not fit.game.D.size:
        return []  # Without an adversary the conditions are linear.
    allowed, found = fit.error + rounding_error(fit) + SAME_GAIN, []
    for cost in diagonal_roots(fit.game, fit.frame.gain(fit.evidence.K), fit.family, fit.norm):
        weights = diagonal_of(rival := replace(fit, cost=cost))
        outside = (weights * SEPARATE < bounds.low) | (weights > SEPARATE * bounds.high)
        # A weight that was raised to keep it positive is no evidence of another root.
        outside &= np.abs(weights - diagonal_of(fit)) > 1e-6 * weights.max()
        if cost.distance <= allowed and outside.any():
            found.append(rival)
    return found
