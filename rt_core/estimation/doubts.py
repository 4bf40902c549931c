"""What may be wrong with a fitted model beyond its scatter, and how far each would move it."""

from collections.abc import Mapping, Sequence

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import bounds, estimates
from rt_core.causes.cause import Cause
from rt_core.estimation import misfit
from rt_core.estimation.equations import in_new_state
from rt_core.estimation.regression import Fit, fit_with_delay
from rt_core.estimation.structure import RateFilter, lagging_rates, with_true_rates
from rt_core.estimation.uncertainty import Suspect, Uncertainty
from rt_core.integrals.first_order import Integrals

LEAST_DELAY_TICKS = 0.01  # Less is not worth reporting.
FILTER_MARGIN = 1.5  # The change of state that undoes a filter does so to first order only.
MIXING_MARGIN = 2.0  # An observer's error shows in its rates, but is also in its positions.


def each_alone(fit: Fit, agents: Sequence[Integrals]) -> dict[Integrals, Fit]:
    """Of several agents, the fit of each whose own data determines one."""
    pools = {agent: fit.pool.only(agent) for agent in agents if len(agents) > 1}
    return {
        agent: fit_with_delay(pool)
        for agent, pool in pools.items()
        if pool.parts and pool.excitation(fit.delay).level >= 1
    }


def of_fit(fit: Fit, alone: Mapping[Integrals, Fit]) -> dict[Cause, Suspect]:
    """What the residuals show, and how far each agent's own fit is. The shifts are per tick."""
    lag = misfit.input_lag(fit)
    suspects = {bounds.LEAK: Suspect(fit.leak()), bounds.LAG: lag}
    if found := misfit.nonlinearity(fit):
        suspects[found.cause] = Suspect(found.shift)
    if hidden := misfit.observer(fit, lag):
        suspects[bounds.OBSERVER] = hidden
    if (shifts := misfit.unexplained(fit, found.rest if found else fit.residuals)) is not None:
        suspects[bounds.UNEXPLAINED] = Suspect(shifts)
    for cause, own in zip(bounds.AGENTS_APART, alone.values(), strict=False):
        suspects[cause] = Suspect(own.theta - fit.theta, own.deviations[0] - fit.deviations[0])
    return suspects


def of_delay(fit: Fit, alone: Mapping[Integrals, Fit]) -> tuple[float, float]:
    """In ticks: the delay if it stands out of its scatter, and how far any agent's may be off."""
    delay = fit.delay if fit.delay > max(fit.delay_scatter, LEAST_DELAY_TICKS) else 0.0
    differing = [own for own in alone.values() if abs(own.delay - fit.delay) > own.delay_scatter]
    apart = [abs(max(own.delay, 0.0) - delay) for own in differing]
    return delay, max([fit.delay_scatter + max(fit.delay - delay, 0.0), *apart])


def of_state(
    fit: Fit, theta: Array, filters: Mapping[int, RateFilter], seen: Uncertainty
) -> dict[Cause, Suspect]:
    """What filters, observers and the sampling may do to the continuous `theta`."""
    agent, (n, p), shifts = fit.pool.parts[0].agent, theta.shape, {}
    if filters:
        scale = np.array([filters[at].scale if at in filters else 1.0 for at in range(p)])
        shifts[bounds.RATE_SCALE] = theta * scale[:n, None] / scale - theta
    if lagging := lagging_rates(agent, theta[:, :n]):
        change, names = np.eye(p), agent.rig.state_names
        for (rate, position), lag_s in lagging.items():
            change[position, rate] = -lag_s  # A lag on all signals alike changes no plant.
        pairs = [f'"{names[rate]}" = "{names[position]}"' for rate, position in lagging]
        shifts[bounds.FILTER(pairs=pairs)] = FILTER_MARGIN * (in_new_state(theta, change) - theta)
    if bounds.OBSERVER in seen.suspects:
        shifts[bounds.MIXED] = MIXING_MARGIN * (with_true_rates(theta, fit.pool.rms) - theta)
    for_hold = theta - fit.pool.equations.continuous(fit.theta, 0.0)[0]
    if fit.leads:  # The input was not held, so correcting for a hold may err.
        shifts[estimates.SLOW_LOG] = for_hold
    if agent.sensing.rates:  # Their equations are exact to second order in the period only.
        turn = agent.rig.period_s * np.abs(np.linalg.eigvals(theta[:, :n])).max()
        shifts[bounds.COARSE] = for_hold * turn**2
    return {cause: Suspect(shift) for cause, shift in shifts.items()}


def assumptions(
    fit: Fit, agents: Sequence[Integrals], noise_driven: Sequence[int]
) -> tuple[Cause, ...]:
    """What the fit took for granted, and the data could not check."""
    names, named = agents[0].rig.state_names, dict(agents[0].sensing.integrals)
    notes = [
        estimates.UNNAMED_INTEGRAL(name=names[state], of=names[of])
        for state, (of, _) in fit.pool.equations.integrals.items()
        if state not in named
    ]
    if any(agent.moved(agent.reference_columns) for agent in agents) and not all(
        any(agent.moved(agent.probe_columns[[i]]) for agent in agents)
        for i in range(agents[0].rig.m)
    ):
        notes.append(estimates.REFERENCE_AS_PROBE)
    if noise_driven:
        notes.append(estimates.NOISE_DRIVEN(names=[names[i] for i in noise_driven]))
    return (*notes, estimates.LEAD_ALLOWED_FOR) if fit.leads else tuple(notes)
