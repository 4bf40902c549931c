"""The verdict on a model and a gain: a cost, or why there is none."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rt_core.causes import bounds
from rt_core.causes import verdicts as why
from rt_core.causes.cause import Cause, joined
from rt_core.cost.frame import UNOPPOSED_GAMMA
from rt_core.cost.question import Question
from rt_core.errors import Unstable
from rt_core.estimation.dynamics import Model
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.systems.design import DesignModel
from rt_core.verdict.fit import Evidence, Fit, fit_cost, knows_adversary
from rt_core.verdict.return_difference import Dip, surest_dip
from rt_core.verdict.verdict import (
    Verdict,
    accept,
    attenuation_levels,
    diagonal_of,
    too_large,
    typed_weights,
)
from rt_core.verdict.weights import rounding_error

# A distance rules a class of costs out when it passes the tolerance by this many error bounds,
# and the bound is small enough for the linearisation behind it to hold.
REJECTION_BOUNDS = 3.0
LARGEST_TRUSTED_BOUND = 0.05
# A larger bound, up to the second figure, is trusted if it is only this share of the distance.
FAR_SHARE, FAR_TRUSTED_BOUND = 0.25, 0.15
# So does a return difference below DEEP_DIP that stays below 1 by this many of its bounds.
DEEP_DIP, DIP_BOUNDS = 0.5, 1.5
NEAREST_SHARE = 0.05
MATERIAL_RATIO = 1.1  # Between a weight of the continuous cost and that of the discrete one.


def judge(question: Question, evidence: Evidence) -> Verdict:
    """Solve for the cost, and say whether it explains the expert. Raises Unstable."""
    try:
        fit = fit_cost(question, evidence)
    except Unstable:
        if (other := _other_kind(question, evidence, None)) is None:
            raise
        return _name_other_kind(question, other)
    if fit is None or _rules_out(fit):
        nearest = fit and _nearest(fit)
        return _explain_miss(question, evidence, fit, nearest).about(nearest)
    error, tolerance = fit.bound._replace(size=fit.error), question.tolerance
    if fit.cost.distance > max(fit.bound.size, tolerance / 2):
        if error.size > tolerance and (other := _other_kind(question, evidence, fit)):
            return _name_other_kind(question, other).about(fit)
        advice = error.advice if isinstance(evidence.gain, ExpertGain) else bounds.FEW_DIGITS
        error = error._replace(advice=bounds.CLOSE_CALL(distance=fit.cost.distance, advice=advice))
    verdict = accept(fit, fit.solution, error)
    if question.diagonal and not question.kind_stated and error.size <= LARGEST_TRUSTED_BOUND:
        return replace(verdict, warnings=verdict.warnings + _compare_kinds(fit, verdict))
    return verdict


def _margin(fit: Fit) -> float:
    # A regressed gain is judged as it ran. One that is only quoted may have lost digits.
    quoted = 0.0 if isinstance(fit.evidence.gain, ExpertGain) else rounding_error(fit)
    return fit.question.tolerance + REJECTION_BOUNDS * fit.bound.size + quoted


def _rules_out(fit: Fit) -> bool:
    largest = np.clip(FAR_SHARE * fit.cost.distance, LARGEST_TRUSTED_BOUND, FAR_TRUSTED_BOUND)
    trusted = fit.cost.settled and bool(fit.bound.size <= largest)
    return (trusted and fit.cost.distance > _margin(fit)) or bool(_dip(fit))


def _dip(fit: Fit) -> Dip | None:
    """A clear breach of Kalman's inequality, which needs the plant at one frequency only."""
    question, plant, gain = fit.question, fit.evidence.plant, fit.evidence.gain
    if question.discrete or question.discount_rate or question.crossed(len(fit.cost.R)):
        return None  # The inequality does not hold for those costs.
    if not (isinstance(plant, Model) and isinstance(gain, ExpertGain)):
        return None
    far = fit.cost.distance > max(question.tolerance, fit.bound.size / 2)
    if not far or fit.gain_bound.size > FAR_TRUSTED_BOUND:
        return None
    dip = surest_dip(plant, gain, DIP_BOUNDS)
    return dip if dip.size < DEEP_DIP and dip.size + DIP_BOUNDS * dip.bound < 1 else None


def _nearest(fit: Fit) -> Fit:
    """People read "nearest" in their own units, where that shows the miss at all."""
    plain = fit_cost(fit.question, fit.evidence, plain=True)
    shows = plain and plain.cost.distance > fit.question.tolerance + plain.bound.size
    return plain if plain and shows else fit


def _explain_miss(
    question: Question, evidence: Evidence, fit: Fit | None, nearest: Fit | None
) -> Verdict:
    """Tell an expert that no cost explains from one that the user's choices exclude."""
    if other := _other_kind(question, evidence, fit):
        return _name_other_kind(question, other)
    for wide, choices in _widen(question, len(evidence.K)):
        widest = fit_cost(wide, evidence) if choices else fit
        if widest is None:
            given = isinstance(evidence.plant, DesignModel)
            reason = why.NO_SADDLE_ON_DESIGN if given else why.NO_SADDLE_ON_MODEL
            return Verdict("undetermined", reason)
        if fit is None and question.gamma is not None and not knows_adversary(evidence.plant):
            return Verdict("undetermined", why.WEAK_ADVERSARY)
        if fit is None or nearest is None or not _rules_out(widest):
            return _name_choices(widest, choices)
        if choices and (other := _other_kind(wide, evidence, widest)):
            both = joined(" and also ", [_key(other.question), choices[0]])
            return _name_choices(other, [both, *choices[1:]])
    assert fit and nearest
    # The verdict may be sure before the nearest gain is.
    final = nearest.bound.size <= max(question.tolerance, NEAREST_SHARE * nearest.cost.distance)
    levels = attenuation_levels(question, nearest.solution, evidence.plant)
    return Verdict("not_optimal", _refusal(fit, nearest), final, levels=levels)


