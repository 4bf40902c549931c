"""The figures of a log: its rows, the expert's law, and the model's predictions."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from irlrig.report import canvas
from irlrig.report.fit.stored import Drawing
from rt_core.arrays import Array

_KINDS = {"used": canvas.BLUE, "at a limit": "#f0a877", "first after a gap": canvas.GREY}
_KINDS["left out: not the expert's law"] = _LEFT_OUT = "#ead7e6"
_TIME = "time in the log [s]"


def rows(drawing: Drawing) -> str:
    """The range of each input along the log, above the share of its rows of each kind."""
    overview, m = drawing.overview, drawing.rig.m
    figure, axes = canvas.grid(m + 1, 1, 0.85, sharex=True, height_ratios=[3] * m + [2])
    edges_s = overview["edges_s"]
    key: dict[str, Any] = {}
    counts = overview["counts"]
    left_out_s = edges_s[np.diff(counts[:, -1] > 0, prepend=False, append=False)].reshape(-1, 2)
    for panel, low, high in zip(axes[:, 0], overview["low"].T, overview["high"].T, strict=False):
        panel.fill_between((edges_s[1:] + edges_s[:-1]) / 2, low, high, color=canvas.MUTED, lw=0.8)
        for start_s, end_s in left_out_s:
            panel.axvspan(start_s, end_s, color=_LEFT_OUT, linewidth=0, zorder=0.5)
        for start_s, end_s in drawing.marks["held_out_s"]:
            panel.axvspan(start_s, end_s, color=canvas.PALE_GREEN, linewidth=0, zorder=0)
            key["held out to check the model"] = Patch(color=canvas.PALE_GREEN)
    tops = np.cumsum(100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), axis=1)
    for kind, (name, colour) in reversed(list(enumerate(_KINDS.items()))):
        if counts[:, kind].any():
            axes[-1, 0].stairs(tops[:, kind], edges_s, fill=True, color=colour, linewidth=0)
            key = {name: Patch(color=colour)} | key
    for time_s in drawing.marks["run_s"]:
        for panel in axes[:, 0]:
            key["next run"] = panel.axvline(time_s, color=canvas.INK, linestyle=":", linewidth=1)
    axes[-1, 0].set(xlabel=_TIME, xlim=edges_s[[0, -1]], ylim=(0, 100))
    canvas.row_labels(axes[:, 0], [*map(canvas.label, drawing.rig.input_names), "rows [%]"])
    figure.legend(key.values(), key.keys(), loc="outside upper right", ncols=len(key))
    return canvas.svg(figure, "The input along the log, and the rows used and set aside")


def law(drawing: Drawing, curves: dict[str, Array]) -> str:
    """Each input and the fitted law over a lively stretch, and one against the other overall."""
    m, time_s = drawing.rig.m, curves["time_s"]
    figure, axes = canvas.grid(m, 2, 2.2 if m == 1 else 1.5, width_ratios=[3, 1])
    used, limited = curves["point_used"] > 0, ~(curves["used"] > 0)
    for at, (course, cloud) in enumerate(axes):
        course.plot(time_s, curves["input"][:, at], color=canvas.PALE_ORANGE, linewidth=3.5)
        # At a limit the law asks for more than the input shows, so it is not drawn there.
        shown = np.where(limited, np.nan, curves["fitted"][:, at])
        course.plot(time_s, shown, color=canvas.BLUE, lw=0.9, marker=".", ms=4 * limited.any())
        course.plot(time_s[limited], curves["input"][limited, at], ".", color=canvas.RED, ms=2)
        fitted, feedback = curves["fitted_feedback"][:, at], curves["feedback"][:, at]
        _cloud(cloud, fitted[used], feedback[used], widen=1.6 if not used.all() else 1.1)
        cloud.plot(fitted[~used], feedback[~used], ".", color=canvas.RED, markersize=2, alpha=0.5)
        cloud.set_ylabel("recorded")
    axes[0, 0].set_title("A lively stretch")
    axes[0, 1].set_title("Feedback, row by row")
    axes[-1, 0].set_xlabel(_TIME)
    axes[-1, 1].set_xlabel("fitted law")
    canvas.row_labels(axes[:, 0], list(map(canvas.label, drawing.rig.input_names)))
    key = {
        "recorded": Line2D([], [], color=canvas.PALE_ORANGE, linewidth=3.5),
        "fitted law": Line2D([], [], color=canvas.BLUE),
    }
    if not used.all():
        key["at a limit: set aside"] = Line2D([], [], color=canvas.RED, marker=".", linestyle="")
    figure.legend(key.values(), key.keys(), loc="outside upper right", ncols=len(key))
    return canvas.svg(figure, "The expert's input against the fitted law")


def prediction(curves: dict[str, Array], names: list[str], period_s: float) -> str:
    """A few predictions beside the measurements, and the change over each one that was made."""
    height_in = 1.7 if len(names) <= 3 else 1.15
    figure, axes = canvas.grid(len(names), 2, height_in, width_ratios=[3, 1])
    times_s = (curves["start_s"][:, None] + period_s * curves["steps"]).T
    for at, (course, cloud) in enumerate(axes):
        measured, predicted = (curves[key][:, :, at].T for key in ("measured", "predicted"))
        course.plot(times_s, measured, color=canvas.PALE_ORANGE, linewidth=3.5)
        course.plot(times_s, predicted, color=canvas.BLUE, marker="o", ms=3, markevery=[0], lw=1)
        _cloud(cloud, curves["predicted_change"][:, at], curves["change"][:, at], widen=1.1)
        cloud.set_ylabel("measured")
    axes[0, 0].set_title("Each prediction starts at a dot")
    axes[0, 1].set_title("Change over each prediction")
    axes[-1, 0].set_xlabel(_TIME)
    axes[-1, 1].set_xlabel("predicted")
    canvas.row_labels(axes[:, 0], list(map(canvas.label, names)))
    key = {
        "measured": Line2D([], [], color=canvas.PALE_ORANGE, linewidth=3.5),
        "predicted": Line2D([], [], color=canvas.BLUE),
    }
    figure.legend(key.values(), key.keys(), loc="outside upper right", ncols=2)
    return canvas.svg(figure, "The model's predictions against the measurements")


def _cloud(axes: Any, x: Array, y: Array, widen: float) -> None:
    """Points that would lie on the diagonal if the two agreed."""
    axes.plot(x, y, ".", color=canvas.BLUE, markersize=2.5, alpha=0.5, zorder=3)
    both = np.concatenate([x, y])
    both = both[np.isfinite(both)]
    if len(both) and np.ptp(both) > 0:
        limits = both.min() + np.ptp(both) * (1 + widen * np.array([-1, 1])) / 2
        axes.plot(limits, limits, color=canvas.MUTED, linewidth=0.7)
        axes.set(xlim=limits, ylim=limits)
    axes.locator_params(nbins=4)
