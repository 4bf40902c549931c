"""The rank condition, with noise: does the data stand above its own noise in every direction?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from rt_core.arrays import Array, symmetric
from rt_core.causes import estimates as why
from rt_core.errors import Unsettled

# A direction is excited when noise makes up at most this share of its information.
NOISE_SHARE = 0.1
# Rounding in a Gram matrix, relative to its diagonal.
ROUNDING = 1e-14


class Excitation(NamedTuple):
    """Signal over noise in the weakest direction (1 is enough), and the signals that form it."""

    level: float
    weakest: tuple[str, ...]


class PoorlyExcited(Unsettled):
    """The rank condition fails. `coarse` samples are far apart for the motion that they show."""

    def __init__(self, excitation: Excitation, coarse: bool = False) -> None:
        advice = why.FAR_APART if coarse else why.PROBE_HARDER
        if all(name.startswith("disturbance ") for name in excitation.weakest):
            advice = why.STILL_DISTURBANCE
        super().__init__(why.POORLY_EXCITED(**excitation._asdict(), advice=advice))
        self.excitation = excitation


def measure_excitation(
    information: Array, noise: Array, moments: Array, names: Sequence[str]
) -> Excitation:
    """Compare a regression's `information` with its `noise`; `moments` is the raw diagonal."""
    silent = np.diag(information) <= ROUNDING * moments
    if silent.any():
        return Excitation(0.0, tuple(name for name, s in zip(names, silent, strict=True) if s))
    scale = np.sqrt(moments)
    units = np.outer(scale, scale)
    floor = symmetric(noise) / units + ROUNDING * np.eye(len(scale))
    signal = symmetric(information) / units
    # Adding the floor to the signal keeps the pencil definite when the data has no rank.
    try:
        shares, directions = eigh(floor, signal + floor, check_finite=False)
    except np.linalg.LinAlgError:
        shares, directions = np.ones(1), np.linalg.eigh(signal)[1][:, :1]
    part = np.abs(directions[:, -1]) * np.sqrt(np.diag(signal))
    weakest = tuple(names[i] for i in np.argsort(-part)[:4] if part[i] >= 0.3 * part.max())
    return Excitation(float(np.sqrt(NOISE_SHARE * max(1 / shares[-1] - 1, 0.0))), weakest)
