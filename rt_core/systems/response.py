"""Frequency responses, of `x' = Ax + Bu` or, with a step `dt`, of `x[k+1] = A x[k] + B u[k]`."""

import numpy as np

from rt_core.arrays import Array


def resolvent(A: Array, B: Array, points: np.ndarray) -> np.ndarray:
    """`(sI - A)^-1 B` at each of the complex `points`: (points, n, m)."""
    return np.asarray(np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]))


def response(A: Array, B: Array, rad_s: Array, dt: float | None = None) -> np.ndarray:
    """From u to x, at each frequency: (frequencies, n, m)."""
    return resolvent(A, B, 1j * rad_s if dt is None else np.exp(1j * rad_s * dt))


def return_difference(K: Array, responses: np.ndarray) -> np.ndarray:
    """`I + K (sI - A)^-1 B` of `u = -Kx`, from the plant's `responses`: (frequencies, m, m)."""
    return np.asarray(np.eye(len(K)) + K @ responses)
