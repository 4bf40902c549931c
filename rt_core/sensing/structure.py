"""What the learner's state is made of, from `[learner]` and the names of a rig's signals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.law import Law
from rt_core.sensing.angles import read_turns
from rt_core.sensing.linear import Derivation
from rt_core.sensing.names import (
    INTEGRAL,
    MEASURED,
    RATE,
    Signal,
    find,
    position,
    read_cutoff,
    read_signals,
    split,
)
from rt_core.signals import MAX_STATES, RigInfo
from rt_core.tables import Table

SENSING_KEYS = ("state", "rate_filter", "rate_of", "output", "order", "wrap")


class Rate(NamedTuple):
    """A state that is the filtered rate of another."""

    state: int
    position: int
    cutoff_rad_s: float | None  # None if the filter is not known; infinite for a plain difference.


class Integral(NamedTuple):
    """A state that sums another's distance from its reference."""

    state: int
    of: int | None  # None if that signal is not in the state.


@dataclass(frozen=True)
class Sensing:
    """How the signals that a method learns from, and that a gain acts on, come from a rig's.

    `[safety]` and `learner.reference` are in the measured signals, which are all that the plant
    process sees. `learner.K` acts on `state`. So does a learned gain, except with `outputs`.
    """

    measured: RigInfo  # The rig as it describes itself.
    rig: RigInfo  # As a method sees it: its states are `state`, or the outputs.
    state: tuple[Signal, ...]
    seen: tuple[Signal, ...]  # The states of `rig`.
    reference: Array  # (measured.n,)
    turns: Array  # (measured.n,) a whole turn of each signal that wraps; 0 for the others
    rates: tuple[Rate, ...]  # Among the states of `rig`, as are the integrals.
    integrals: tuple[Integral, ...]
    outputs: bool  # The states of `rig` are only outputs of the plant.
    order: int | None  # Of that plant, if it is stated.

    @classmethod
    def read(cls, learner: Table, measured: RigInfo) -> "Sensing":
        """From `[learner]`. A log has its derived signals already, under their names."""
        outputs = "output" in learner
        state = seen = read_signals(learner, "state", measured.state_names)
        if outputs:
            seen = _read_outputs(learner, measured)
            state = state if "state" in learner else seen
        elif "order" in learner:
            raise learner.error("order", "goes with output; name the outputs, or remove it")
        rig = _relabel(measured, seen)
        names = () if outputs else rig.state_names
        cutoff_rad_s = _read_cutoff(learner, state, names)
        lag_s = 1 / (cutoff_rad_s or math.inf)
        state = tuple(s._replace(lag_s=lag_s) if s.kind == RATE else s for s in state)
        return cls(
            measured=measured,
            rig=rig,
            state=state,
            seen=seen if outputs else state,
            reference=learner.vector("reference", measured.n, 0.0, signed=True),
            turns=read_turns(learner, measured),
            rates=_read_rates(learner, names, cutoff_rad_s),
            integrals=tuple(Integral(*pair) for pair in _named(names, INTEGRAL)),
            outputs=outputs,
            order=learner.integer("order", 1, 1, MAX_STATES) if "order" in learner else None,
        )

    @property
    def derives(self) -> bool:
        """Whether a method's samples differ from the measured ones."""
        plain = tuple(Signal(MEASURED, at) for at in range(self.measured.n))
        return self.seen != plain or bool(self.turns.any())

    @property
    def rest(self) -> Array:
        """`state` with the rig at rest at its reference, and nothing integrated."""
        return np.array([0.0 if kind else self.reference[at] for kind, at, _ in self.state])

    def derivation(self, signals: Sequence[Signal]) -> Derivation:
        """The linear system that makes `signals` from the measurements."""
        return Derivation.of(signals, self.measured.n, self.measured.period_s)

    def law(self, K: Array, offset: Array) -> Law:
        """`u = offset - K state`, as a law on the measurements."""
        return self.derivation(self.state).law(K, offset, self.reference)

    def on_measured(self, law: Law) -> Law:
        """A law on the outputs, as one on all the measurements."""
        pick = self.derivation(self.seen).M
        start = np.hstack([law.start[:, :-1] @ pick, law.start[:, -1:]])
        return replace(law, K=law.K @ pick, G=law.G @ pick, start=start)


def _read_outputs(learner: Table, measured: RigInfo) -> tuple[Signal, ...]:
    if "rate_of" in learner:
        raise learner.error("rate_of", "does not go with output; leave the rates out of output")
    outputs = read_signals(learner, "output", measured.state_names)
    if any(signal.kind for signal in outputs):
        raise learner.error("output", "has a rate or an integral; name measured signals only")
    return outputs


def _relabel(measured: RigInfo, signals: Sequence[Signal]) -> RigInfo:
    per = {MEASURED: "", RATE: "/s", INTEGRAL: " s"}
    units = measured.state_units
    return replace(
        measured,
        n=len(signals),
        state_names=tuple(kind + measured.state_names[at] for kind, at, _ in signals),
        state_units=tuple(units[at] and units[at] + per[kind] for kind, at, _ in signals),
    )


def _named(names: Sequence[str], kind: str) -> list[tuple[int, int | None]]:
    """Each state that is named as of `kind`, and the state that it is made from."""
    parts = map(split, names)
    return [(at, position(of, names)) for at, (its, of) in enumerate(parts) if its == kind]


def _read_cutoff(learner: Table, state: Sequence[Signal], names: Sequence[str]) -> float | None:
    derived = any(signal.kind == RATE for signal in state)
    if "rate_filter" not in learner:
        if derived:
            raise learner.error(
                "rate_filter",
                'is missing; give the cut-off in rad/s that the expert uses, or "none"',
            )
        return None
    if not (derived or "rate_of" in learner or _named(names, RATE)):
        raise learner.error("rate_filter", f"filters nothing; name a rate, such as {RATE}theta")
    return read_cutoff(learner)


def _read_rates(learner: Table, names: Sequence[str], cutoff: float | None) -> tuple[Rate, ...]:
    named = _named(names, RATE)
    rates = [Rate(at, of, cutoff) for at, of in named if of is not None]
    pairs = learner.raw("rate_of", {})
    if not (isinstance(pairs, Mapping) and all(isinstance(of, str) for of in pairs.values())):
        raise learner.error("rate_of", 'must be a table of names, such as { vel = "pos" }')
    for pair in pairs.items():
        at, of = (find(learner, "rate_of", str(name), names, "the state") for name in pair)
        # Beside derived rates, the cut-off is theirs, and says nothing of the rig's own filter.
        rates.append(Rate(at, of, None if named else cutoff))
    derived = {at for at, name in enumerate(names) if split(name)[0]}
    used = [index for rate in rates for index in rate[:2]]
    for at, of, _ in rates[len(rates) - len(pairs) :]:
        if used.count(at) > 1 or used.count(of) > 1 or derived & {at, of}:
            raise learner.error(
                "rate_of",
                f"pairs {names[at]!r} with {names[of]!r}; pair each measured rate with a measured "
                "position of its own",
            )
    return tuple(sorted(rates))
