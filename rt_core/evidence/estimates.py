"""From the data to the expert's gain and a model of its plant, when the state is measured."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import verdicts as why
from rt_core.causes.bounds import HIDDEN_REFERENCE, MISFIT
from rt_core.causes.cause import Cause, joined
from rt_core.causes.estimates import LEAKY_INTEGRAL, SINGULAR
from rt_core.cost.frame import Frame
from rt_core.errors import Unsettled
from rt_core.estimation.dynamics import Model, estimate_model
from rt_core.estimation.excitation import PoorlyExcited
from rt_core.estimation.expert_gain import ExpertGain, estimate_gain
from rt_core.evidence.data import Data
from rt_core.law import Law
from rt_core.settings import Settings
from rt_core.verdict.agreement import ESTIMATE_SLACK, plants_differ
from rt_core.verdict.design_check import contradiction
from rt_core.verdict.fit import Evidence
from rt_core.verdict.verdict import Verdict

FAILURES = Unsettled, np.linalg.LinAlgError  # Of a step that the data does not support.
# A gain that its residual may have moved by this share fails the later steps for that alone.
FOREIGN_SHARE = 0.1
# An unnamed reference is suspected from this share on, or if a mode of the loop has fewer time
# constants than this in the record.
HIDDEN_SHARE, FADED_TIME_CONSTANTS = 0.01, 6.0


def cause_of(failure: Exception) -> Cause:
    """Of one of the `FAILURES`."""
    return failure.cause if isinstance(failure, Unsettled) else SINGULAR


@dataclass(frozen=True)
class Estimates:
    """As much as the data shows. There is either `evidence` to judge, or what is `lacking`."""

    settings: Settings
    gain: ExpertGain | None = None
    model: Model | None = None  # The data's own, even where the evidence is a design model.
    evidence: Evidence | None = None
    lacking: Cause = SINGULAR
    excitation: float | None = None
    warnings: tuple[Cause, ...] = ()

    def require(self) -> Evidence:
        """The evidence, or Unsettled."""
        if self.evidence is None:
            raise Unsettled(self.lacking)
        return self.evidence

    def on(self, model: Model) -> "Estimates":
        """The same, with this as the data's model."""
        warnings = tuple(note for note in model.assumptions if note not in self.warnings)
        level = model.excitation.level
        return replace(self, model=model, excitation=level, warnings=self.warnings + warnings)

    @property
    def state_names(self) -> list[str]:
        """Of the state that the gain acts on."""
        return list(self.settings.sensing.rig.state_names)

    def flaw(self, data: Data, verdict: Verdict) -> Cause | None:
        """What stands in the way of `converged`, if that is likelier than the verdict's reason."""
        if self.gain and verdict.solution is None and self.gain.misfit_share > FOREIGN_SHARE:
            return None if self.lacking == LEAKY_INTEGRAL else MISFIT  # A leak explains a misfit.
        if verdict.error is not None and verdict.error.size < ESTIMATE_SLACK:
            return None
        return self._plants_differ(data) or self._hidden_reference(data, verdict)

    def _hidden_reference(self, data: Data, verdict: Verdict) -> Cause | None:
        """An unnamed reference that alone moves the loop may leave no residual at all.

        But the gain that is regressed then keeps that motion up, so its loop has no loss: two of
        its poles add up to nearly zero.
        """
        expert, gain = data.expert, self.gain
        named = np.vstack([expert.probe_columns, expert.reference_columns])
        if gain is None or self.evidence is None or expert.moved(named):
            return None
        if verdict.reason == why.UNSTABLE_DESIGN and self.warnings:
            return None  # The data contradicts the model, which a reference would not make it do.
        with suppress(*FAILURES):
            game = Frame(np.ones(len(gain.K.T)), np.ones(len(gain.K))).game(self.evidence.plant)
            poles = np.linalg.eigvals(game.A - game.B @ gain.K)
            rate = np.abs(poles[:, None] + poles).min() / 2
            if rate * expert.watched_s < FADED_TIME_CONSTANTS or gain.misfit_share > HIDDEN_SHARE:
                return HIDDEN_REFERENCE(otherwise=verdict.reason)
        return None

    def _plants_differ(self, data: Data) -> Cause | None:
        if self.settings.transfer or self.settings.design:
            return None
        with suppress(*FAILURES):
            learner, names = self.learner_model(data), data.rig.input_names
            if data.expert.moved(data.expert.probe_columns):
                expert = estimate_model([data.expert])
                return plants_differ(learner, expert, names, expert)
            # Unprobed, its plant shows only by how far its samples pull the pooled fit.
            return plants_differ(learner, self.model, names) if self.model else None
        return None

    def learner_model(self, data: Data) -> Model:
        """The learner's plant from its own samples in `data`. Raises Unsettled."""
        return estimate_model([data.learner])

    def drift(self, model: Model, data: Data) -> Array | None:
        """The constant c of `x' = Ax + Bu + c` on the learner's plant, if `data` shows it."""
        means, n = data.learner.means(), len(model.theta)
        return None if means is None else means[:n] - model.theta @ means[n:]

    def expert_point(self) -> tuple[Array, Array] | None:
        """A state, and the expert's input there."""
        return (np.zeros(self.gain.K.shape[1]), self.gain.offset) if self.gain else None

    def laws(self, K: Array, x0: Array, u0: Array) -> list[tuple[Array | Law, Law]]:
        """The ways to apply `u0 - K (x - x0)`, best first: each for the gate and the servo."""
        return [(K, self.settings.sensing.law(K, u0 + K @ x0))]


def estimate_state(data: Data) -> Estimates:
    """Regress the expert's gain, and then the dynamics, unless a design model stands for them."""
    settings, known = data.settings, Estimates(data.settings)
    agents = [data.expert] if settings.transfer else [data.expert, data.learner]
    try:
        known = replace(known, gain=(gain := estimate_gain(data.expert)))
        if settings.design is not None:
            with suppress(*FAILURES):
                known = known.on(estimate_model(agents))
            warning = contradiction(settings.design, agents, known.model)
            warnings = (joined("", [warning]),) if warning else ()
            return replace(known, evidence=Evidence(settings.design, gain), warnings=warnings)
        if data.doubt is not None:
            raise Unsettled(data.doubt)
        model = estimate_model(agents)
    except FAILURES as failure:
        level = failure.excitation.level if isinstance(failure, PoorlyExcited) else None
        return replace(known, lacking=cause_of(failure), excitation=level)
    applies = {
        why.IF_SAME_PLANT: not settings.transfer and data.expert not in model.confirmed,
        why.IF_MECHANISM: model.delay_s or model.rate_lags_s,
    }
    evidence = Evidence(model, gain, tuple(filter(applies.get, applies)))
    return replace(known.on(model), evidence=evidence)
