"""Run any method on the data so far: integrals -> estimates -> cost -> verdict -> hand-over."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from rt_core.analysis.handover import Handover, hand_over
from rt_core.causes import verdicts as why
from rt_core.causes.iterations import UNDER_WAY
from rt_core.cost.frame import Solution
from rt_core.cost.question import Question
from rt_core.errors import Diverged
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import FAILURES, Estimates, cause_of
from rt_core.methods.method import Method
from rt_core.result import Update
from rt_core.verdict.optimality import judge
from rt_core.verdict.transfer import transfer
from rt_core.verdict.verdict import Verdict, judge_iterate


@dataclass(frozen=True)
class Finding:
    """Where an analysis stands."""

    estimates: Estimates
    verdict: Verdict
    update: Solution | None = None  # A new P, K, L and Q.
    handover: Handover | None = None  # Only of a gain that the user would deploy.
    done: bool = True

    def as_update(self, tick: int, index: int) -> Update:
        """`update`, as it is published."""
        assert self.update is not None
        (P, K, L, _, R, distance), bound = self.update, self.verdict.error_estimate
        Q = Question.of(self.estimates.settings).state_form(self.update)[0]
        figures = distance if bound is None else bound, self.estimates.excitation
        return Update(tick, index, K, L if len(L) else None, P, Q, R, *figures)


def analyse(method: Method, data: Data, fresh: Data | None) -> Iterator[Finding]:
    """A finding for each of the method's steps; the last is `done`, and has the verdict.

    `fresh` holds the learner's live samples, if the rest of the data was stored.
    """
    question, estimates, last = Question.of(data.settings), method.estimate(data), None
    try:
        for step in method.steps(data, estimates) if estimates.gain else ():
            if last is not None:
                so_far = Verdict("undetermined", UNDER_WAY, solution=last)
                yield Finding(estimates, so_far, last, done=False)
            last = step
        evidence = estimates.require()
        verdict = judge_iterate(question, evidence, last) if last else judge(question, evidence)
    except Diverged as failure:
        verdict = Verdict("diverged", failure.cause)
    except FAILURES as failure:
        cause = cause_of(failure) if estimates.evidence else estimates.lacking
        verdict = Verdict("undetermined", cause, solution=last)
    if verdict.status != "converged" and (flaw := estimates.flaw(data, verdict)):
        verdict = verdict.withheld(flaw)

    settings, handover = data.settings, None
    nearest = verdict.status == "not_optimal" and settings.deploy_nearest
    nearest = nearest and (verdict.final or data.out_of_time)
    if settings.transfer and settings.K is not None and (verdict.error or nearest):
        estimates, verdict = _carry_over(estimates, verdict, data)
    if verdict.status == "converged" or (nearest and verdict.status == "not_optimal"):
        try:
            handover = hand_over(estimates, verdict, data, fresh)
        except FAILURES as failure:
            verdict = verdict.withheld(cause_of(failure))
    update = last or (verdict.solution if verdict.has_gain else None)
    yield Finding(estimates, verdict, update, handover)


def _carry_over(estimates: Estimates, verdict: Verdict, data: Data) -> tuple[Estimates, Verdict]:
    """Both, for the learner's plant. Until that is known, the expert's optimum is not its own."""
    model = None
    try:
        model = estimates.learner_model(data)
        carried = transfer(verdict, model, data.settings.K)
    except FAILURES as failure:
        cause = cause_of(failure) if model else why.ON_LEARNER(cause=cause_of(failure))
        stranded = replace(verdict.withheld(cause), has_gain=False, levels=(None, None))
        return replace(estimates, evidence=None), stranded
    evidence = replace(estimates.require(), plant=model)
    return replace(estimates.on(model), evidence=evidence), carried
