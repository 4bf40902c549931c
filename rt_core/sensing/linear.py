"""Rate filters and integrators as one linear system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.law import Law
from rt_core.sensing.names import INTEGRAL, MEASURED, Signal


def rate_weights(lag_s: float, step_s: float) -> tuple[float, float]:
    """The rate filter `s / (T s + 1)` by backward Euler, with T the lag, as (kept, slope) in

    v[k] = kept v[k-1] + slope (y[k] - y[k-1])
    """
    return lag_s / (lag_s + step_s), 1 / (lag_s + step_s)


class Derivation(NamedTuple):
    """From the measurements y (p,) to the signals x (n,), through a memory w (q,):

    x[k]     = M y[k] + N w[k]
    w[k + 1] = F w[k] + G (y[k] - integrators * reference)
    """

    M: Array  # (n, p)
    N: Array  # (n, q)
    F: Array  # (q, q) diagonal
    G: Array  # (q, p)
    start: Array  # (q, p): at rest at y, `w = start y`
    integrators: Array  # (q,) 1 for an integral, 0 for a rate's filter

    @classmethod
    def of(cls, signals: Sequence[Signal], p: int, period_s: float) -> "Derivation":
        """A rate follows `rate_weights`. An integral is of y up to the tick before."""
        n, q = len(signals), sum(signal.kind != MEASURED for signal in signals)
        shapes = (n, p), (n, q), (q, q), (q, p), (q, p), (q,)
        M, N, F, G, start, integrators = (np.zeros(shape) for shape in shapes)
        slots = iter(range(q))
        for i, (kind, j, lag_s) in enumerate(signals):
            if kind == MEASURED:
                M[i, j] = 1.0
            elif kind == INTEGRAL:
                w = next(slots)
                N[i, w], F[w, w], G[w, j], integrators[w] = 1.0, 1.0, period_s, 1.0
            else:  # The memory is the position, low-passed.
                w, (kept, slope) = next(slots), rate_weights(lag_s, period_s)
                M[i, j], N[i, w], start[w, j] = slope, -slope, 1.0
                F[w, w], G[w, j] = kept, slope * period_s
        return cls(M, N, F, G, start, integrators)

    def law(self, K: Array, offset: Array, reference: Array) -> Law:
        """`u = offset - Kx`, with the integrals taken about `reference` (p,)."""
        q = len(self.F)
        return Law(
            K=K @ self.M,
            offset=offset,
            C=K @ self.N,
            F=self.F,
            G=self.G,
            H=np.zeros((q, len(K))),
            drift=-self.integrators * (self.G @ reference),
            start=np.hstack([self.start, np.zeros((q, 1))]),
            integrators=self.integrators,
        )
