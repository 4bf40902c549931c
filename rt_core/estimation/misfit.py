"""Tests of the model itself: scatter cannot show a bias, but the residuals can.

Each test gives the shift of the coefficients (q, p) that its kind of flaw may have caused.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rt_core.arrays import Array
from rt_core.causes import bounds
from rt_core.causes.cause import Cause
from rt_core.estimation.regression import Fit, solve
from rt_core.estimation.uncertainty import LEAVE_OUT, Suspect
from rt_core.integrals.folds import FOLDS

NONLINEARITIES = bounds.FRICTION, bounds.DEAD_ZONE, bounds.LARGE_MOTION, bounds.SOFT_LIMIT

FALSE_ALARMS = 0.01  # The chance that noise alone makes any sign or cube stand out.
PLAIN_SHAPE_SHARE = 0.5  # One that explains this share of a residual counts in any case.
# A sign or a cube of the measured signals is only part of the true term.
SHAPE_MARGIN = 2.0
SHAPE_ROUNDING = 1e-9
UNEXPLAINED_SIGMAS = 3.0
# The coefficients take up a missing lag's effect to first order, and only the second order shows.
# So a misfit that is a share v of the signal counts sqrt(HIDDEN_SCALE / v) times, within limits.
HIDDEN_SCALE, UNEXPLAINED_MARGINS = 0.1, (2.0, 20.0)
# Sensors have noise of their own. Residuals whose correlation has a smaller eigenvalue do not.
SHARED_ERRORS = 0.005
OBSERVER_MARGIN = 5.0  # In simulations, the error was seldom more times the term that shows.


class Nonlinearity(NamedTuple):
    """The terms that stand out of the scatter, named after the one that explains most."""

    cause: Cause
    shift: Array
    rest: Array  # (C, q): the residuals of the fit that has these terms


def nonlinearity(fit: Fit) -> Nonlinearity | None:
    """Regress the residuals on each signal's sign and cube, less what of those is linear.

    What is left of a sign or a cube is nearly independent of the noise, and needs no instrument.
    """
    pool, linear, residuals = fit.pool, fit.regressors, fit.residuals
    columns, rig = pool.equations.columns, pool.equations.rig
    shapes = np.eye(columns.one)[:, np.append(columns.sign, columns.cube)]
    curved = [shapes - linear @ least_squares(part.gram, linear, shapes) for part in pool.parts]
    halves = [shape.T @ part.folds for shape, part in zip(curved, pool.parts, strict=True)]
    pairs = list(zip(halves, curved, strict=True))
    scores = pool.own(half @ residuals for half, _ in pairs)  # (q, folds, shapes)
    sizes = pool.shared((half * shape.T).sum(axis=2) for half, shape in pairs)
    grams = pool.shared(half.sum(axis=0) @ shape for half, shape in pairs)

    floor = SHAPE_ROUNDING * pool.shared(part.moments @ shapes for part in pool.parts)
    size, score = sizes.sum(axis=1, keepdims=True), scores.sum(axis=1, keepdims=True)
    size = np.where(size > floor[:, None], size, np.inf)
    deviations = (scores - sizes * score / size) / (size - LEAVE_OUT * sizes)
    sigmas = -stdtrit(FOLDS - 1, FALSE_ALARMS / 2 / score.size)
    stands_out = (np.abs(score / size) > sigmas * np.linalg.norm(deviations, axis=1)[:, None])[:, 0]
    # Large motion may come in one or two folds only, and then its term has a large scatter.
    energy = pool.own((part.gram @ residuals * residuals).sum(axis=0) for part in pool.parts)
    stands_out |= (score**2 / size)[:, 0] > PLAIN_SHAPE_SHARE * np.abs(energy)[:, None]
    if not stands_out.any():
        return None
    terms = np.zeros(stands_out.shape)
    for i, chosen in enumerate(stands_out):
        if chosen.any():
            pick = np.eye(len(chosen))[:, chosen]
            terms[i, chosen] = _solve_scaled(pick.T @ grams[i] @ pick, score[i, 0, chosen])
    effect = pool.own(linear.T @ part.projected @ shapes @ terms.T for part in pool.parts)
    shift, ticks = fit.answer(effect)
    B = fit.theta[:, pool.equations.inputs]
    cubed, signal = divmod(int((terms * score[:, 0]).sum(axis=0).argmax()), rig.n + rig.m)
    kind, names = NONLINEARITIES[2 * cubed + (signal >= rig.n)], rig.state_names + rig.input_names
    rest = residuals - shapes @ terms.T + linear @ np.hstack([shift, ticks * B]).T
    return Nonlinearity(kind(signal=names[signal]), SHAPE_MARGIN * shift, rest)


def input_lag(fit: Fit) -> Suspect:
    """Free the term `E u'` in each equation, where a delay allows only multiples of B.

    It is left by a filter on some signals, by unequal delays, or by an observer whose model is off.
    The measured state is then the true one plus `E u`, which also moves B by `A E`.
    """
    equations, p = fit.pool.equations, fit.theta.shape[1]
    normal, scores = fit.by_fold
    change = solve(fit.normal, scores.sum(axis=0))
    left = scores - np.einsum("firj,ij->fir", normal, change)
    deviations = -np.sqrt(1 - 1 / FOLDS) * solve(fit.normal - LEAVE_OUT * normal, left)
    both = np.concatenate([change[None], deviations])
    A = fit.theta[:, np.isin(equations.mechanism, equations.free).nonzero()[0]]
    moved = both[..., :p]
    moved[..., equations.inputs] -= A @ both[..., p:]
    return Suspect(moved[0], moved[1:] - fit.deviations[0])


def observer(fit: Fit, lag: Suspect) -> Suspect | None:
    """What an observer's model may hide, if the residuals have fewer sources than equations.

    An observer corrects all its estimates from a few sensors. If its B is off, the fit takes up
    most of the effect, and the rest is an `input_lag` that may not stand out of its scatter.
    """
    errors = fit.residuals.T @ fit.pool.parts[0].gram @ fit.residuals
    if not (np.diag(errors) > 0).all():
        return None
    sizes = np.sqrt(np.diag(errors))
    if np.linalg.eigvalsh(errors / np.outer(sizes, sizes))[0] > SHARED_ERRORS:
        return None
    assert lag.spread is not None
    return Suspect(OBSERVER_MARGIN * np.concatenate([lag.shift[None], lag.spread]))


def unexplained(fit: Fit, residuals: Array) -> Array | None:
    """Residuals that the instruments still explain, alike in separate stretches of the record.

    Products of different folds have no mean under noise of any colour. The result is a stack: the
    axes of the ellipsoid of shifts that a residual of this size could cause.
    """
    pool, (q, p) = fit.pool, fit.theta.shape
    explained = np.concatenate(
        [
            part.explained @ residuals * np.sqrt(weights)
            for part, weights in zip(pool.parts, pool.weights.T, strict=True)
        ],
        axis=1,
    )  # (folds, instruments, q)
    products = np.einsum("fki,gki->ifg", explained, explained) * (1 - np.eye(FOLDS))
    excess, scatter = products.sum(axis=(1, 2)), np.sqrt(2 * (products**2).sum(axis=(1, 2)))
    flawed = np.flatnonzero(excess > UNEXPLAINED_SIGMAS * scatter)
    if not len(flawed):
        return None
    changes = pool.equations.changes
    signal = pool.own((part.projected @ changes * changes).sum(axis=0) for part in pool.parts)
    visible = np.sqrt(excess[flawed] / signal[flawed])
    margin = np.clip(np.sqrt(HIDDEN_SCALE / visible), *UNEXPLAINED_MARGINS)
    # One flaw shows in several equations, and moves them together.
    together = explained.sum(axis=0)[:, flawed]
    mixes = np.linalg.qr(together / np.linalg.norm(together, axis=0), mode="r")
    roots = np.linalg.inv(np.linalg.cholesky(fit.normal[flawed, :p, :p]))
    axes = np.zeros((len(mixes), p, q, p))
    axes[:, :, flawed] = np.einsum("ci,ikr->ckir", mixes * margin * np.sqrt(excess[flawed]), roots)
    return axes.reshape(-1, q, p)


def least_squares(gram: Array, regressors: Array, targets: Array) -> Array:
    """The coefficients of `targets` on `regressors`, which are both maps from a Gram's columns."""
    half = regressors.T @ gram
    return _solve_scaled(half @ regressors, half @ targets)


def _solve_scaled(normal: Array, right: Array) -> Array:
    """Solve normal equations that may be singular, whatever the columns' units."""
    scale = np.sqrt(np.abs(np.diag(normal)))
    scale[scale == 0] = 1.0
    scaled = normal / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    return (np.linalg.solve(scaled, (right.T / scale).T).T / scale).T
