"""The one place where a finding becomes a `Result`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rt_core.analysis.driver import Finding
from rt_core.analysis.handover import UNCHECKED
from rt_core.arrays import Array, plain
from rt_core.causes import verdicts as why
from rt_core.causes.cause import Cause, joined, sentence
from rt_core.causes.estimates import NOT_FINITE
from rt_core.causes.handover import DISCOUNTED
from rt_core.cost.frame import Solution
from rt_core.cost.question import Question
from rt_core.estimation.dynamics import Model
from rt_core.result import Result
from rt_core.systems.design import DesignModel


class Totals(NamedTuple):
    """What a learner has been through, beside its newest finding."""

    updates: int
    data_seconds: float
    samples: dict[str, int]
    faults: list[tuple[str, int]]  # Signals that were not finite and how often, the worst first.
    logged: bool = False  # The expert's samples came from a log.
    limited: bool = False  # The method does not take every key.
    warnings: tuple[Cause, ...] = ()


def build_result(method: str, question: Question, finding: Finding, totals: Totals) -> Result:
    """The verdict with its evidence, and each cause as a sentence."""
    estimates, verdict = finding.estimates, finding.verdict
    settings, evidence, gain = estimates.settings, estimates.evidence, estimates.gain
    rig, outputs = settings.sensing.rig, settings.sensing.outputs
    plant, solution = evidence and evidence.plant, verdict.solution
    saddle = solution if verdict.has_gain else None
    A, B, D = plant.matrices if plant else (None, None, None)

    reason, warnings = verdict.reason, [*estimates.warnings, *verdict.warnings]
    decided = verdict.status in ("converged", "not_optimal")
    if decided and why.IF_SAME_PLANT in estimates.require().assumptions:
        warnings.append(why.RESTS_ON_SAME_PLANT)
    if saddle and evidence and evidence.left_unstable(question, saddle.K):
        warnings.append(DISCOUNTED)
    faults = [NOT_FINITE(signal=signal, count=count) for signal, count in totals.faults]
    lost = sum(count for _, count in totals.faults)
    if verdict.status == "undetermined" and lost > totals.samples.get("used", 0) / 10:
        reason = joined("; ", [faults[0], reason])
    words = partial(sentence, logged=totals.logged, limited=totals.limited)
    return Result(
        status=verdict.status,
        method=method,
        reason=words(reason),
        warnings=[words(cause) for cause in (*warnings, *totals.warnings, *faults)],
        K=saddle.K if saddle else None,
        L=_unless_empty(saddle.L) if saddle else None,
        P=saddle.P if saddle else None,
        C=None
        if A is None or question.weighted is None
        else question.outputs(len(A), rig.m)[:, : len(A)],
        **_weights(question, solution, estimates.state_names) if solution else {},
        discount=settings.discount,
        discount_rate=settings.discount_rate,
        gamma=question.gamma,
        cost_dt=question.step_s or None,
        tolerance=question.tolerance,
        error_estimate=verdict.error_estimate,
        distance=solution.distance if solution else None,
        **verdict.freedom._asdict(),
        attenuation=verdict.levels[0],
        least_gamma=verdict.levels[1],
        expert_gain=gain.K if gain else evidence.K if evidence else None,
        expert_offset=gain.offset if gain and not outputs else None,
        excitation=estimates.excitation,
        A=A,
        B=B,
        D=_unless_empty(D),
        delay_s=plant.delay_s if isinstance(plant, Model) and not outputs else None,
        model_given=settings.design is not None,
        model_dt=plant.dt if isinstance(plant, DesignModel) else None,
        state_names=estimates.state_names,
        input_names=list(rig.input_names),
        law=_stored_law(finding),
        updates=totals.updates,
        data_seconds=totals.data_seconds,
        samples=totals.samples,
    )


def _weights(question: Question, solution: Solution, state_names: list[str]) -> dict[str, Any]:
    """The result's fields for the weights: in state form, and on any outputs."""
    (m, n), (Q, N, R_full) = solution.K.shape, question.state_form(solution)
    fields: dict[str, Any] = {"Q": Q, "R": solution.R}
    if question.weighted is not None:
        rows = question.outputs(n, m)
        states = dict(zip(map(tuple, np.eye(n, n + m)), state_names, strict=True))
        names = [states.get(tuple(row), f"z{at + 1}") for at, row in enumerate(rows)]
        fields |= {"Q_output": solution.Q, "output_names": names}
        if not question.measured:
            fields |= {"feedthrough": rows[:, n:], "N": N, "R_full": R_full}
    return fields


def _unless_empty(matrix: Array | None) -> Array | None:
    return matrix if matrix is not None and matrix.size else None


def _stored_law(finding: Finding) -> dict[str, Any] | None:
    """As plain data, unless the gate has refused it."""
    handover, settings = finding.handover, finding.estimates.settings
    if handover is None or handover.refusal not in (None, *UNCHECKED):
        return None
    rig, safety = settings.sensing.measured, settings.safety
    limits = {"input_limit": safety.input_limit, "slew_limit": safety.slew_limit}
    limits |= {"turns": safety.turns, "reference": safety.reference}
    names = {"measured": rig.state_names, "inputs": rig.input_names}
    return dict(plain(vars(handover.law) | {"period_s": rig.period_s} | limits | names))
