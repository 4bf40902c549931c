"""Check against the data which states are integrals and which are rates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import estimates as why
from rt_core.errors import Unsettled
from rt_core.estimation.equations import in_new_state
from rt_core.estimation.misfit import least_squares
from rt_core.integrals.columns import centre, unpack
from rt_core.integrals.first_order import Integrals
from rt_core.sensing.structure import Rate

LEAST_ROWS = 16
# Shares of a signal's variance that a relation leaves over when it holds, and when it nearly does.
EXACT, NEAR = 1e-3, 0.05
# A named rate is refused beyond this share left over, or this error of scale.
RATE_MISFIT, RATE_SCALE_ERROR = 0.3, 0.1
NEARLY_A_RATE = 0.3


class RateFilter(NamedTuple):
    """The logged rate is `scale s / (lag_s s + 1)` times the position, by backward Euler."""

    lag_s: float
    scale: float


def find_integrals(agents: Sequence[Integrals]) -> dict[int, tuple[int, float]]:
    """For each state that sums a state's distance from its reference: that state, and the factor.

    These are the named ones, and those that the data shows. Taken as part of the plant, an integral
    would seem to be driven by the input, because the reference reaches both.
    """
    rig, sensing = agents[0].rig, agents[0].sensing
    found = {state: (of, 1.0) for state, of in sensing.integrals if of is not None}
    for agent in agents:
        # References are summed without their steps' lengths, so uneven steps spoil the check.
        even = abs(agent.step_s / rig.period_s - 1) < EXACT
        for state, of in sensing.integrals:
            if of is not None and (even or not agent.references):
                _check_named(agent, state, of)
        if not agent.references or len(grams := _grams(agent)) < 2:
            continue
        known = {*found, *(index for rate in sensing.rates for index in rate[:2])}
        moving = np.array([agent.moved(bank[None]) for bank in agent.reference_columns])
        for i in set(range(rig.n)) - known:
            for j in np.flatnonzero(moving).tolist():
                if i != j and (factor := _sums_error(agent, grams, i, j)):
                    found[i] = j, factor
        for state, _ in sensing.integrals:
            if moving.any() and state not in found:
                raise Unsettled(why.SUMS_UNSEEN(name=rig.state_names[state]))
    return found


def _check_named(agent: Integrals, i: int, j: int) -> None:
    """Unsettled unless state i sums state j. A rig's own label may hide a factor or a leak."""
    columns, names = agent.columns, agent.rig.state_names
    pick = np.eye(columns.gram_size)
    change = pick[:, columns.rate]
    rest = change[:, i] - agent.rig.period_s * pick[:, columns.state[j]]
    free = [change[:, j], *(pick[:, agent.reference_columns[j]].T if agent.references else ())]
    wrong = [
        _fit(gram, rest, *free)[1] * (rest @ gram @ rest)
        > EXACT * (change[:, i] @ gram @ change[:, i])
        > 0
        for gram in _grams(agent)
    ]
    if wrong and all(wrong):
        raise Unsettled(why.NOT_THE_INTEGRAL(name=names[i], of=names[j]))


def _sums_error(agent: Integrals, grams: list[Array], i: int, j: int) -> float | None:
    """The factor, if state i sums state j's error. Unsettled if it is too near that to trust."""
    columns, names = agent.columns, agent.rig.state_names
    pick = np.eye(columns.gram_size)
    change, state = pick[:, columns.rate], pick[:, columns.state]
    error = state[:, j] - change[:, j] / 2 - pick[:, agent.reference_columns[j, 0]]
    (factor,), left = _fit(grams[-1], change[:, i], error)
    if left < EXACT:
        # Brief anti-windup lowers the fitted factor, by no more than its residual allows.
        factor = float(factor) / agent.rig.period_s
        return float(np.sign(factor)) if (abs(factor) - 1) ** 2 < 4 * left else factor
    leaks = _fit(grams[-1], change[:, i], error, state[:, i])[1] < EXACT
    # A servo's speed also changes with the error and with itself, but it moves the position.
    moves = min(_fit(gram, change[:, j], state[:, i], state[:, j])[1] for gram in grams[:2]) < NEAR
    probed = all(agent.moved(bank[None]) for bank in agent.probe_columns)
    if (left < NEAR or leaks) and not (moves or probed):
        raise Unsettled(why.LEAKY_INTEGRAL(name=names[i], of=names[j]))
    return None


