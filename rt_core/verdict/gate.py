"""The check that a gain must pass before it may drive the plant."""

from rt_core.arrays import Array
from rt_core.causes import handover as why
from rt_core.causes.cause import Cause
from rt_core.estimation.dynamics import Model
from rt_core.law import Law
from rt_core.sensing.structure import Sensing
from rt_core.systems.sampled_loop import SampledLoop, as_run, mechanism

# A filter that was only estimated may be of another form, so it must also do when this much slower.
FILTER_MARGIN = 1.25


def check_loop(
    model: Model, control: Array | Law, sensing: Sensing, lag_ticks: int
) -> Cause | None:
    """Why the loop that would really run is not stable on every plausible model; None if it is.

    `control` is a gain on the state, with its filters and integrators, or a law on the model's
    first states. Its commands are held, and late by `lag_ticks` plus the model's delay.
    """
    period_s = sensing.rig.period_s
    delay_s = model.delay_s + lag_ticks * period_s
    if isinstance(control, Law):
        law = slowest = unfiltered = control
    else:
        lags_s = _filter_lags(model, sensing, 1.0)
        if len(lags_s) < len(sensing.rates):
            return why.UNSEEN
        law = as_run(control, sensing, lags_s)
        slowest = as_run(control, sensing, _filter_lags(model, sensing, FILTER_MARGIN))
        unfiltered = as_run(control, sensing, dict.fromkeys(lags_s, 0.0))

    def stable(law: Law, delay_s: float, change: Array | float = 0.0) -> bool:
        A, B, C = mechanism(model.theta + change, model.rms, sensing)
        return SampledLoop(A, B, C[: law.K.shape[1]], law, period_s, delay_s).radius() < 1

    least_s = delay_s - min(model.delay_bound_s, model.delay_s)
    most_s = delay_s + model.delay_bound_s
    if not stable(law, delay_s):
        if stable(law, least_s):
            return why.DOUBTFUL
        if stable(law, 0.0):
            return why.LATE
        return why.FILTERED if stable(unfiltered, 0.0) else why.UNSTABLE
    sure = stable(law, least_s) and stable(slowest, most_s)
    sure = sure and all(stable(law, most_s, change) for change in model.uncertainty.variants())
    return None if sure else why.DOUBTFUL


def _filter_lags(model: Model, sensing: Sensing, margin: float) -> dict[int, float]:
    """The lag of each rate's filter: as stated, or else as estimated, times `margin`."""
    return {
        at: margin * max(model.rate_lags_s[at], 0.0) if cutoff is None else 1 / cutoff
        for at, _, cutoff in sensing.rates
        if cutoff is not None or at in model.rate_lags_s
    }
