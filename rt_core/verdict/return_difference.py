"""Kalman's inequality: the loop of every optimal gain has `|det(I + K (jw - A)^-1 B)| >= 1`.

That holds for any continuous cost with no cross term, with or without an adversary. It asks for
the plant at one frequency only, so it can rule a cost out while slow motion is still in doubt.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.estimation.dynamics import Model
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.systems.response import response, return_difference
from rt_core.verdict.assessment import SETTLING_TIME_CONSTANTS, with_short_record

FREQUENCIES = 40
BEYOND_POLES = 3.0  # The frequencies reach this factor past the loop's slowest and fastest pole.


class Dip(NamedTuple):
    """The size of the return difference at one frequency."""

    size: float
    bound: float  # On the error of `size`.
    rad_s: float


def surest_dip(model: Model, gain: ExpertGain, bounds: float) -> Dip:
    """Where the return difference plus so many `bounds` is least. K must stabilise the model."""
    K, (m, n) = gain.K, gain.K.shape
    A, B, _ = model.matrices
    poles = np.linalg.eigvals(A - B @ K)
    settling_s = SETTLING_TIME_CONSTANTS / np.abs(poles.real).min()
    of_model = with_short_record(model.uncertainty, model, settling_s)
    low, high = np.abs(poles).min() / BEYOND_POLES, np.abs(poles).max() * BEYOND_POLES
    frequencies, dips = np.geomspace(low, high, FREQUENCIES), []
    resolvents = response(A, np.eye(n), frequencies)
    differences = return_difference(K, resolvents @ B)
    for rad_s, resolvent, difference in zip(frequencies, resolvents, differences, strict=True):
        # The slopes of log det(difference) in [A B] and in K.
        back, states = np.linalg.solve(difference, K @ resolvent), (resolvent @ B).T
        in_model = np.zeros(model.theta.shape, dtype=complex)
        in_model[:, : n + m] = back.T @ np.hstack([states, np.eye(m)])
        in_gain = np.linalg.solve(difference.T, states)
        relative = sum(
            uncertainty.bound(partial(_size, slope)).size
            for uncertainty, slope in ((of_model, in_model), (gain.uncertainty, in_gain))
        )
        size = float(abs(np.linalg.det(difference)))
        dips.append(Dip(size, size * relative, float(rad_s)))
    return min(dips, key=lambda dip: dip.size + bounds * dip.bound)


def _size(slope: np.ndarray, changes: Array) -> float:
    return float(np.linalg.norm(changes.reshape(-1, slope.size) @ slope.ravel()))
