"""How well a gain rejects the adversary, and how well any gain could."""

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import NoSaddlePoint
from rt_core.game import saddle_point, stable
from rt_core.systems.response import response

GRID_POINTS, ZOOM_POINTS, ZOOMS = 200, 17, 3
GAMMA_PRECISION = 1e-4
LEAST_SHARE = 1e-6  # Of a level that can be held. A least gamma below this is zero.


def attenuation(
    A: Array, B: Array, D: Array, K: Array, Q: Array, R: Array, discrete: bool = False
) -> float:
    """The L2 gain from d to z under `u = -Kx`, where `z'z = x'Qx + u'Ru`; inf if unstable.

    With `discrete`, the plant is `x[k+1] = Ax + Bu + Dd`.
    """
    loop, weight = A - B @ K, Q + K.T @ R @ K
    if not stable(loop, discrete):
        return np.inf

    def gains(frequencies: Array) -> Array:
        states = response(loop, D, frequencies, 1.0 if discrete else None)
        power = states.conj().swapaxes(1, 2) @ weight @ states
        return np.sqrt(np.abs(np.linalg.eigvalsh(power)[:, -1]))

    poles = np.linalg.eigvals(loop).astype(complex)
    poles = np.log(poles + 1e-300) if discrete else poles
    highest = np.pi if discrete else 10 * np.abs(poles).max()
    grid = np.geomspace(min(np.abs(poles).min(), highest) / 100, highest, GRID_POINTS)
    # A peak too sharp for the grid lies within a few half-widths of a pole.
    near_poles = np.abs(poles.imag + np.outer([-2, -1, -0.5, 0, 0.5, 1, 2], poles.real))
    frequencies = np.unique(np.concatenate([[0.0], grid, near_poles.ravel()]).astype(np.float32))
    frequencies, peak = frequencies.astype(float), 0.0
    for _ in range(ZOOMS + 1):
        values = gains(frequencies)
        at, peak = int(values.argmax()), max(peak, float(values.max()))
        ends = frequencies[max(at - 1, 0)], frequencies[min(at + 1, len(values) - 1)]
        frequencies = np.linspace(*ends, ZOOM_POINTS)
    return peak


def least_gamma(
    A: Array, B: Array, D: Array, Q: Array, R: Array, held: float, discrete: bool = False
) -> float:
    """The gamma below which the game has no saddle point. Some gain attenuates to `held`."""

    def solvable(gamma: float) -> bool:
        try:
            saddle_point(A, B, D, Q, R, gamma**2, discrete)
        except NoSaddlePoint:
            return False
        return True

    low, high = LEAST_SHARE * held, held
    if held == 0 or solvable(low):
        return 0.0
    while high > (1 + GAMMA_PRECISION) * low:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if solvable(middle) else (middle, high)
    return high
