"""Fit the coefficients and the input's delay together, and find how the fit answers errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rt_core.arrays import Array
from rt_core.estimation.pooling import Pool
from rt_core.estimation.uncertainty import COVERAGE, LEAVE_OUT
from rt_core.integrals.folds import FOLDS

# A delay that is not the nearest minimum from zero must leave at most this share of its misfit.
FAR_DELAY_SHARE = 0.5
DELAY_STEPS = 3
LONGEST_LEAD = 0.5  # In ticks: that of an input that changes smoothly between samples.
LEAST_LEAD = 0.15  # A controller twice as fast as its log gives 0.25.
RIDGE = 1e-15


@dataclass(frozen=True)
class Fit:
    """The pool's fit at one delay. It has q equations and p regressors."""

    pool: Pool
    delay: float  # In ticks.
    regressors: Array  # (C, p + m), with the slopes in the delay last
    normal: Array  # (q, p + m, p + m)
    theta: Array  # (q, p)
    residuals: Array  # (C, q): the map from the columns to each equation's residual
    score: Array  # (q, p + m): the projected regressors times the residual

    @classmethod
    def at(cls, pool: Pool, delay: float) -> "Fit":
        """Solve the normal equations."""
        equations = pool.equations
        p, regressors = len(equations.names), equations.regressors(delay)
        terms = np.hstack([regressors, equations.centred_slope(delay)])
        normal, right = pool.normal_equations(terms)
        bend = equations.bend(solve(normal[:, :p, :p], right[:, :p]), delay)
        theta = solve(normal[:, :p, :p], (right - _times(normal[..., p:], bend))[:, :p])
        both, kept = np.hstack([theta, bend]), slice(regressors.shape[1])
        residuals, score = equations.changes - terms @ both.T, right - _times(normal, both)
        return cls(pool, delay, regressors, normal[:, kept, kept], theta, residuals, score[:, kept])

    @property
    def slack(self) -> Array:
        """(C, q): the most that the input's timing within a tick can add to each equation.

        Weighted as more exact than this, a position's equation would rule the delay.
        """
        bend = self.pool.equations.coupling(self.theta) / 8
        return self.regressors[:, self.theta.shape[1] :] @ bend.T

    @cached_property
    def by_fold(self) -> tuple[Array, Array]:
        """Each fold's share (folds, q, ...) of `normal`, and of regressors times residuals."""
        pool, size = self.pool, self.regressors.shape[1]
        both = np.hstack([self.regressors, self.residuals])
        folds = [part.by_fold(self.regressors, both) for part in pool.parts]
        return (
            pool.shared(fold[..., :size] for fold in folds).swapaxes(0, 1),
            pool.own(fold[..., size:] for fold in folds).swapaxes(0, 1),
        )

    def answer(self, scores: Array, normal: Array | None = None) -> tuple[Array, Array]:
        """The changes of theta and of the delay that cancel `scores` (..., q, p + m).

        A score is the regressors times a residual. The delay is common to all equations, and acts
        in each through its B.
        """
        normal = self.normal if normal is None else normal
        p, B = self.theta.shape[1], self.theta[:, self.pool.equations.inputs]
        coupling = _times(normal[..., p:], B)
        back = np.einsum("ij,...ijr->...ir", B, normal[..., p:, :p])
        fixed, per_tick = (solve(normal[..., :p, :p], side[..., :p]) for side in (scores, coupling))
        pull, stiffness = (
            (B * side[..., p:]).sum(axis=(-2, -1)) - (back * moved).sum(axis=(-2, -1))
            for side, moved in ((scores, fixed), (coupling, per_tick))
        )
        ticks = pull / np.where(stiffness != 0, stiffness, np.inf)
        return fixed - per_tick * ticks[..., None, None], ticks

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """The jackknife's, of theta (folds, q, p) and of the delay (folds,)."""
        normal, scores = self.by_fold
        return self.answer(-np.sqrt(1 - 1 / FOLDS) * scores, self.normal - LEAVE_OUT * normal)

    @property
    def delay_scatter(self) -> float:
        """What chance seldom adds to the delay."""
        return COVERAGE * float(np.linalg.norm(self.deviations[1]))

    @property
    def leads(self) -> bool:
        """Whether the input acts before its record, as one does that changes between samples."""
        return -self.delay > max(self.delay_scatter, LEAST_LEAD)

    def leak(self) -> Array:
        """The bias left because instruments also fit noise by chance."""
        pool = self.pool
        return self.answer(
            pool.own(part.leak(self.regressors, self.residuals) for part in pool.parts)
        )[0]


def solve(matrices: Array, vectors: Array) -> Array:
    """A stack of linear systems."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def fit_with_delay(pool: Pool) -> Fit:
    """Search the whole delays, and refine the best by Gauss-Newton steps."""
    misfits = _misfit_by_delay(pool)
    best = 0
    while best + 1 < len(misfits) and misfits[best + 1] < misfits[best]:
        best += 1
    if misfits.min() < FAR_DELAY_SHARE * misfits[best]:
        best = int(misfits.argmin())
    fit = Fit.at(pool, best)
    low, high = max(best - 1, -LONGEST_LEAD), min(best + 1, pool.equations.longest_delay)
    for _ in range(DELAY_STEPS):
        _, ticks = fit.answer(fit.score)
        fit = Fit.at(pool, float(np.clip(fit.delay + np.nan_to_num(ticks), low, high)))
    return fit


def _misfit_by_delay(pool: Pool) -> Array:
    """What the instruments explain of the best fit's residuals, for each whole delay."""
    equations = pool.equations
    p, (size, _, m) = len(equations.names), equations.input_bank.shape
    others = np.delete(equations.regressors(0.0)[:, :p], equations.inputs, axis=1)
    normal, right = pool.normal_equations(
        np.hstack([others, equations.input_bank.reshape(size, -1)])
    )
    changes = equations.changes
    total = pool.own((part.projected @ changes * changes).sum(axis=0) for part in pool.parts).sum()
    # Take the states and disturbances out once, and only the inputs are left to fit.
    k = others.shape[1]
    through = np.linalg.solve(normal[:, :k, :k], np.dstack([normal[:, :k, k:], right[:, :k]]))
    total -= np.vdot(right[:, :k], through[..., -1])
    rest = np.dstack([normal[:, k:, k:], right[:, k:]]) - normal[:, k:, :k] @ through
    mix = np.kron(equations.delay_weights[1:, None], np.eye(m))  # (delays, m, shifts m)
    half = mix[:, None] @ rest
    inputs, sides = half[..., :-1] @ mix[:, None].swapaxes(-1, -2), half[..., -1]
    floor = RIDGE * np.einsum("ijj->ij", normal)[:, k : k + m, None] * np.eye(m)
    return np.abs(total - (sides * solve(inputs + floor, sides)).sum(axis=(1, 2)))
