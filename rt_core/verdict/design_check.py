"""Say when the data contradicts a design model."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, combinations, compress, product

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import design as why
from rt_core.causes.cause import Cause, joined
from rt_core.errors import Unsettled
from rt_core.estimation.contradiction import Witness, witnesses
from rt_core.estimation.dynamics import Model
from rt_core.integrals.first_order import Integrals
from rt_core.systems.design import DesignModel

# As shares of the energy in a state's change: what a fitted model may leave and still be a
# witness, and the least by which the design must do worse.
WITNESS_SHARE = 0.5
LEAST_SHARE = 0.02**2
# Least squares also fits some of the noise, so it beats even the true model.
WORSE_FACTOR = 3.0
UNITS = {
    180 / np.pi: "degrees against radians",
    30 / np.pi: "rpm against rad/s",
    2 * np.pi: "turns against radians",
    100.0: "centimetres against metres, or per cent",
    1000.0: "millimetres against metres, or another milli-unit",
}
UNITS_FACTOR = 20.0  # Other units are named if the design then leaves so many times less.


def contradiction(
    design: DesignModel, agents: Sequence[Integrals], model: Model | None
) -> Cause | None:
    """The warning, if a linear model explains some state's motion much better than `design` does.

    `model` is the data's own, where it has one. Raises Unsettled if other units are to blame.
    """
    rig, plant = agents[0].rig, design.at_step(None)
    if plant is None:
        return why.UNCHECKED(part="continuous form")
    D = plant.D[:, : rig.z]
    if D.shape[1] < rig.z:  # The design ignores a disturbance that the rig measures.
        if model is None:
            return why.UNCHECKED(part="D")
        D = model.theta[:, -rig.z :]
    theta, misses = np.hstack([plant.A, plant.B, D]), []
    for agent in (agent for agent in agents if agent.samples):
        with suppress(np.linalg.LinAlgError):
            seen = witnesses(agent, theta, model.delay_s if model else 0.0)
            shares = [each.shares() for each in seen]
            misses += [
                (best, given, state)
                for each, left in zip(seen, shares, strict=True)
                for given, best, state in zip(*left, each.states, strict=True)
                if best < WITNESS_SHARE and given > WORSE_FACTOR * best + LEAST_SHARE
            ]
            if any((given > UNITS_FACTOR * LEAST_SHARE).any() for given, _ in shares):
                _check_units(seen, theta, (*rig.state_names, *rig.input_names))
    if not misses:
        return None
    best, given, state = max(misses, key=lambda miss: miss[1] / (miss[0] + LEAST_SHARE))
    return why.CONTRADICTED(state=rig.state_names[state], given=given**0.5, best=best**0.5)


def _check_units(seen: list[Witness], theta: Array, names: Sequence[str]) -> None:
    """Raise Unsettled if the design explains the data once some signals are scaled by `UNITS`."""

    def logs(factors: Array) -> Array:
        return np.log(np.abs([each.mixed_shares(factors) for each in seen]) + LEAST_SHARE)

    def gains(factors: Array) -> Array:
        """By width, in all mixes or in the worst. Scaling a term away gains nothing."""
        after = logs(factors)
        gain = np.minimum(before, 0) - np.minimum(after, 0)
        harmed = after[..., -1] > before[..., -1] + np.log(WORSE_FACTOR)
        return np.where(harmed, 0.0, np.maximum(gain.sum(axis=-1), gain[..., -1]))

    # A position's factor is of little use without its rate's, so the two are one group.
    large = np.abs(theta) > 1e-6 * np.abs(theta).max(axis=1, keepdims=True)
    n, m = len(theta), len(names) - len(theta)
    pairs = [[at, row.argmax()] for at, row in enumerate(large[:, :n]) if large[at].sum() == 1]
    singly, alike = [[1.0], *([f] for f in UNITS)], [[1 / f] * 2 for f in UNITS]
    groups = [([n + at], [[1.0], [100.0], [1000.0]]) for at in range(m)]
    groups += [(pair, [a + b for a in singly for b in singly] + alike) for pair in pairs]
    groups += [([at], singly) for at in range(n) if at not in chain(*pairs)]
    before = logs((factors := np.ones(theta.shape[1]))[None])
    for move in list(combinations(groups, 2 if len(groups) <= 4 else 1)) * 2:
        places, options = zip(*move, strict=True)
        values = [[*chain(*each)] for each in product(*options)]
        table = np.tile(factors, (len(values), 1))
        table[:, [*chain(*places)]] = values
        # Scaling all states is the same as scaling all inputs back; logs are the usual culprit.
        odd = 0.2 * (table != 1).sum(axis=1) + (table[:, n:] > 1).any(axis=1) / 2
        factors = table[np.argmax(gains(table).mean(axis=0) - odd - 1.5 * (table < 1).any(axis=1))]
    if gains(factors[None]).max() > np.log(UNITS_FACTOR):
        found = [
            why.FACTOR(factor=factor, over=over, names=[*compress(names, factors == by)], unit=unit)
            for factor, unit in UNITS.items()
            for over, by in (("", factor), ("1/", 1 / factor))
            if by in factors
        ]
        raise Unsettled(why.OTHER_UNITS(factors=joined(" and ", found)))
