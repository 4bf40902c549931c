"""Carry a cost learned on the expert's plant over to a learner with other dynamics."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from rt_core.arrays import Array
from rt_core.causes import verdicts as why
from rt_core.causes.bounds import BARELY_EXPLAINS
from rt_core.cost.inverse import convex_problem
from rt_core.cost.riccati import Linearised
from rt_core.cost.uniqueness import visible_part
from rt_core.errors import Unsettled
from rt_core.estimation.dynamics import Model
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.verdict.assessment import Estimate, gain_error, model_error, sensitivity, total
from rt_core.verdict.fit import Fit
from rt_core.verdict.verdict import Verdict, attenuation_levels, conclude


def transfer(verdict: Verdict, model: Model, start: Array | None) -> Verdict:
    """Solve the game on the learner's `model`, from the stabilising gain `start`.

    The bound covers the errors of that model, and those that the cost brings with it.
    """
    fit = verdict.fit
    assert fit and isinstance(fit.evidence.gain, ExpertGain) and start is not None
    frame, (Q, R, _, distance, _), source = fit.frame, fit.cost, fit.evidence
    game = frame.game(model)
    if (saddle := game.saddle(Q, R, frame.gain(start), np.zeros_like(game.D.T))) is None:
        raise Unsettled(why.NO_SADDLE_ON_LEARNER)
    solution = frame.solution(Q, R, saddle, distance)._replace(R=fit.solution.R)
    if free := verdict.freedom.family_dimension:
        warning = why.FAMILY_TRANSFERRED(
            free=free, narrow="" if fit.family.diagonal else why.NARROW
        )
        verdict = replace(verdict, warnings=(*verdict.warnings, warning))
    verdict = replace(verdict, solution=solution, levels=(None, None))
    if verdict.error is None:
        return replace(verdict, levels=attenuation_levels(fit.question, solution, model))
    slopes = sensitivity(frame, game, Q, R, saddle)
    norm = frame.norm(saddle.K, game, R if fit.family.trace_weights is None else None)
    carry = _carry(fit, slopes.linearised)
    *from_model, from_gain = (part.map(lambda move: move @ carry.T) for part in fit.uncertainties())
    errors = [
        model_error(slopes.through(model), model, norm),
        gain_error(from_gain, fit.evidence.gain, norm),
        Estimate(norm(carry @ fit.miss), BARELY_EXPLAINS),
    ]
    if isinstance(source.plant, Model):
        errors.append(model_error(from_model[0], source.plant, norm))
    error = max(verdict.error, total(*errors), key=lambda error: error.size)
    return conclude(verdict, solution, error, model)


def _carry(fit: Fit, learner: Linearised) -> Array:
    """The matrix (m n, m n) from a change of the expert's gain to that of the learner's."""
    family, metric, expert = fit.family, fit.norm.metric, fit.slopes.linearised
    if family.diagonal:
        cause, effect = (np.einsum("kaa->ka", side.J)[:, family.free] for side in (expert, learner))
        rows = np.vstack([metric @ cause, family.trace_rows[:, family.free]])
        return effect @ visible_part(rows, family.n, 0.0)[2][:, : len(metric)] @ metric
    J, _, soft, _, slack = convex_problem(
        expert, fit.miss, family, fit.norm, fit.question.tolerance
    )
    X = block_diag(fit.cost.Q, fit.cost.R)
    # The convex step answers a change of its conditions along these directions.
    moves = (X @ J @ X).reshape(len(J), -1)
    hessian = moves @ J.reshape(len(J), -1).T + np.diag(soft * slack**2)
    effect = learner.J.reshape(-1, X.size) @ moves.T
    return np.linalg.solve(hessian, effect.T).T[:, : len(metric)] @ metric
