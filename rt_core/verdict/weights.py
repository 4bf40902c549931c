"""Bounds on diagonal weights: the least and most of each among the costs that the data allows.

Near a fit, a change dw of the weights moves the gain by `J dw`. The data bounds that move along
any direction. Taking the directions that isolate each weight, and each entry of the gain, gives a
polytope of positive weights, and two linear programs a weight give its extent.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from rt_core.arrays import Array
from rt_core.cost.uniqueness import visible_part
from rt_core.estimation.dynamics import Model
from rt_core.estimation.expert_gain import ExpertGain
from rt_core.verdict.assessment import ROUNDING
from rt_core.verdict.fit import Evidence, Fit

LEAST_DIGITS, MOST_DIGITS = 2, 9
SINGLE_PRECISION = 2.0**-24
# Of the Riccati solver that made the gain. A discrete one loses more digits at a short step.
SOLVER_PRECISION, DISCRETE_PRECISION = 1e-9, 5e-8
CURVATURE = 1.1  # The worst rounding is no rare event, so it needs a margin for the linearisation.
NUDGE = 1e-6
# When its presolve fails, HiGHS writes to standard output, which is for the result.
_PLAIN_SIMPLEX = {"bounds": (None, None), "method": "highs-ds", "options": {"presolve": False}}


class Bounds(NamedTuple):
    """On the diagonal of diag(Q, R), in the user's units."""

    low: Array  # (n + m,)
    high: Array  # (n + m,) inf where the data sets no limit
    free_directions: int  # In which the weights can change, and the gain not show it.


def weight_bounds(fit: Fit) -> Bounds:
    """Bound each weight of a diagonal fit. They allow for a gain that was rounded when typed."""
    frame, cost, family, metric = fit.frame, fit.cost, fit.family, fit.norm.metric
    weights, free = np.append(np.diag(cost.Q), np.diag(cost.R)), family.free
    slopes = _slopes(fit)
    both = np.vstack([metric @ slopes, family.trace_rows[:, free]])
    visible, rank, inverse = visible_part(both, family.n, fit.bound.size)
    size = len(metric)
    directions = np.vstack([inverse[inverse[:, :size].any(axis=1), :size], np.eye(size)])
    reach = _reach(fit, directions @ metric)[:, None]
    rows = directions @ visible[:size] / reach
    doubt = _slope_errors(fit, slopes, directions @ metric) / reach
    low, high = weights.copy(), weights.copy()
    low[free], high[free] = _extent(rows, doubt, visible[size:], weights[free])
    units = np.append(frame.output, frame.input) ** 2
    unseen = max(int(free.sum()) - rank, int(np.isinf(high).any()))
    return Bounds(low / units, high / units, unseen)


def rounding(evidence: Evidence) -> Array:
    """How far each entry of the gain is from the designer's, if it looks typed; else zeros.

    It may have been typed to so many digits, or to so many decimals: the coarser reading counts.
    """
    K, gain = np.abs(evidence.K), evidence.gain
    error = 1e-12 * K + (gain.uncertainty.entrywise() if isinstance(gain, ExpertGain) else 0.0)
    # It may also have passed through a float32, after being typed.
    found = SINGLE_PRECISION * K * (np.abs(K - K.astype(np.float32)) <= error).all()
    error = error + found
    largest = 10.0 ** np.floor(np.log10(K.max() or 1.0))
    leading = np.where(error < K, 10.0 ** np.floor(np.log10(K + error + 1e-300)), 0.0)

    def typed_in(unit: Array) -> bool:
        off = np.abs(K - unit * np.round(K / np.where(unit > 0, unit, 1.0)))
        return bool(((off <= error) & (10 * error < np.where(unit > 0, unit, unit.max()))).all())

    for first in (leading, np.full_like(K, largest)):
        units = (first * 10.0 ** (1 - digits) for digits in range(LEAST_DIGITS, MOST_DIGITS + 1))
        found = np.maximum(found, next((unit for unit in units if typed_in(unit)), 0.0) / 2)
    return found


def rounding_error(fit: Fit) -> float:
    """The most that the rounding of a typed gain adds to its distance from an optimal one."""
    entries = np.diag(fit.frame.gain(rounding(fit.evidence)).ravel())
    return sum(fit.norm(entry) for entry in entries if entry.any())


