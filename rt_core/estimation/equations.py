"""Which equations of the plant the data has to supply, and from which columns.

A position whose rate is a state obeys `q' = v`, and an integral obeys its definition, so neither
needs data. The rate itself is taken from the position's differences, whatever filter the logged one
went through. An integral belongs to the expert, so nothing in the plant depends on it.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from rt_core.arrays import Array
from rt_core.integrals.first_order import Integrals
from rt_core.systems.bilinear import undo_bilinear

INTERPOLATION_POINTS = 6


class Equations:
    """`changes = theta regressors`, per tick, as maps from the C columns of a `Projected`.

    `integrals` gives for each integral the state that it sums, and the factor.
    """

    def __init__(self, agent: Integrals, integrals: Mapping[int, tuple[int, float]]) -> None:
        self.rig = rig = agent.rig
        self.columns = columns = agent.columns
        self.integrals = integrals
        self._rates = [rate.state for rate in agent.sensing.rates]
        self._positions = [rate.position for rate in agent.sensing.rates]
        self.mechanism = [i for i in range(rig.n) if i not in integrals]  # The regressors' states.
        self.free = [i for i in self.mechanism if i not in self._positions]  # The equations'.
        self.inputs = slice(len(self.mechanism), len(self.mechanism) + rig.m)
        self.names = (
            *(rig.state_names[i] for i in self.mechanism),
            *rig.input_names,
            *(f"disturbance {i + 1}" for i in range(rig.z)),
        )
        pick = np.eye(columns.one)
        changes, states = pick[:, columns.rate], pick[:, columns.state]
        states[:, self._rates] = changes[:, self._positions] / rig.period_s
        changes[:, self._rates] = pick[:, columns.acceleration] / rig.period_s
        self.changes = changes[:, self.free]  # (C, q)
        self.states = states  # (C, n)
        self._disturbances = pick[:, columns.disturbance]
        # (C, shifts + 1, m), and its weights for each whole delay from -1 tick on.
        self.input_bank = pick[:, np.vstack([columns.input, columns.shifted])]
        self.delay_weights = _delay_weights(tuple(columns.shifts.tolist()))

    @property
    def longest_delay(self) -> int:
        """In ticks."""
        return len(self.delay_weights) - 2

    def regressors(self, delay: float) -> Array:
        """(C, p + m): x, the input `delay` ticks late, d, and that input's slope in the delay.

        A held input that is late by part of a tick acts as a blend of its neighbours.
        """
        u, slope = self._late_input(delay)
        return np.hstack([self.states[:, self.mechanism], u, self._disturbances, slope])

    def centred_slope(self, delay: float) -> Array:
        """(C, m): the input's slope in the delay, over a tick on either side."""
        delay = max(delay, 0.0)
        return (self._late_input(delay + 1)[0] - self._late_input(delay - 1)[0]) / 2

    def bend(self, theta: Array, delay: float) -> Array:
        """The coefficients (q, 2 m) of the input's slope and of its `centred_slope`.

        An input that changes within a tick bends the state's path, so that its mean is not that of
        its ends. The change is one step under a delay, and a ramp under a lead, which a log slower
        than its controller has. A rate taken from its position spans two ticks, and so every step.
        """
        part = delay % 1
        share = part * (1 - part) / (2 if delay > 0 else 3)
        derived = np.isin(self.free, self._rates)
        # As regressors, the rates' means come from the positions, and are exact.
        within = share * self.coupling(theta, self._rates)
        return np.hstack([within, derived[:, None] * self.coupling(theta) / 12])

    def coupling(self, theta: Array, without: Sequence[int] = ()) -> Array:
        """`A B` (q, m): how an input reaches each equation through the states, less `without`."""
        full, n = self.embed(theta), self.rig.n
        full[:, without] = 0.0
        return full[self.free, :n] @ full[:, n : n + self.rig.m]

    def _late_input(self, delay: float) -> tuple[Array, Array]:
        whole = min(int(np.floor(delay)), self.longest_delay - 1)
        early, late = (self.delay_weights[whole + k] @ self.input_bank for k in (1, 2))
        return early + (delay - whole) * (late - early), late - early

    def embed(self, theta: Array) -> Array:
        """From (..., q, p) to the shape of [A B D], with zeros in what needs no data."""
        n, size = self.rig.n, self.rig.n + self.rig.m + self.rig.z
        full = np.zeros((*theta.shape[:-2], n, size))
        full[..., np.array(self.free)[:, None], [*self.mechanism, *range(n, size)]] = theta
        return full

    def continuous(self, theta: Array, step_s: float) -> tuple[Array, Array]:
        """[A B D] from the coefficients per tick, and the factor (n, n) for small changes."""
        n, rates, positions = self.rig.n, self._rates, self._positions
        bilinear = self.embed(theta) / self.rig.period_s
        bilinear[positions, rates] = 1.0
        value, slope = undo_bilinear(bilinear[:, :n] * (step_s / 2))
        full = value @ bilinear
        # A position's difference is its mean rate over a tick. This makes it the rate itself,
        # which differs by a little of each state and, with damping, of each input.
        to_rates = np.eye(full.shape[1])
        to_rates[rates] = full[positions]
        full = in_new_state(full, to_rates)
        full[positions], slope[positions] = np.eye(full.shape[1])[rates], 0.0
        for state, (of, factor) in self.integrals.items():
            full[state, of] = factor
        return full, slope / self.rig.period_s


def in_new_state(theta: Array, change: Array) -> Array:
    """[A B D] for the state that the square `change` makes of [x; u; d], less any term in u'."""
    return change[: len(theta), : len(theta)] @ theta @ np.linalg.inv(change)


@cache
def _delay_weights(shifts: tuple[int, ...]) -> Array:
    """For each whole delay, the weights of the input and of its differences at `shifts`.

    Between shifts this is Lagrange's interpolation, which the hats' smoothing makes accurate.
    """
    knots = np.array([0, *shifts[1:]])
    weights = np.zeros((knots[-1] + 2, len(knots) + 1))
    for delay in range(knots[-1] + 1):
        first = int(np.searchsorted(knots, delay)) - INTERPOLATION_POINTS // 2
        near = np.arange(INTERPOLATION_POINTS) + np.clip(
            first, 0, len(knots) - INTERPOLATION_POINTS
        )
        for j in near:
            others = knots[near[near != j]]
            weights[delay + 1, j + 1] = np.prod((delay - others) / (knots[j] - others))
    weights[:, :2] = 1.0, 0.0  # The difference at no shift is zero; its place is the next input's.
    weights[0, 1] = 1.0
    return weights
