"""Choose the plant's order, and say what is wrong when plant and gain do not explain the data."""

from contextlib import suppress

import numpy as np
from scipy.linalg import expm

from rt_core.causes import outputs as why
from rt_core.causes.cause import Cause
from rt_core.errors import Unsettled
from rt_core.outputs.data import Data
from rt_core.outputs.loop_fit import MAX_ORDER, MISMATCH_FACTOR, LoopFit
from rt_core.outputs.plant_fit import (
    CHANCE_PER_ENTRY,
    COLOURED,
    PlantFit,
    descend,
    fit_plant,
    likelihood_ratio,
)
from rt_core.outputs.realisation import Realisation

ROUGH_ERROR = 0.5  # A fit with a larger error says nothing.
DELAYS = np.geomspace(0.003, 0.7, 8)  # Times the loop's fastest time constant.
FOREIGN = 0.1  # Noise seldom leaves this share of the expert's input unexplained.


def choose_fit(data: Data, order: int | None, tolerance: float) -> tuple[LoopFit, list[LoopFit]]:
    """The fit of the stated order, or else the best; and the steps of the search for the best."""
    stated = None if order is None else _fit(data, order)[1]
    if stated is not None and _suffices(stated, tolerance):
        return stated, [stated]
    steps = _search(data, tolerance)
    if stated is not None:
        if _outdone(stated, steps) and MISMATCH_FACTOR * stated.fit.miss > tolerance:
            raise Unsettled(why.OTHER_ORDER(order=steps[-1].order))
        return stated, steps
    if order is None and steps:
        return steps[-1], steps
    if steps and steps[-1].error < ROUGH_ERROR:
        raise Unsettled(why.OTHER_ORDER(order=steps[-1].order))
    raise Unsettled(why.NO_PLANT(of_order=why.OF_ORDER(order=order) if order else ""))


def flaw(
    loop: LoopFit, steps: list[LoopFit], period_s: float, tolerance: float, bound: float | None
) -> Cause | None:
    """What stands between `loop` and a verdict, other than noise. `steps` is from `choose_fit`."""
    for step in steps[-2:]:
        if ticks := _hidden_delay(step, steps[-1].fit):
            wider = why.ANY_WIDER
            if step.order == loop.order and bound is not None and bound < ROUGH_ERROR / 1.2:
                wider = why.THIS_WIDE(size=1.2 * bound)
            return why.DELAYED(delay_ms=ticks * period_s * 1e3, order=step.order, tolerance=wider)
    if _outdone(loop, steps):
        return why.OTHER_ORDER(order=steps[-1].order)
    if not loop.mismatched or loop.hidden < tolerance / 3:
        return None
    nonlinear = loop.linear is not None and loop.unexplained < FOREIGN
    advice = why.NONLINEAR if nonlinear else why.OTHER_OBSERVER
    return why.MISMATCH(share=loop.unexplained, hidden=loop.hidden, advice=advice)


def scatter_advice(loop: LoopFit) -> Cause:
    """What to do about a bound that scatter makes too large."""
    if loop.gain.foreign > FOREIGN:
        return why.FOREIGN(share=loop.gain.foreign)
    if loop.linear is not None:
        return why.NONLINEAR
    return why.DISTURBED if loop.fit.colour > COLOURED else why.NOISY


def _outdone(loop: LoopFit, steps: list[LoopFit]) -> bool:
    return bool(steps) and steps[-1].order != loop.order and steps[-1].error < loop.error / 2


def _fit(data: Data, order: int) -> tuple[PlantFit | None, LoopFit | None]:
    """The plant of that order, if there is one, and the loop, if the probing shows all of it."""
    fit = None
    with suppress(np.linalg.LinAlgError):
        fit = fit_plant(data, order)
        if fit and fit.excitation() >= 1:
            return fit, LoopFit.of(fit)
    return fit, None


def _suffices(loop: LoopFit, tolerance: float) -> bool:
    return loop.error <= tolerance and not loop.fit.misfit and loop.fit.colour < COLOURED


def _search(data: Data, tolerance: float) -> list[LoopFit]:
    """Fits of rising order, each better than the last, until more states have stopped helping."""
    steps: list[LoopFit] = []
    likeliest = None
    for order in range(len(data.output_rms), MAX_ORDER + 1):
        fit, loop = _fit(data, order)
        if fit is not None and (likeliest is None or _likelier(fit, likeliest)):
            likeliest = fit
        if loop is not None and (not steps or _improves(loop, steps[-1], tolerance)):
            steps.append(loop)
        if likeliest is None or (steps and _suffices(steps[-1], tolerance)):
            break
        # A pair of states may be needed before anything improves, or two while much is amiss.
        if likeliest.miss > FOREIGN and likeliest.misfit:
            last = len(likeliest.plant.A) + 4
        else:
            last = min(len(likeliest.plant.A), steps[-1].order + 1 if steps else order) + 2
        if order >= last:
            break
    return steps


def _likelier(higher: PlantFit, lower: PlantFit) -> bool:
    (n, m), p = higher.plant.B.shape, len(higher.plant.C)
    return likelihood_ratio(higher, lower) > CHANCE_PER_ENTRY * (p + m) * (n - len(lower.plant.A))


def _improves(higher: LoopFit, lower: LoopFit, tolerance: float) -> bool:
    """Further states can also serve the noise model, so they must do something for the probing."""
    if lower.error > ROUGH_ERROR or (lower.fit.misfit and lower.error > tolerance):
        return higher.fit.misfit < lower.fit.misfit or higher.error < lower.error
    return higher.error < lower.error / 2 and _likelier(higher.fit, lower.fit)


def _hidden_delay(loop: LoopFit, rival: PlantFit) -> float | None:
    """The input delay, in ticks, that takes a plant's misfit away as well as `rival` does.

    To first order, outputs cannot tell a delay from another B. So noise hides a short one.
    """
    A, B, C = loop.fit.plant

    def late(log_ticks: float) -> PlantFit:
        ticks = np.exp(log_ticks)
        return descend(loop.fit.data.delayed(ticks), Realisation(A, expm(A * ticks) @ B, C))

    if loop.fit.misfit < 1 or loop.unexplained > FOREIGN:
        return None
    grid = np.log(DELAYS / np.abs(np.linalg.eigvals(A - B @ loop.gain.K)).max())
    with suppress(np.linalg.LinAlgError):
        best, step = min(grid, key=lambda point: late(point).size), grid[1] - grid[0]
        for share in 0.5 ** np.arange(1, 5):
            best = min(best + share * step * np.array([-1, 0, 1]), key=lambda x: late(x).size)
        if best < grid[-1] and not (late(best).misfit or _likelier(rival, late(best))):
            return float(np.exp(best))
    return None
