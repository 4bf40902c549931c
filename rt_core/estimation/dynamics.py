"""Estimate how the state moves, from the interval integrals of one or both agents."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import estimates as why
from rt_core.causes.cause import Cause
from rt_core.errors import Unsettled
from rt_core.estimation import doubts
from rt_core.estimation.equations import Equations
from rt_core.estimation.excitation import Excitation, PoorlyExcited
from rt_core.estimation.instruments import project, unreached
from rt_core.estimation.pooling import Pool
from rt_core.estimation.regression import Fit, fit_with_delay
from rt_core.estimation.structure import find_integrals, rate_filters
from rt_core.estimation.uncertainty import Uncertainty
from rt_core.integrals.first_order import Integrals
from rt_core.integrals.folds import FOLDS

ROWS_PER_REGRESSOR = 4
REWEIGHINGS = 2
COARSE_TURN = 0.1


@dataclass(frozen=True)
class Model:
    """`x' = theta [x; u; d]` of the mechanism, without filters or delay, in the user's units."""

    theta: Array  # (n, n + m + z): [A B D]
    uncertainty: Uncertainty  # of theta
    excitation: Excitation
    rms: Array  # (n + m,) of states and inputs, about their means
    watched_s: float  # The longest record among the agents.
    slow_s: float  # A quarter period of the slowest probing.
    agents: tuple[Integrals, ...] = ()  # Those that had enough data to take part.
    confirmed: tuple[Integrals, ...] = ()  # Those whose data alone determines the model.
    delay_s: float = 0.0  # From the input as recorded to its effect.
    delay_bound_s: float = 0.0  # The true delay is within this of `delay_s`, for each agent.
    # For each state that is a filtered rate: the time constant T of `s / (T s + 1)`, by backward
    # Euler, that best explains it from its position.
    rate_lags_s: dict[int, float] = field(default_factory=dict)
    assumptions: tuple[Cause, ...] = ()  # What the data could not check.

    @property
    def matrices(self) -> tuple[Array, Array, Array]:
        """A, B and D."""
        n, signals = len(self.theta), len(self.rms)
        return self.theta[:, :n], self.theta[:, n:signals], self.theta[:, signals:]


def estimate_model(agents: Sequence[Integrals]) -> Model:
    """The model that `agents` share. Raises Unsettled if their data does not determine it.

    Two-stage least squares on `x[k] - x[k-1] = theta [x; u(t - delay); d]`, summed under the hats.
    """
    rig = agents[0].rig
    least_rows = max(2 * FOLDS, ROWS_PER_REGRESSOR * (rig.n + 2 * rig.m + rig.z))
    ready = tuple(agent for agent in agents if agent.windows[0].rows >= least_rows)

    pool, noise_driven = _first_stage(ready)
    fit, excitation = _second_stage(pool)
    theta, slope = pool.equations.continuous(fit.theta, float(np.mean([a.step_s for a in ready])))

    alone, filters = doubts.each_alone(fit, ready), rate_filters(ready[-1])
    per_tick = Uncertainty(fit.deviations[0], doubts.of_fit(fit, alone))
    uncertainty = per_tick.map(lambda change: slope @ pool.equations.embed(change))
    delay, delay_bound = doubts.of_delay(fit, alone)
    return Model(
        theta=theta,
        uncertainty=uncertainty.also(doubts.of_state(fit, theta, filters, per_tick)),
        excitation=excitation,
        rms=pool.rms,
        watched_s=max(agent.watched_s for agent in ready),
        slow_s=ready[0].slow_s,
        agents=ready,
        confirmed=ready if len(ready) == 1 else tuple(alone),
        delay_s=delay * rig.period_s,
        delay_bound_s=delay_bound * rig.period_s,
        rate_lags_s={state: found.lag_s for state, found in filters.items()},
        assumptions=doubts.assumptions(fit, ready, noise_driven),
    )


def _first_stage(agents: Sequence[Integrals]) -> tuple[Pool, list[int]]:
    """Project on the probing, and on the past of the states that it does not reach; and those."""
    if not (parts := project(agents)):
        raise Unsettled(why.TOO_FEW)
    equations = Equations(agents[0], find_integrals(agents))
    if noise_driven := np.compress(unreached(parts, equations.changes), equations.free).tolist():
        parts = project(agents, noise_driven)
    return Pool(parts, equations), noise_driven


def _second_stage(pool: Pool) -> tuple[Fit, Excitation]:
    """Fit and weigh in turn, for the residuals depend on the delay."""
    pool.require_excitation(0.0)
    fit = Fit.at(pool, 0.0)
    for _ in range(REWEIGHINGS):
        pool.reweigh(fit.residuals, fit.slack)
        try:
            fit = fit_with_delay(pool)
        except np.linalg.LinAlgError:
            pool.require_excitation(fit.delay)
            raise
    if (excitation := pool.excitation(fit.delay)).level < 1:
        if fit.leads:  # A large residual passes for noise, so its cause may be the real obstacle.
            raise Unsettled(why.SLOW_LOG)
        raise PoorlyExcited(excitation, coarse=_turn_per_tick(pool) > COARSE_TURN)
    if fit.delay >= pool.equations.longest_delay:
        raise Unsettled(why.LONG_DELAY(delay_s=fit.delay * pool.equations.rig.period_s))
    return fit, excitation


def _turn_per_tick(pool: Pool) -> float:
    """The phase, in radians, by which the states typically advance from one sample to the next."""
    squares, columns = np.diag(pool.parts[0].gram), pool.equations.columns
    return float(np.sqrt(np.median(squares[columns.rate] / squares[columns.state])))