def _slopes(fit: Fit, model: Model | None = None) -> Array:
    """Of the gain in each free weight: on the fit's model, or with the same gains on another."""
    Q, R, (P, K, L), *_ = fit.cost
    game = fit.game if model is None else fit.frame.game(model)
    return game.linearise_diagonal(game.loop(K, L), Q, R, K, L, P)[0][:, fit.family.free]


def _reach(fit: Fit, directions: Array) -> Array:
    """How far the true weights' gain may lie from the fit's, along each direction."""
    frame, parts = fit.frame, fit.uncertainties()
    precision = DISCRETE_PRECISION if frame.step_s else SOLVER_PRECISION
    typed = CURVATURE * rounding(fit.evidence) + precision * np.abs(fit.evidence.K)
    exact = frame.gain(typed).ravel() + ROUNDING.size * np.abs(fit.cost.saddle.K).max()
    # A miss that the data does not account for is an error of unknown sign in those entries.
    entries = exact + sum(part.entrywise().ravel() for part in parts)
    exact = exact + np.maximum(np.abs(fit.miss) - entries, 0.0)
    along = sum(part.map(lambda move: move @ directions.T).entrywise().ravel() for part in parts)
    return along + np.abs(directions) @ exact + np.abs(directions @ fit.miss)


def _slope_errors(fit: Fit, slopes: Array, directions: Array) -> Array:
    """Bounds on `directions @ slopes`. A slope within its own error may be zero."""
    model, frame = fit.evidence.plant, fit.frame
    if not isinstance(model, Model):
        return np.zeros((len(directions), slopes.shape[1]))
    length = NUDGE * np.linalg.norm(frame.theta(model.theta))

    def moved(changes: Array) -> Array:
        if changes.ndim > 2:
            return np.array([moved(change) for change in changes])
        share = length / (np.linalg.norm(frame.theta(changes)) or length)
        nudged = _slopes(fit, replace(model, theta=model.theta + share * changes))
        return directions @ (nudged - slopes) / share

    return model.uncertainty.map(moved).entrywise()


def _extent(rows: Array, doubt: Array, held: Array, weights: Array) -> tuple[Array, Array]:
    """The range of each `w = weights + dw >= 0`, with `held dw = 0` and `|rows dw| <= 1`.

    While entry j is pushed, each limit of 1 widens by `doubt[:, j] |dw_j|`.
    """
    from scipy.optimize import linprog  # Slow to import, and only diagonal costs need it.

    low, high = np.zeros_like(weights), np.full_like(weights, np.inf)
    finite = np.isfinite(rows).all() and np.isfinite(doubt).all()
    if not (finite and weights.all() and held.any(axis=1).all()):
        return low, high
    # The solver needs numbers of one size: a unit of its variables uses up a limit or a weight.
    largest = np.abs(np.vstack([rows, held])).max(axis=0)
    scale = np.maximum(weights, (largest > 0) / np.where(largest > 0, largest, 1.0))
    basis = null_space(held * scale) if len(held) else np.eye(len(weights))
    basis = basis @ np.linalg.inv(np.linalg.qr(np.vstack([rows * scale @ basis, basis]), mode="r"))
    moves = scale[:, None] * basis  # dw, from the variables
    limits = np.vstack([rows @ moves, -rows @ moves])
    lengths = np.linalg.norm(moves, axis=1) + 1e-300
    ceilings = np.append(np.ones(len(limits)), np.minimum(weights / lengths, 1e12))
    for j, move in enumerate(moves):
        for sign, ends in ((-1, low), (1, high)):
            widened = limits - sign * np.outer(np.tile(doubt[:, j], 2), move)
            conditions = np.vstack([widened, -moves / lengths[:, None]])
            best = linprog(-sign * move / lengths[j], conditions, ceilings, **_PLAIN_SIMPLEX)
            if best.success:  # Otherwise it is unbounded, or not known to be bounded.
                ends[j] = weights[j] + move @ best.x
    return np.where(low > 1e-6 * np.where(high < np.inf, high, weights), low, 0.0), high
