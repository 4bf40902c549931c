"""Poles and stability margins of a sampled loop.

Margins break one input's loop and leave the others closed: `1 + L_i = 1 / ((I + L)^-1)_ii`.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from rt_core.arrays import Array
from rt_core.systems.sampled_loop import SampledLoop

Complex = NDArray[np.complex128]
GAIN_SPAN = 1e6  # A gain margin past this factor, up or down, counts as unlimited.
FREQUENCIES = 2000


@dataclass(frozen=True)
class Margins:
    """One input's loop. Without a gain crossover, the phase and delay margins are infinite."""

    gain_low: float  # The loop is stable for factors on its gain between these two.
    gain_high: float
    phase_deg: float
    crossover_rad_s: float
    delay_s: float
    frequency_rad_s: Array
    response: Complex  # L_i at those frequencies

    @property
    def return_difference(self) -> float:
        """min |1 + L|: the distance of the Nyquist curve from -1."""
        return float(np.abs(1 + self.response).min())


def in_s(z: np.ndarray, period_s: float) -> Complex:
    """Poles z as `s = ln(z) / period`, in 1/s."""
    return np.log(np.where(z == 0, np.finfo(float).tiny, z).astype(complex)) / period_s


def frequencies(low: float, high: float, poles: np.ndarray) -> Array:
    """A grid in rad/s, with each pole's resonance, which may be too narrow for an even one."""
    peaks = np.abs(poles.imag) * (1 + 1e-9)
    return np.union1d(np.geomspace(low, high, FREQUENCIES), peaks[(peaks > low) & (peaks < high)])


def margins(loop: SampledLoop, index: int) -> Margins:
    """The margins of a stable loop at input `index`."""
    broken = np.arange(len(loop.K)) == index
    closed, opened = (in_s(loop.poles(factors), loop.period_s) for factors in (1.0, 1.0 - broken))
    nyquist_rad_s = math.pi / loop.period_s
    lowest_rad_s = min(np.abs(closed).min(), nyquist_rad_s) / 100
    frequency = frequencies(lowest_rad_s, nyquist_rad_s, np.append(closed, opened))
    response = 1 / np.linalg.inv(loop.return_difference(frequency))[:, index, index] - 1

    excess = np.abs(response) - 1
    at = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    share = excess[at] / (excess[at] - excess[at + 1])
    crossovers = frequency[at] + share * np.diff(frequency)[at]
    lag = np.angle(-(response[at] + share * np.diff(response)[at]))
    phase_deg, crossover_rad_s = min(
        zip(np.degrees(np.abs(lag)), crossovers, strict=True), default=(math.inf, math.nan)
    )
    return Margins(
        gain_low=_gain_limit(loop, broken, 1 / GAIN_SPAN) or 0.0,
        gain_high=_gain_limit(loop, broken, GAIN_SPAN) or math.inf,
        phase_deg=float(phase_deg),
        crossover_rad_s=float(crossover_rad_s),
        delay_s=float(np.min(lag % (2 * math.pi) / crossovers, initial=math.inf)),
        frequency_rad_s=frequency,
        response=np.asarray(response, dtype=complex),
    )


def _gain_limit(loop: SampledLoop, broken: np.ndarray, end: float) -> float | None:
    """The first factor on the `broken` input, from 1 toward `end`, that makes the loop unstable."""

    def excess(factor: float) -> float:
        return loop.radius(np.where(broken, factor, 1.0)) - 1

    for good, factor in pairwise(np.geomspace(1.0, end, 100)):
        if excess(factor) > 0:
            return float(brentq(excess, good, factor, rtol=1e-5))
    return None
