"""The loop that really runs: a plant, the hold, the input's delay, and a law with its memory."""

import math
from collections.abc import Mapping

import numpy as np

from rt_core.arrays import Array
from rt_core.game import discretise
from rt_core.law import Law
from rt_core.sensing.linear import Derivation
from rt_core.sensing.names import INTEGRAL, MEASURED, RATE, Signal
from rt_core.sensing.structure import Sensing
from rt_core.systems.response import response, return_difference


def split_delay(delay_s: float, period_s: float) -> tuple[int, float]:
    """A delay as whole ticks, and the share of a further one."""
    whole = math.floor(delay_s / period_s + 1e-9)
    share = delay_s / period_s - whole
    return whole, share if share > 1e-9 else 0.0


def late_hold(A: Array, B: Array, period_s: float, share: float) -> tuple[Array, Array, Array]:
    """F, G and G1 of `x[k+1] = F x[k] + G u[k] + G1 u[k-1]`, with u late by `share` of a tick."""
    F, whole = discretise(A, B, period_s)
    G = discretise(A, B, (1 - share) * period_s)[1] if share else whole
    return F, G, whole - G


class SampledLoop:
    """`x' = Ax + Bu(t - delay)` under a law on `y = Cx`, broken at the actuator.

    With s the plant's state and then the law's memory, which its own command drives:

        s[k+1] = F s[k] + G [u[k - whole]; u[k - whole - 1]],    u[k] = -K s[k]
    """

    def __init__(
        self, A: Array, B: Array, C: Array, law: Law, period_s: float, delay_s: float = 0.0
    ) -> None:
        self.period_s, (self._whole, share) = period_s, split_delay(delay_s, period_s)
        self.K, q = np.hstack([law.K @ C, law.C]), len(law.F)
        with np.errstate(all="ignore"):
            F, G, G1 = late_hold(A, B, period_s, share)
            memory = np.hstack([law.G @ C, law.F]) - law.H @ self.K
        self.F = np.vstack([np.pad(F, ((0, 0), (0, q))), memory])
        self.G = np.pad(np.hstack([G, G1]) if share else G, ((0, q), (0, 0)))

    def poles(self, factors: Array | float = 1.0) -> np.ndarray:
        """In z, with each input's gain times its factor; infinite if the loop overflows."""
        (m, size), acting = self.K.shape, self.G.shape[1]
        past = m * self._whole + acting - m
        commands = np.eye(m + past, size + past, size - m)  # This tick's, then the past ones.
        commands[:m, :size] = -np.reshape(factors, (-1, 1)) * self.K
        with np.errstate(all="ignore"):
            loop = np.vstack([self.G @ commands[-acting:], commands[:past]])
            loop[:size, :size] += self.F
        return np.linalg.eigvals(loop) if np.isfinite(loop).all() else np.full(1, np.inf)

    def radius(self, factors: Array | float = 1.0) -> float:
        """The size of the largest pole; below 1 is stable."""
        return float(np.abs(self.poles(factors)).max())

    def return_difference(self, rad_s: Array) -> np.ndarray:
        """`I + L` (frequencies, m, m), where L leads from the inputs round to their commands."""
        by_age = response(self.F, self.G, rad_s, self.period_s)
        by_age = by_age.reshape(len(rad_s), len(self.F), -1, len(self.K))
        ages_s = (self._whole + np.arange(by_age.shape[2])) * self.period_s
        late = np.exp(-1j * np.outer(rad_s, ages_s))
        return return_difference(self.K, np.einsum("fsam,fa->fsm", by_age, late))


def as_run(K: Array, sensing: Sensing, lags_s: Mapping[int, float]) -> Law:
    """`u = -Kx` on the plant's state, with its integrals, and with a filter on these rates."""
    m, n = K.shape
    signals = [Signal(MEASURED, at) for at in range(n)]
    for at, position, _ in sensing.rates:
        if at in lags_s:
            signals[at] = Signal(RATE, position, lags_s[at])
    for at, of in sensing.integrals:
        if of is not None:
            signals[at] = Signal(INTEGRAL, of)
    return Derivation.of(signals, n, sensing.rig.period_s).law(K, np.zeros(m), np.zeros(n))


def mechanism(theta: Array, units: Array, sensing: Sensing) -> tuple[Array, Array, Array]:
    """A and B of `theta = [A B ...]` in `units`, less the integrals; and the C that undoes both."""
    n = len(theta)
    integrals = [at for at, of in sensing.integrals if of is not None]
    C = np.delete(np.diag(units[:n]), integrals, axis=1)
    scaled = np.delete(theta / units[:n, None], integrals, axis=0)
    return scaled[:, :n] @ C, scaled[:, n : n + sensing.rig.m], C
