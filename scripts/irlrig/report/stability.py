"""The section on poles and margins, of each law as it runs."""

import math
from typing import Any

import numpy as np

from irlrig.report import canvas, markup
from irlrig.report.loops import EXPERT, INITIAL, LEARNED, closed_loops, keeps_margins, model_at
from irlrig.report.margins import Margins, in_s, margins
from rt_core.result import Result
from rt_core.settings import Settings
from rt_core.systems.sampled_loop import SampledLoop, mechanism

_COLOURS = {LEARNED: canvas.BLUE, EXPERT: canvas.ORANGE, INITIAL: canvas.GREEN}
_MARKERS: dict[str, dict[str, Any]] = {
    LEARNED: {"marker": "x", "markersize": 7, "markeredgewidth": 1.6, "zorder": 4},
    EXPERT: {"marker": "o", "markersize": 11, "fillstyle": "none"},
    INITIAL: {"marker": "s", "markersize": 5, "fillstyle": "none"},
}
_HEADINGS = ("Gain", "Input", "Stable for gain factors", "Phase margin", "at", "Delay margin")


def section(settings: Settings, result: Result) -> str:
    """A pole map, the loop's frequency response, and a table of margins."""
    rig, delay_s = settings.sensing.rig, max(result.delay_s or 0.0, 0.0)
    closed, model = closed_loops(settings, result), model_at(result, None)
    if not closed or model is None:
        return markup.absent("There is no gain with a model of its plant, so there are no poles.")
    loops = {
        name: [margins(loop, index) for index in range(rig.m)]
        for name, loop in closed.items()
        if loop.radius() < 1
    }
    figure, axes = canvas.grid(1, 3, 2.8)
    A = mechanism(np.hstack([model.A, model.B]), np.ones(len(model.A)), settings.sensing)[0]
    _poles(axes[0, 0], np.linalg.eigvals(A), closed)
    _responses(axes[0, 1], axes[0, 2], loops)
    rows = []
    for name in closed:
        if name not in loops:
            rows.append([name, "all", "unstable", "", "", "", ""])
        for input_name, found in zip(rig.input_names, loops.get(name, ()), strict=False):
            rows.append([name, input_name, *_cells(found)])
    return (
        markup.lead(_basis(settings, result, delay_s))
        + canvas.svg(figure, "Estimated poles, loop gain and Nyquist curve")
        + markup.table([*_HEADINGS, "Least |1 + loop| as run"], rows, text_columns=2)
    )


def _basis(settings: Settings, result: Result, delay_s: float) -> str:
    sensing = settings.sensing
    parts = {
        f"inputs held for {sensing.rig.period_s * 1e3:.4g} ms": True,
        f"a delay of {delay_s * 1e3:.3g} ms": delay_s > 0,
        "the rates' filter": any(rate.cutoff_rad_s for rate in sensing.rates),
        "the observer": sensing.outputs,
    }
    *others, last = (text for text, included in parts.items() if included)
    model = "the design model" if result.model_given else "A and B as estimated from the data"
    text = f"These are estimates: they use {model}, with {', '.join(others)}"
    text += f"{' and ' * bool(others)}{last}."
    if not all(rate.cutoff_rad_s for rate in sensing.rates):
        text += " The filter behind the measured rates is not known, and is left out."
    if settings.K is not None:
        text += " A delay that the link adds is left out."
    if result.status not in ("converged", "not_optimal"):
        text += " There is no verdict, so they may be poor."
    if keeps_margins(settings):
        text += " The hold, filters and delay cost phase, so here even an optimal gain takes"
        text += " |1 + loop| below the 1 of its ideal loop."
    return f"{text} Margins break one input's loop at a time."


def _poles(axes: Any, poles: np.ndarray, closed: dict[str, SampledLoop]) -> None:
    axes.plot(poles.real, poles.imag, "+", color=canvas.MUTED, markersize=8, label="no control")
    for name, loop in closed.items():
        # The fastest belong to the delay, or to a plain difference, and lie far off the map.
        poles = in_s(loop.poles(), loop.period_s)
        poles = poles[np.argsort(-poles.real)][: len(loop.F)]
        poles = poles[poles.real >= min(poles.real[0], -5 / loop.period_s)]
        axes.plot(poles.real, poles.imag, ls="", color=_COLOURS[name], label=name, **_MARKERS[name])
    axes.axvline(0, color=canvas.MUTED, linewidth=0.8)
    sizes = np.abs(poles)
    slowest = max(sizes.min(), sizes.max() / 1e4)
    if sizes.max() > 50 * slowest:  # Else the fast poles would squeeze the slow ones into a dot.
        axes.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(slowest)))
        canvas.plain_numbers(axes.xaxis)
    axes.margins(0.1, 0.15)
    left, right = axes.get_xlim()
    reach = max(axes.get_ylim()[1], slowest / 2)
    axes.axvspan(0, right, color=canvas.PALE_RED, alpha=0.5, linewidth=0, zorder=0)
    axes.set(xlim=(left, right), ylim=(-reach, reach))
    axes.set(title="Poles", xlabel="real part [1/s]", ylabel="imaginary part [rad/s]")
    canvas.legend([axes])


def _responses(bode: Any, nyquist: Any, loops: dict[str, list[Margins]]) -> None:
    bode.set_title("Loop gain at each input")
    nyquist.set_title("Nyquist curve, near -1")
    if not loops:
        for axes in (bode, nyquist):
            canvas.say_empty(axes, "no stable loop")
        return
    for name, inputs in reversed(loops.items()):
        look: dict[str, Any] = {"color": _COLOURS[name], "linewidth": 1.2}
        if name == EXPERT:
            look = {"color": canvas.PALE_ORANGE, "linewidth": 4.5}
        for found in inputs:
            response, size = found.response, np.abs(found.response)
            bode.semilogx(found.frequency_rad_s, 20 * np.log10(np.maximum(size, 1e-6)), **look)
            near = np.where(size < 50, response, np.nan)
            nyquist.plot(near.real, near.imag, **look)
    bode.axhline(0, color=canvas.MUTED, linewidth=0.8)
    bode.set(xlabel="frequency [rad/s]", ylabel="magnitude [dB]")
    canvas.log_axis(bode.xaxis)
    circle = np.exp(1j * np.linspace(0, 2 * math.pi, 100)) - 1
    nyquist.plot(circle.real, circle.imag, color=canvas.MUTED, linestyle=":", linewidth=0.9)
    nyquist.plot(-1, 0, "+", color=canvas.RED, markersize=9, markeredgewidth=1.5)
    nyquist.set(xlim=(-4, 1), ylim=(-2.2, 2.2))
    nyquist.set(xlabel="real part", ylabel="imaginary part")


def _cells(margins: Margins) -> list[str]:
    high = f"{margins.gain_high:.3g}" if math.isfinite(margins.gain_high) else "∞"
    phase = ["no crossover", "", ""]
    if math.isfinite(margins.phase_deg):
        phase = [
            f"{margins.phase_deg:.1f}°",
            f"{margins.crossover_rad_s:.3g} rad/s",
            f"{margins.delay_s * 1e3:.4g} ms",
        ]
    return [f"{margins.gain_low:.2g} to {high}", *phase, f"{margins.return_difference:.3f}"]
