"""Undo the bilinear map that the trapezoid rule applies to a plant with held inputs.

With Z = A_b h / 2, the continuous plant is `[A B D] = (atanh(Z) / Z) [A_b B_b D_b]`. The factor is
the integral of `(I - t^2 Z^2)^-1` over t in [0, 1], taken here by Gauss-Legendre quadrature.
"""

import math

import numpy as np
from numpy.polynomial.legendre import leggauss

from rt_core.arrays import Array
from rt_core.causes import estimates as why
from rt_core.errors import Unsettled

# The integrand is even, so the positive half of each rule is enough.
_RULES = {count: np.array(leggauss(2 * count))[:, count:] for count in (3, 6, 12, 24, 48)}
DIGITS = 13


def undo_bilinear(Z: Array) -> tuple[Array, Array]:
    """The factor for the coefficients, and `(I - Z^2)^-1`, the factor for small changes of them."""
    square, identity = Z @ Z, np.eye(len(Z))
    poles = 1 / (np.linalg.eigvals(Z).astype(complex) + 1e-30)
    # The rule converges by the size of the largest ellipse around [-1, 1] that holds no pole.
    ellipse = np.abs(np.arccosh(poles).real).min()
    # A chain of integrators has no pole, but needs a rule that is exact for its length.
    needed = max(DIGITS * math.log(10) / (4 * max(ellipse, 1e-9)), len(Z) / 4)
    count = next((count for count in _RULES if count >= needed), None)
    if count is None:
        raise Unsettled(why.FAST_MODE)
    nodes, weights = _RULES[count]
    inverses = np.linalg.inv(identity - np.append(nodes, 1.0)[:, None, None] ** 2 * square)
    return np.tensordot(weights, inverses[:-1], 1), inverses[-1]