def _widen(question: Question, m: int) -> Iterator[tuple[Question, list[Cause]]]:
    """The question with none of the user's restrictions, and how to lift each.

    Weights on the state do not include those with a cross term, so then there are two.
    """
    applies = {
        why.LIFT_DIAGONAL: question.diagonal,
        why.LIFT_R: question.R is not None and m > 1,
        why.LIFT_GAMMA: question.gamma is not None,
    }
    choices = list(filter(applies.get, applies))
    R, gamma = question.R if m == 1 else None, question.gamma and UNOPPOSED_GAMMA
    wide = replace(question, R=R, gamma=gamma, diagonal=False)
    if question.weighted is None or question.crossed(m):
        yield wide, choices
    if question.weighted is not None:
        lift = why.LIFT_OUTPUTS if question.measured else why.LIFT_WEIGHTED
        yield replace(wide, weighted=None, Q0=None), [*choices, lift]


def _name_choices(widest: Fit, choices: list[Cause]) -> Verdict:
    if widest.bound.size > widest.question.tolerance:
        return Verdict("undetermined", too_large(widest.bound, widest.question.tolerance))
    return _suggest(widest, why.OTHER_FORM(keys=joined(", or ", choices)))


def _name_other_kind(question: Question, other: Fit) -> Verdict:
    kinds = {"asked": _kind(question), "other": _kind(other.question)}
    return _suggest(other, why.OTHER_KIND(**kinds, key=_key(other.question)))


def _suggest(other: Fit, reason: Cause) -> Verdict:
    sure = other.error <= other.question.tolerance
    return Verdict("undetermined", reason(does="does" if sure else "may"), sure)


def _refusal(fit: Fit, nearest: Fit) -> Cause:
    given, dip = isinstance(fit.evidence.plant, DesignModel), _dip(fit)
    rests_on = [why.IF_DESIGNERS if given else why.IF_LINEAR, *fit.evidence.assumptions]
    rests_on += [why.IF_CONTINUOUS] * (fit.question.period_s is None)
    hidden = fit.cost.distance > 2 * nearest.cost.distance
    return why.NOT_OPTIMAL(
        distance=nearest.cost.distance,
        bound=nearest.bound.size,
        unitless=why.UNITLESS(distance=fit.cost.distance) if hidden else "",
        dip=why.DIP(**dip._asdict()) if dip else "",
        kind=_kind(fit.question),
        cross=why.THIS_CROSS if fit.question.crossed(len(fit.cost.R)) else why.NO_CROSS,
        discount="this" if fit.question.discount_rate else "no",
        assumptions=joined(", and on ", rests_on),
    )


def _fit_other_kind(question: Question, evidence: Evidence) -> Fit | None:
    if question.period_s is not None:
        with suppress(Unstable):
            return fit_cost(replace(question, discrete=not question.discrete), evidence)
    return None


def _other_kind(question: Question, evidence: Evidence, fit: Fit | None) -> Fit | None:
    """The discrete cost for a continuous one, or the reverse, if it fits where `fit` fails."""
    other = _fit_other_kind(question, evidence)
    if other is None or other.cost.distance > _margin(other):
        return None
    if fit is None:
        return other if other.bound.size <= LARGEST_TRUSTED_BOUND else None
    return other if other.cost.distance < fit.cost.distance / 2 else None


def _compare_kinds(fit: Fit, verdict: Verdict) -> tuple[Cause, ...]:
    """Warn if the other kind of cost fits too, with weights well outside the verdict's bounds."""
    other = _fit_other_kind(fit.question, fit.evidence)
    if other is None or other.cost.distance > max(fit.error, fit.question.tolerance / 100):
        return ()
    low, high = np.array(verdict.freedom.Q_bounds + verdict.freedom.R_bounds, dtype=float).T
    weights = diagonal_of(other)
    if not ((weights * MATERIAL_RATIO < low) | (weights > MATERIAL_RATIO * high)).any():
        return ()
    kind, key = _kind(other.question), _key(other.question)
    return (why.OTHER_KIND_TOO(other=kind, weights=typed_weights(other), key=key),)


def _kind(question: Question) -> Cause:
    return why.DISCRETE(step_s=question.step_s) if question.discrete else why.CONTINUOUS


def _key(question: Question) -> Cause:
    key = why.SET_KIND(kind="discrete" if question.discrete else "continuous")
    rate = question.discount_rate
    if rate and question.discrete:
        return why.SET_DISCOUNT(key=key, factor=math.exp(-rate * question.step_s))
    return why.SET_DISCOUNT_RATE(key=key, rate=rate) if rate else key
