"""A result's gains as they run: on its model, with their filters, the delay and the hold."""

import numpy as np

from bridge.records.stored_law import StoredLaw
from rt_core.arrays import Array
from rt_core.cost.question import Question
from rt_core.result import Result
from rt_core.settings import Settings
from rt_core.systems.design import DesignModel
from rt_core.systems.sampled_loop import SampledLoop, as_run, mechanism

GAINS = LEARNED, EXPERT, INITIAL = "learned gain", "expert's gain", "initial gain (learner.K)"


def keeps_margins(settings: Settings) -> bool:
    """Whether the cost asked for has Kalman's margins: it has no discount and no cross term."""
    question = Question.of(settings)
    return not (question.discount_rate or question.crossed(settings.sensing.rig.m))


def model_at(result: Result, step_s: float | None) -> DesignModel | None:
    """The model that the cost was found on, at that step, or continuous for None."""
    A, B = result.A, result.B
    if A is None or B is None or not (np.isfinite(A).all() and np.isfinite(B).all()):
        return None
    return DesignModel(A, B, np.zeros((len(A), 0)), result.model_dt).at_step(step_s)


def closed_loops(settings: Settings, result: Result) -> dict[str, SampledLoop]:
    """The loop of each gain that is known, by its name in `GAINS`; none without a model."""
    model, sensing, laws = model_at(result, None), settings.sensing, {}
    if model is None:
        return {}
    if sensing.outputs and result.law is not None and result.C is not None:
        A, B = model.A, model.B
        C: Array = sensing.derivation(sensing.seen).M.T @ result.C
        laws[LEARNED] = StoredLaw.read(result.law).law
    elif not sensing.outputs and (n := len(model.A)) == sensing.rig.n:
        A, B, C = mechanism(np.hstack([model.A, model.B]), np.ones(n), sensing)
        lags_s = {at: 1 / cutoff for at, _, cutoff in sensing.rates if cutoff}
        for name, K in zip(GAINS, (result.K, result.expert_gain, settings.K), strict=True):
            if K is not None and K.shape[1] == n and np.isfinite(K).all():
                laws[name] = as_run(K, sensing, lags_s)
    period_s, delay_s = sensing.rig.period_s, max(result.delay_s or 0.0, 0.0)
    loops = {name: SampledLoop(A, B, C, law, period_s, delay_s) for name, law in laws.items()}
    return {name: loop for name, loop in loops.items() if np.isfinite(loop.poles()).all()}


def unstable(settings: Settings, result: Result) -> bool:
    """Whether the learned gain is known to be unstable on the result's own model."""
    loop = closed_loops(settings, result).get(LEARNED)
    return loop is not None and loop.radius() >= 1
