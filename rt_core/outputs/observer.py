"""The law that applies a gain to an observer's estimate of the state."""

import numpy as np
from scipy.linalg import solve_discrete_are

from rt_core.arrays import Array, symmetric
from rt_core.estimation.dynamics import Model
from rt_core.game import discretise
from rt_core.law import Law


def observer_law(
    model: Model, K: Array, rest: tuple[Array, Array], period_s: float, speed: float
) -> Law:
    """`u = u0 - K w`, where w estimates the state about the outputs and input `rest` = (y0, u0).

        w[k + 1] = F w + G (u - u0) + L (y - y0 - C w)

    L is the Kalman gain for noise on each signal in proportion to its motion, in the ratio that
    makes the observer about `speed` times as fast as the loop.
    """
    (m, n), (y0, u0) = K.shape, rest
    A, B, _ = model.matrices
    F, G = discretise(A, B, period_s)
    p, rms = len(y0), model.rms[:n]
    C, scaled = np.eye(n)[:p], F * rms / rms[:, None]
    pace = speed * np.abs(np.linalg.eigvals(A - B @ K)).mean() * period_s
    P = symmetric(solve_discrete_are(scaled.T, C.T, pace**2 * np.eye(n), np.eye(p)))
    L = scaled @ P[:, :p] @ np.linalg.inv(P[:p, :p] + np.eye(p)) * rms[:, None] / rms[:p]
    return Law(
        K=np.zeros((m, p)),
        offset=u0,
        C=K,
        F=F - L @ C,
        G=L,
        H=G,
        drift=-G @ u0 - L @ y0,
        start=C.T @ np.column_stack([np.eye(p), -y0]),
        integrators=np.zeros(n),
    )