def rate_filters(agent: Integrals) -> dict[int, RateFilter]:
    """How each rate whose filter is not stated follows from its position. Unsettled if not."""
    unknown = [rate for rate in agent.sensing.rates if rate.cutoff_rad_s is None]
    grams = _grams(agent) if unknown else []
    return {rate.state: _rate_filter(agent, grams, rate) for rate in unknown if grams}


def _rate_filter(agent: Integrals, grams: list[Array], rate: Rate) -> RateFilter:
    columns, h = agent.columns, agent.rig.period_s
    pick = np.eye(columns.gram_size)
    moved, change = pick[:, columns.rate[rate.position]], pick[:, columns.rate[rate.state]]
    newest = h * (pick[:, columns.state[rate.state]] + change / 2)
    fits = [_fit(gram, moved, newest, change) for gram in grams]
    (inverse, lag_s), left = min(fits, key=lambda fit: fit[1])
    if left > RATE_MISFIT or abs(inverse - 1) > RATE_SCALE_ERROR:
        name, of = (agent.rig.state_names[i] for i in rate[:2])
        cause = why.NOT_THE_RATE if left > RATE_MISFIT else why.SCALED_RATE(scale=1 / inverse)
        raise Unsettled(cause(name=name, of=of))
    return RateFilter(max(float(lag_s / inverse), 0.0), 1 / float(inverse))


def lagging_rates(agent: Integrals, A: Array) -> dict[tuple[int, int], float]:
    """States that are another's rate but for a lag, though not named so: the lag in seconds.

    The keys are (rate, position). Such a filter is nearly a change of state, so residuals hardly
    show it. The lag is negative if the position has the filter.
    """
    columns, h, grams = agent.columns, agent.rig.period_s, None
    pick, found = np.eye(columns.gram_size), {}
    for position, rate in np.argwhere(np.abs(A - 1) < RATE_MISFIT).tolist():
        if position == rate or any(position in named[:2] for named in agent.sensing.rates):
            continue
        grams = grams or _grams(agent)
        moved, change = pick[:, columns.rate[position]], pick[:, columns.rate[rate]]
        mean = h * pick[:, columns.state[rate]]
        for gram in grams:
            (scale, lag_s), left = _fit(gram, moved, mean, change)
            clear = left < min(EXACT, _fit(gram, moved, mean)[1] / 2)
            # A sum by forward Euler is half a tick behind what it sums, and is no filter.
            if clear and abs(scale - 1) < NEAR and not -0.75 * h < lag_s < 0.25 * h:
                found[rate, position] = float(lag_s)
    return found


def with_true_rates(theta: Array, rms: Array) -> Array:
    """[A B D] after each state that is nearly another's rate is made exactly that.

    An observer with a wrong A mixes a little of each state into its estimates. They then obey a
    linear model perfectly well, and only these rows give it away. `rms` is that of x and u.
    """
    n, change = len(theta), np.eye(theta.shape[1])
    for position, rate in np.argwhere(np.abs(theta[:, :n] - 1) < NEARLY_A_RATE).tolist():
        rest = (theta[position] - np.eye(theta.shape[1])[rate])[: len(rms)] * rms
        if position != rate and np.linalg.norm(rest) < NEARLY_A_RATE * rms[rate]:
            change[rate] = theta[position]
    return in_new_state(theta, change)


def _grams(agent: Integrals) -> list[Array]:
    """Centred, from the narrowest window to the widest that has enough hats."""
    return [
        centre(unpack(window.grams.sum(axis=0))[None], agent.columns.one)[0][0]
        for window in agent.windows
        if window.rows >= LEAST_ROWS
    ]


def _fit(gram: Array, target: Array, *regressors: Array) -> tuple[Array, float]:
    """The coefficients, and the share of the target's variance that they leave."""
    stacked = np.column_stack(regressors)
    coefficients = least_squares(gram, stacked, target)
    residual, variance = target - stacked @ coefficients, target @ gram @ target
    return coefficients, float(residual @ gram @ residual / variance) if variance > 0 else 1.0
