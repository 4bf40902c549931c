"""Regress the expert's law, `u - e = offset - K (x - reference)`, from its own samples."""

from dataclasses import dataclass

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import estimates as why
from rt_core.causes.bounds import MISFIT, NOISY_STATE
from rt_core.errors import Unsettled
from rt_core.estimation.excitation import Excitation, measure_excitation
from rt_core.estimation.uncertainty import Suspect, Uncertainty, jackknife
from rt_core.integrals import hats
from rt_core.integrals.columns import centre, unpack
from rt_core.integrals.first_order import Integrals, Window
from rt_core.integrals.folds import FOLDS

GRAM_ROUNDING = 1e-14  # A residual with less than this share of the signals' energy is rounding.


@dataclass(frozen=True)
class ExpertGain:
    """The expert's law, in the user's units."""

    K: Array  # (m, n)
    offset: Array  # (m,)
    uncertainty: Uncertainty  # of K
    excitation: Excitation
    state_rms: Array  # (n,) about the mean

    @property
    def misfit_share(self) -> float:
        """How far what the law leaves unexplained may have moved K, relative to its size."""
        shift, rms = self.uncertainty.suspects[MISFIT].shift, self.state_rms
        return float(np.linalg.norm(shift * rms) / np.linalg.norm(self.K * rms))


def estimate_gain(expert: Integrals) -> ExpertGain:
    """The estimate of the window width that gives the smallest error bound."""
    least_rows = max(2 * FOLDS, 3 * expert.rig.n)
    fits = [_regress(expert, window) for window in expert.windows if window.rows >= least_rows]
    if not (gains := [fit for fit in fits if isinstance(fit, ExpertGain)]):
        weak = (why.NOT_SEPARATED(weakest=f.weakest) for f in fits if isinstance(f, Excitation))
        raise Unsettled(next(weak, why.TOO_FEW_OF_EXPERT))
    K, rms, norm = gains[0].K, gains[0].state_rms, np.linalg.norm
    if not K.any():
        raise Unsettled(why.NO_FEEDBACK)

    def relative(change: Array) -> float:
        return max(float(norm(change * units) / norm(K * units)) for units in (1.0, rms))

    return min(gains, key=lambda gain: gain.uncertainty.bound(relative).size)


def _regress(expert: Integrals, window: Window) -> ExpertGain | Excitation:
    n, m = expert.rig.n, expert.rig.m
    x, u = slice(0, n), slice(n, n + m)
    raw, ones = unpack(window.law_grams), window.tallies[:, hats.LAW_ONES].sum()
    if ones == 0:
        return Excitation(0.0, expert.rig.state_names)
    folds, alternating = (centre(raw[:, kind], -1)[0][:, :-1, :-1] for kind in range(2))
    white = alternating.sum(axis=0)
    gram = folds.sum(axis=0)
    excitation = measure_excitation(
        gram[x, x], np.zeros((n, n)), np.einsum("fii->i", raw[:, 0])[x], expert.rig.state_names
    )
    if excitation.level < 1:
        return excitation
    try:
        slope, spread = jackknife(folds[:, x, x], folds[:, x, u])
    except np.linalg.LinAlgError:
        return excitation
    inverse = np.linalg.inv(gram[x, x])
    residual = np.hstack([-slope, np.eye(m)])
    # Noise on x that the expert did not act on shrinks the slope by what it adds to the Gram.
    shrinkage = residual @ white[:, x] @ inverse
    # A residual beyond white noise (an unstated limit, a filter, a change of law) may be biasing
    # the slope. Allow it the largest shift that a term of its size could cause.
    squares = np.einsum("ij,jk,ik->i", residual, gram, residual)
    white_squares = np.einsum("ij,jk,ik->i", residual, white, residual)
    # Differences that reach into saturated samples can claim more noise than the residual holds.
    claimed = np.maximum(white_squares, np.maximum(squares, 1e-300))
    shrinkage *= np.clip(2 * squares / claimed, 0.0, 1.0)[:, None]
    sizes = np.sqrt(np.einsum("fii->i", raw[:, 0])[: n + m])
    rounding = GRAM_ROUNDING * (np.abs(residual) @ sizes) ** 2
    excess = np.maximum(squares - white_squares * (1 + 6 / np.sqrt(window.rows)) - rounding, 0.0)
    # Its direction is not known, but is that of some mix of the states' own motions.
    scale = np.sqrt(np.abs(np.diag(inverse)))
    values, vectors = np.linalg.eigh(inverse / np.outer(scale, scale))
    directions = (vectors * np.sqrt(np.abs(values))).T * scale
    misfit = np.einsum("ij,kb->ikjb", np.diag(np.sqrt(excess)), directions).reshape(m * n, m, n)
    level = expert.law_level(window)
    return ExpertGain(
        K=-slope,
        offset=level[u] - slope @ level[x],
        uncertainty=Uncertainty(
            -spread, {NOISY_STATE: Suspect(shrinkage), MISFIT: Suspect(misfit)}
        ),
        excitation=excitation,
        state_rms=np.sqrt(np.diag(gram)[x] / ones),
    )
