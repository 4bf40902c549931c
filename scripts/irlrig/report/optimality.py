"""Kalman's test: an optimal gain keeps its return difference at 1 or more at every frequency."""

import math

import numpy as np

from irlrig.report import canvas, markup
from irlrig.report.loops import keeps_margins, model_at
from irlrig.report.margins import frequencies, in_s
from rt_core.arrays import Array, positive_definite, symmetric
from rt_core.result import Result
from rt_core.settings import Settings
from rt_core.systems.design import DesignModel
from rt_core.systems.response import response, return_difference

SLACK = 0.005  # A dip of less does not show in the figure.


def least_singular_value(model: DesignModel, K: Array, R: Array, frequency_rad_s: Array) -> Array:
    """The least singular value of `S^½ (I + L) R^-½`, with the loop `L = K (sI - A)^-1 B`.

    The Riccati equation makes `(I + L)* S (I + L) - R` positive semidefinite. For an integral,
    S = R. For a sum, `S = R + B'PB`, which the gain alone gives as `R (I - K A^-1 B)^-1`.
    A game's gain is the plain optimum for a greater Q, so the same holds for it.
    Raises LinAlgError if there is no such S.
    """
    A, B, S = model.A, model.B, R
    if model.dt is not None:
        S = symmetric(R @ np.linalg.inv(np.eye(len(K)) - K @ np.linalg.solve(A, B)))
    difference = return_difference(K, response(A, B, frequency_rad_s, model.dt))
    scaled = np.linalg.cholesky(S).T @ difference @ np.linalg.inv(np.linalg.cholesky(R).T)
    return np.asarray(np.linalg.svd(scaled, compute_uv=False)[:, -1])


def section(settings: Settings, result: Result) -> str:
    """The expert's return difference and the learned gain's, against 1."""
    model, expert = model_at(result, result.cost_dt), result.expert_gain
    if settings.transfer:
        return markup.absent(
            "In a transfer the model is the learner's, so it cannot test the expert."
        )
    if not keeps_margins(settings):
        return markup.absent("Kalman's test does not hold with a discount or a cross term.")
    if model is None or expert is None or not np.isfinite(expert).all():
        return markup.absent("This test needs the expert's gain and a model of the dynamics.")
    R = result.R if result.R is not None and positive_definite(result.R) else np.eye(len(expert))
    frequency = _frequencies(model, expert)
    try:
        curve = least_singular_value(model, expert, R, frequency)
        learned = None if result.K is None else least_singular_value(model, result.K, R, frequency)
    except np.linalg.LinAlgError:
        return markup.absent("The loop has no return difference of the form that an optimum has.")
    figure, ((axes,),) = canvas.grid(1, 1, 2.3)
    axes.loglog(frequency, curve, color=canvas.PALE_ORANGE, linewidth=4.5, label="expert's gain")
    if learned is not None:
        name = "nearest optimal gain" if result.status == "not_optimal" else "learned gain"
        axes.loglog(frequency, learned, color=canvas.BLUE, label=name)
    at = int(np.argmin(curve))
    low, high = max(min(curve[at], 1.0) / 1.6, 1e-4), float(np.clip(1.3 * curve.max(), 3, 30))
    axes.axhspan(
        low, 1, color=canvas.PALE_RED, linewidth=0, zorder=0, label="no optimal gain goes here"
    )
    axes.axhline(1, color=canvas.INK, linewidth=0.8)
    if curve[at] < 1 - SLACK:
        axes.plot(frequency[at], curve[at], "o", color=canvas.RED)
    axes.set(ylim=(low, high), xlabel="frequency [rad/s]", ylabel="|1 + loop|")
    canvas.log_axis(axes.xaxis)
    canvas.log_axis(axes.yaxis, dense=True)
    canvas.legend([axes])
    text = "In its ideal loop, an optimal gain keeps |1 + loop| at 1 or more at every frequency. "
    text += f"{_finding(result, curve[at], frequency[at])} {_method(model, len(R))}"
    return markup.lead(text) + canvas.svg(figure, "The return difference against 1")


def _frequencies(model: DesignModel, K: Array) -> Array:
    poles = np.linalg.eigvals(model.A - model.B @ K)
    poles = poles if model.dt is None else in_s(poles, model.dt)
    sizes = np.abs(poles) + 1e-12
    high = 20 * sizes.max() if model.dt is None else math.pi / model.dt
    return frequencies(min(max(sizes.min() / 5, high / 1e7), high / 100), high, poles)


def _method(model: DesignModel, inputs: int) -> str:
    text = "The ideal loop is the gain on the model's own state, with no filter or delay."
    if inputs > 1:
        text += " With several inputs this is the least singular value, weighted by this R."
    if model.dt is not None:
        text += " It is scaled by √((R + B'PB) / R), as a discrete cost requires."
    return text


def _finding(result: Result, least: float, at_rad_s: float) -> str:
    if least >= 1 - SLACK:
        rest = " That is necessary, but not enough." * (result.status == "not_optimal")
        return f"The expert's does.{rest}"
    meaning = {
        "not_optimal": "which is why no cost explains it",
        "converged": "which the errors of the estimates allow for",
    }.get(result.status, "but the data does not settle whether that is real")
    return f"The expert's falls to {least:.2f} at {at_rad_s:.3g} rad/s, {meaning}."
