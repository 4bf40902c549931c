"""Choose the law that applies a gain, and say whether it may drive the learner's plant."""

from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import handover as why
from rt_core.causes.cause import Cause
from rt_core.cost.frame import Frame
from rt_core.cost.question import Question
from rt_core.errors import Unsettled
from rt_core.estimation.dynamics import Model
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import FAILURES, Estimates, cause_of
from rt_core.law import Law, Plant
from rt_core.sensing.angles import wrapped
from rt_core.settings import Settings
from rt_core.systems.sampled_loop import mechanism
from rt_core.verdict.agreement import DESIGN_SLACK, ESTIMATE_SLACK, disagreement
from rt_core.verdict.gate import check_loop
from rt_core.verdict.verdict import Verdict

ROUGH_SCATTER = 0.1  # A model with more relative scatter settles nothing.
UNCHECKED = why.UNSEEN, why.UNCONFIRMED
UNDECIDED = *UNCHECKED, why.DOUBTFUL, why.NOT_THE_DESIGN  # More data may yet let the law pass.


class Handover(NamedTuple):
    """A law, and why it may not be deployed; or else the learner's plant, on which it passed."""

    law: Law
    refusal: Cause | None
    plant: Plant | None = None


def hand_over(estimates: Estimates, verdict: Verdict, data: Data, fresh: Data | None) -> Handover:
    """Gate the verdict's gain. Raises Unsettled if the learner's plant is not the model's."""
    assert verdict.solution is not None
    settings, K = data.settings, verdict.solution.K
    witnesses, refusal = _witnesses(estimates, data, fresh)
    model = witnesses[-1][0] if witnesses else estimates.model
    drift = estimates.drift(model, fresh or data) if model else None
    x0, u0 = _operating_point(estimates, verdict.status == "converged", model, drift)
    laws = estimates.laws(K, x0, u0)
    if estimates.require().left_unstable(Question.of(settings), K):
        refusal = why.DISCOUNTED
    if refusal or not (model and witnesses):
        return Handover(laws[0][1], refusal or why.UNSEEN)
    refusals = []
    for control, law in laws:
        gates = (check_loop(each, control, settings.sensing, lag) for each, lag in witnesses)
        if (refusal := next(filter(None, gates), None)) is None:
            A, B, _ = model.matrices
            x = x0 if drift is None else np.linalg.solve(B @ K - A, drift + B @ (u0 + K @ x0))
            plant = _plant(model, x, u0 - K @ (x - x0), settings)
            return Handover(law, _outside_envelope(x, settings), plant)
        refusals.append(refusal)
    doubtful = why.DOUBTFUL in refusals or _rough(model)
    return Handover(laws[0][1], why.DOUBTFUL if doubtful else refusals[0])


def _witnesses(
    estimates: Estimates, data: Data, fresh: Data | None
) -> tuple[list[tuple[Model, int]], Cause | None]:
    """The models of the learner's plant, each with its commands' lag; or why there is none.

    Where the verdict's model does not rest on the learner's live samples, those must confirm it.
    """
    settings, model = data.settings, estimates.model
    found = [(model, data.command_lag.ticks)] if model and data.learner in model.agents else []
    if not (fresh or settings.design or settings.sensing.outputs):
        return found, None
    try:
        own = estimates.learner_model(fresh or data)
    except FAILURES as failure:
        return [], why.UNCONFIRMED(cause=cause_of(failure))
    if settings.design is not None:
        design = settings.design.at_step(None)
        if design and (apart := disagreement(own, design.A, design.B)) > DESIGN_SLACK:
            return [], why.NOT_THE_DESIGN(apart=apart)
    elif model and (apart := disagreement(own, *model.matrices[:2])) > ESTIMATE_SLACK:
        raise Unsettled((why.NOT_THE_STORED if fresh else why.NOT_THE_EXPERTS)(apart=apart))
    return [*found, (own, (fresh or data).command_lag.ticks)], None


def _operating_point(
    estimates: Estimates, converged: bool, model: Model | None, drift: Array | None
) -> tuple[Array, Array]:
    """x0 and u0 of `u = u0 - K (x - x0)`: the expert's, or else the learner's own.

    Unless `learner.trim` states it, or integrators find it, u0 is the input that holds x0.
    """
    settings, sensing = estimates.settings, estimates.settings.sensing
    stated = {"reference", "trim"} & settings.document.get("learner", {}).keys()
    imitates = converged and not (stated or settings.transfer or sensing.integrals)
    if imitates and (point := estimates.expert_point()):
        return point
    x0 = np.zeros(len(estimates.state_names))
    x0[: sensing.rig.n] = [0.0 if kind else sensing.reference[at] for kind, at, _ in sensing.seen]
    if model is None or drift is None or "trim" in stated or sensing.integrals:
        return x0, settings.safety.trim
    (A, B, _), rms = model.matrices, model.rms[: len(x0)]
    return x0, -np.linalg.lstsq(B / rms[:, None], (A @ x0 + drift) / rms, rcond=None)[0]


def _outside_envelope(x: Array, settings: Settings) -> Cause | None:
    safety, names = settings.safety, settings.sensing.measured.state_names
    for rest, (kind, at, _) in zip(x, settings.sensing.seen, strict=False):
        reference, limit = safety.reference[at], safety.envelope[at]
        if not kind and abs(wrapped(rest - reference, safety.turns[at])) > limit:
            return why.RESTS_OUTSIDE(name=names[at], rest=rest, limit=limit, reference=reference)
    return None


def _plant(model: Model, x: Array, u: Array, settings: Settings) -> Plant:
    """As the servo's watch takes it, at rest at x and u."""
    A, B, C = mechanism(model.theta, model.rms, settings.sensing)
    p, n = settings.sensing.rig.n, len(x)
    rms = np.append(model.rms[:p], model.rms[n:])
    return Plant(A, B, C[:p], model.delay_s, rms, np.append(x[:p], u))


def _rough(model: Model) -> bool:
    scaled, known = Frame.of(model, None).theta, len(model.rms)
    scatter = np.linalg.norm(scaled(model.uncertainty.spread[..., :known]))
    return bool(scatter > ROUGH_SCATTER * np.linalg.norm(scaled(model.theta[:, :known])))
