"""Judge a cost against the data: how wrong may its optimal gain be on the true plant?"""

import math
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import bounds as why
from rt_core.causes.cause import Cause
from rt_core.causes.estimates import SLOW_LOG
from rt_core.cost.frame import Frame
from rt_core.cost.norm import GainNorm
from rt_core.cost.riccati import Game, Linearised
from rt_core.estimation.dynamics import Model
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.estimation.misfit import NONLINEARITIES
from rt_core.estimation.uncertainty import COVERAGE, Suspect, Uncertainty
from rt_core.game import Saddle

SETTLING_TIME_CONSTANTS = 8.0
# A flaw of the model also scatters the fit. It is named once it has this share of the bound.
FLAW_SHARE = 0.15
_FLAWS = SLOW_LOG, *NONLINEARITIES, why.FILTER, why.UNEXPLAINED


class Sensitivity(NamedTuple):
    """How the optimal gain of one cost on one model depends on the weights and on the model."""

    frame: Frame
    game: Game
    P: Array
    linearised: Linearised
    slope: Array  # (m n, n (n + m + z))
    settling_s: float  # Of the closed loop's slowest mode.

    def through(self, model: Model) -> Uncertainty:
        """The uncertainty (m n,) of that gain which comes from the uncertainty of `model`."""
        n, p = model.theta.shape
        moved = model.uncertainty.map(
            lambda change: self.frame.theta(change).reshape(-1, n * p) @ self.slope.T
        )
        # D enters as D D', so a D that is mostly noise matters even where the slope is zero.
        spread = self.frame.theta(model.uncertainty.spread)[:, :, p - self.game.D.shape[1] :]
        reach = (self.P @ spread).transpose(1, 0, 2).reshape(n, -1)
        load = COVERAGE**2 / self.game.gamma2 * (reach @ reach.T)
        shift = np.einsum("iab,ab->i", self.linearised.W, load)
        moved = moved.also({why.ADVERSARY: Suspect(shift, chance=True)})
        return with_short_record(moved, model, self.settling_s)


def with_short_record(uncertainty: Uncertainty, model: Model, settling_s: float) -> Uncertainty:
    """Add what a record too short for a loop that takes `settling_s` may hide.

    A slow disturbance or a nonlinearity then passes for part of A, and only its curvature shows as
    scatter. The hidden part grows with the square of the shortfall.
    """
    shortfall = min(settling_s, model.slow_s) / model.watched_s
    hidden = COVERAGE * max(shortfall**2 - 1, 0.0) * uncertainty.spread
    return uncertainty.also({why.SHORT: Suspect(hidden)})


def sensitivity(frame: Frame, game: Game, Q: Array, R: Array, saddle: Saddle) -> Sensitivity:
    """Linearise the optimal gain at a saddle point."""
    P, K, L = saddle
    loop, R = game.loop(K, L), game.input_weight(Q, R)
    linearised = game.linearise(loop, R, K, L, P)
    slope = game.sensitivity(linearised, R, saddle).reshape(K.size, -1)
    rate = loop.slowest_rate - frame.discount_rate / 2  # The real loop has no discount.
    settling_s = SETTLING_TIME_CONSTANTS / rate if rate > 0 else math.inf
    return Sensitivity(frame, game, P, linearised, slope, settling_s)


class Estimate(NamedTuple):
    """A bound on a relative error of gain, with what to do about its largest part."""

    size: float
    advice: Cause
    scatter: float = 0.0  # The part of `size` that is chance.


ROUNDING = Estimate(1e-10, why.ROUNDING)


def model_error(uncertainty: Uncertainty, model: Model, norm: GainNorm) -> Estimate:
    """Bound the part of a gain's error that `uncertainty` carries over from `model`."""
    parts = uncertainty.parts(norm, norm.reach)
    size, cause, scatter = uncertainty.together(parts)
    if cause not in why.AGENTS_APART:
        # Any flaw that stands out of the noise also gives the errors few sources.
        least = FLAW_SHARE * (size - parts.get(why.OBSERVER, 0.0))
        flaws = (flaw for flaw, part in parts.items() if flaw in _FLAWS and part > least)
        cause = min(flaws, key=_FLAWS.index, default=cause)
    if SLOW_LOG in parts and cause in (why.LAG, why.MIXED, why.OBSERVER, why.UNEXPLAINED):
        cause = SLOW_LOG
    return Estimate(size, cause(weakest=model.excitation.weakest), scatter)


def gain_error(uncertainty: Uncertainty, gain: ExpertGain, norm: GainNorm) -> Estimate:
    """Bound the part of a gain's error that `uncertainty` carries over from the expert's gain."""
    size, cause, scatter = uncertainty.bound(norm)
    if norm(uncertainty.suspects[why.MISFIT].shift) > 0.1 * size:
        cause = why.MISFIT
    cause = why.GAIN_NOISE if cause == why.NOISE else cause
    return Estimate(size, cause(weakest=gain.excitation.weakest), scatter)


def total(*parts: Estimate) -> Estimate:
    """The sum of bounds, with the advice of the largest. Their scatters add in squares."""
    size, advice = sum(part.size for part in parts), max(parts, key=lambda part: part.size).advice
    if not math.isfinite(size):
        return Estimate(math.inf, advice)
    scatter = math.hypot(*(part.scatter for part in parts))
    return Estimate(size - sum(part.scatter for part in parts) + scatter, advice, scatter)
