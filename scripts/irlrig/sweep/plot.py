"""A sweep's picture: verdicts, true errors and data needed, side by side for each point."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from bridge.files.extras import require
from bridge.files.whole_file import whole_file
from irlrig.display.summary import printable
from irlrig.sweep.outcomes import STATUSES, Outcomes
from irlrig.sweep.plan import Plan, label

MAX_LABELS = 60
MAX_LABEL_CHARS = 40
MAX_DOTS = 20_000
LEAST_ERROR = 1e-16


def write_plot(path: Path, plan: Plan, outcomes: Outcomes) -> None:
    """Write a PNG with one line for each point. InputError without the plot extra."""
    matplotlib = require("matplotlib", "plot")
    from matplotlib.figure import Figure

    from irlrig.report import canvas

    colours = (canvas.GREEN, canvas.BLUE, canvas.ORANGE, canvas.RED, canvas.MUTED, canvas.INK)
    style = {"text.parse_math": False, "font.size": 9, "axes.titlelocation": "left"}
    with matplotlib.rc_context(style):
        height_in = 1.8 + 0.3 * min(plan.points, MAX_LABELS)
        figure = Figure((canvas.WIDTH_IN, height_in), layout="constrained")
        verdicts, errors, data = figure.subplots(1, 3, sharey=True)
        _draw_verdicts(verdicts, plan, outcomes, colours)
        _draw_runs(errors, data, plan, outcomes, colours)
        _label_points(verdicts, plan)
        for axes in (verdicts, errors, data):
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="x", color=canvas.RULE)
            axes.set_axisbelow(True)
        figure.legend(loc="outside lower center", ncols=7, frameon=False)
        with whole_file(path) as file:
            figure.savefig(file, format="png", dpi=130)


def _draw_verdicts(axes: Any, plan: Plan, outcomes: Outcomes, colours: tuple[str, ...]) -> None:
    by_seed = outcomes.status.reshape(plan.seeds, plan.points)
    left = np.zeros(plan.points)
    for at, (name, colour) in enumerate(zip(STATUSES, colours, strict=True)):
        share = 100 * (by_seed == at).mean(axis=0)
        if len(points := np.flatnonzero(share)):
            axes.barh(points, share[points], 0.7, left[points], color=colour, label=name)
        left += share
    axes.set(title="Verdicts", xlabel=f"% of {plan.seeds} seeds", xlim=(0, 100))


def _draw_runs(
    errors: Any, data: Any, plan: Plan, outcomes: Outcomes, colours: tuple[str, ...]
) -> None:
    """One dot a run, for as many whole seeds as a picture can hold."""
    seeds = min(plan.seeds, MAX_DOTS // plan.points)
    runs = np.arange(seeds * plan.points)
    y = runs % plan.points + 0.6 * ((runs // plan.points + 0.5) / seeds - 0.5)
    dots = {"s": 12, "linewidths": 0, "alpha": 0.8, "c": np.array(colours)[outcomes.status[runs]]}
    error = np.maximum(outcomes.figures["cost_error"][runs], LEAST_ERROR)
    errors.scatter(np.log10(error), y, **dots)
    tolerance = np.log10(outcomes.figures["tolerance"][: plan.points])
    points = np.arange(plan.points)
    errors.vlines(tolerance, points - 0.5, points + 0.5, "black", lw=1, label="tolerance")
    low, high = errors.get_xlim()
    errors.set(title="True cost error", xlabel="relative", xlim=(math.floor(low), math.ceil(high)))
    errors.locator_params(axis="x", integer=True, nbins=7)
    errors.xaxis.set_major_formatter(lambda power, _: f"1e{power:.0f}")
    data.scatter(outcomes.figures["data_seconds"][runs], y, **dots)
    data.set(title="Data up to the verdict", xlabel="s", xlim=(0, None))


def _label_points(axes: Any, plan: Plan) -> None:
    varied = [key for key, values in plan.axes if len(values) > 1]
    points = range(0, plan.points, math.ceil(plan.points / MAX_LABELS))
    names = (", ".join(label(plan.values(point)[key]) for key in varied) for point in points)
    axes.set_yticks(points, [printable(name)[:MAX_LABEL_CHARS] for name in names])
    axes.set_ylabel(",\n".join(varied))
    axes.set_ylim(plan.points - 0.5, -0.5)
