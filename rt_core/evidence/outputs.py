"""The same for a plant of which only some outputs are measured: a realisation, and a gain in it.

These rest on the expert's samples alone. The learner's serve the stability gate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rt_core.arrays import Array
from rt_core.causes.cause import Cause
from rt_core.causes.outputs import PARTLY_SEEN
from rt_core.causes.verdicts import IF_OBSERVER
from rt_core.errors import InputError, Unsettled
from rt_core.estimation.dynamics import Model
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import FAILURES, Estimates, cause_of
from rt_core.integrals.first_order import Integrals
from rt_core.integrals.folds import FOLDS
from rt_core.law import Law
from rt_core.outputs.coordinates import Coordinates
from rt_core.outputs.data import Data as Prepared
from rt_core.outputs.diagnosis import choose_fit, flaw, scatter_advice
from rt_core.outputs.loop_fit import MAX_ORDER, LoopFit
from rt_core.outputs.observer import observer_law
from rt_core.outputs.plant_fit import descend, instrumented, linear_part
from rt_core.outputs.record import Record
from rt_core.outputs.stream import Stream
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo
from rt_core.verdict.fit import Evidence
from rt_core.verdict.verdict import Verdict

MAX_SIGNALS = 12  # Outputs and inputs together; memory grows with the square.
OBSERVER_SPEEDS = (3.0, 6.0, 1.5, 12.0)  # Beside the loop's. The first to pass the gate is used.


class OutputIntegrals(Integrals):
    """Also keeps a `Record` of the outputs."""

    def __init__(self, rig: RigInfo, settings: Settings, references: bool = False) -> None:
        _check_supported(rig, settings)
        super().__init__(rig, settings, references)
        slowest = settings.probe.band_rad_s[0] * rig.period_s
        longest = None if settings.memory_s is None else rig.ticks(settings.memory_s / FOLDS)
        self.stream = Stream(Record(rig.n, rig.m, rig.n * references, slowest, longest))

    def add_block(self, block: Block, probed: bool) -> int:
        """Take these samples, and return how many were unusable."""
        self.stream.add_block(block, probed)
        return super().add_block(block, probed)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that was accumulated, by name."""
        record = self.stream.ended().arrays()
        return super().arrays() | {f"outputs.{name}": record[name] for name in record}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Continue from a copy of `arrays()`. InputError if it does not fit."""
        super().restore(saved)
        record = self.stream.record
        record.restore({name: saved[f"outputs.{name}"] for name in record.arrays()})


@dataclass(frozen=True, kw_only=True)
class OutputEstimates(Estimates):
    """The state is the outputs, and then enough of their derivatives."""

    loop: LoopFit
    steps: list[LoopFit]  # Of the search for the order.
    coordinates: Coordinates

    @property
    def state_names(self) -> list[str]:
        """Of the state that the gain acts on."""
        return self.coordinates.names

    def flaw(self, data: Data, verdict: Verdict) -> Cause | None:
        """A delay, another order, or an expert that is no gain on an observer."""
        tolerance, bound = self.settings.tolerance, verdict.error_estimate
        return flaw(self.loop, self.steps, data.rig.period_s, tolerance, bound)

    def learner_model(self, data: Data) -> Model:
        """The learner's plant from its own samples, in this state. Raises Unsettled."""
        assert self.model is not None
        (A, B, _), own = self.model.matrices, _prepared(data.learner, self.settings)
        fit = instrumented(descend(own, self.coordinates.realisation(A, B, own)))
        if fit.excitation() < 1:
            raise Unsettled(PARTLY_SEEN)
        return self.coordinates.model(fit, fit.variants(), linear_part(fit))

    def drift(self, model: Model, data: Data) -> Array | None:
        """The constant c of `x' = Ax + Bu + c`, from where the expert holds the same plant."""
        point = self.expert_point()
        return None if point is None else -model.theta @ np.concatenate(point)

    def expert_point(self) -> tuple[Array, Array] | None:
        """Where the unprobed expert holds the plant still."""
        if not (data := self.loop.fit.data).level.steps.any():
            return None
        y0, u0 = self.loop.gain.rest()
        return np.pad(y0 * data.output_rms, (0, self.loop.order - len(y0))), u0 * data.input_rms

    def laws(self, K: Array, x0: Array, u0: Array) -> list[tuple[Array | Law, Law]]:
        """K behind observers of several speeds."""
        assert self.model is not None
        sensing = self.settings.sensing
        rest = x0[: sensing.rig.n], u0
        laws = (observer_law(self.model, K, rest, sensing.rig.period_s, s) for s in OBSERVER_SPEEDS)
        return [(law, sensing.on_measured(law)) for law in laws]


def estimate_outputs(data: Data) -> Estimates:
    """Choose the order, and put the plant and the gain in coordinates that people can read."""
    settings, known = data.settings, Estimates(data.settings)
    try:
        own = _prepared(data.expert, settings)
        loop, steps = choose_fit(own, settings.sensing.order, settings.tolerance)
        coordinates = Coordinates.suiting(loop.fit, data.rig)
        known = OutputEstimates(
            settings, excitation=loop.excitation, loop=loop, steps=steps, coordinates=coordinates
        )
        model, gain = coordinates.model(loop.fit, loop.plants, loop.linear), coordinates.gain(loop)
    except FAILURES as failure:
        return replace(known, lacking=cause_of(failure))
    evidence = Evidence(model, gain, (IF_OBSERVER,), scatter_advice(loop))
    return replace(known, gain=gain, model=model, evidence=evidence)


def _prepared(agent: Integrals, settings: Settings) -> Prepared:
    assert isinstance(agent, OutputIntegrals)
    precision = np.clip(settings.tolerance / 100, 1e-8, 1e-4)
    return Prepared.of(agent.stream.ended(), agent.rig, float(precision))


def _check_supported(rig: RigInfo, settings: Settings) -> None:
    refused = {
        "a measured disturbance, with learner.gamma,": settings.gamma is not None,
        "learner.transfer": settings.transfer,
    }
    for name in filter(refused.get, refused):
        raise InputError(f"{name} does not go with output; remove it, or name the whole state")
    if rig.n + rig.m > MAX_SIGNALS:
        raise InputError(
            f"there are {rig.n} outputs and {rig.m} inputs; with output, irlrig takes "
            f"{MAX_SIGNALS} in all"
        )
    order = settings.sensing.order
    if order is not None and not rig.n <= order <= MAX_ORDER:
        raise InputError(
            f"order is {order}; it must be from the number of outputs, {rig.n}, to {MAX_ORDER}"
        )
