"""A control law, and the plant that it drives, each as one small linear system."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array

LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Law:
    """From the rig's measurements y (n,) to its input u (m,), through a memory w (q,):

        u[k]     = offset - K y[k] - C w[k]
        w[k + 1] = F w[k] + G y[k] + H u[k] + drift

    The u that drives w is what the actuator got: probing included, and within the limits. A static
    gain has q = 0. Rate filters, integrators and observers are all entries of w.
    """

    K: Array  # (m, n)
    offset: Array  # (m,)
    C: Array  # (m, q)
    F: Array  # (q, q)
    G: Array  # (q, n)
    H: Array  # (q, m)
    drift: Array  # (q,)
    start: Array  # (q, n + 1): at rest at y, `w = start [y; 1]`
    integrators: Array  # (q,) 1 for an entry of w that must not wind up at the input's limit

    def waits_for(self, limit: Array) -> np.ndarray:
        """(m, q): the inputs whose limits stop each integrator. `limit` (m,) gives their scale.

        Those are the inputs with a fair share of its relative gain, which a small cross gain lacks.
        """
        gains = self.C * self.integrators / (limit[:, None] if np.isfinite(limit).all() else 1.0)
        shares = np.abs(gains * np.linalg.pinv(gains).T)
        return np.asarray(shares > LEAST_SHARE * shares.max(axis=0))

    @classmethod
    def static(cls, K: Array, offset: Array) -> "Law":
        """`u = offset - K y`."""
        m, n = K.shape
        shapes = (m, 0), (0, 0), (0, n), (0, m), (0,), (0, n + 1), (0,)
        return cls(K, offset, *map(np.zeros, shapes))


class Plant(NamedTuple):
    """`x' = Ax + Bu(t - delay_s)` about a point of rest. `Cx` are the p signals of a method."""

    A: Array  # (n, n)
    B: Array  # (n, m)
    C: Array  # (p, n) with true rates for filtered ones, and rows of zeros for integrals
    delay_s: float
    rms: Array  # (p + m,) how far those signals, and the inputs, moved in the data
    rest: Array  # (p + m,) values of them at which the plant can stand still
    D: Array | None = None  # (p, z) from the measured disturbances to the rates of those signals
