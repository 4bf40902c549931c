"""States and inputs of the expert and the learner."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from irlrig.report import canvas, markup
from irlrig.report.run import phases
from irlrig.report.run.history import History
from rt_core.arrays import Array

_LOOKS: dict[str, dict[str, Any]] = {
    "expert": {"color": canvas.ORANGE, "linewidth": 1.1},
    "learner": {"color": canvas.BLUE, "linewidth": 1.1},
}
_REJECTED: dict[str, Any] = {
    "color": canvas.RED,
    "ms": 5,
    "clip_on": False,
    "label": "rejected reading",
}
_DIFFERENCE = "Learner minus expert"


def states(history: History) -> str:
    """Each state over the whole run, and beside it under the learned gain."""
    rig = history.rig
    views = [("Whole run", history.whole)]
    if len(history.imitation) > 1:
        title = "Trial from one state" if history.restarted else "Under the learned gain"
        views.append((title, history.imitation))
        if np.isfinite(history.imitation[:, history.columns["difference_x"]]).any():
            views.append((_DIFFERENCE, history.imitation))
    labels = list(map(canvas.label, rig.state_names, rig.state_units))
    figure = _signals(history, "x", labels, views, overlaid=True)
    note = markup.lead(
        "This is a transfer: the learner follows the expert's cost on its own plant, so the two "
        "are not meant to move alike."
    )
    drawing = canvas.svg(figure, "States of the expert and the learner")
    return note + drawing if history.settings.transfer else drawing


def inputs(history: History) -> str:
    """Each applied input over the whole run, and beside it around the hand-over."""
    rig = history.rig
    views = [("Whole run", history.whole)]
    if len(history.close_up) > 1:
        views.append(("Around the hand-over", history.close_up))
    labels = list(map(canvas.label, rig.input_names, rig.input_units))
    figure = _signals(history, "u", labels, views, overlaid=False)
    return canvas.svg(figure, "Inputs of the expert and the learner")


def _signals(
    history: History, signal: str, labels: list[str], views: list[tuple[str, Array]], overlaid: bool
) -> Figure:
    figure, axes = canvas.grid(
        len(labels),
        len(views),
        1.7 if len(labels) == 1 else 1.3 if len(labels) <= 4 else 0.95,
        sharex="col",
        width_ratios=[3, 2, 2][: len(views)],
    )
    for column, (title, rows) in enumerate(views):
        axes[0, column].set_title(title)
        axes[-1, column].set_xlabel("plant time [s]")
        looks = {"difference": {"color": canvas.MUTED, "linewidth": 0.8}}
        for agent, look in (looks if title == _DIFFERENCE else _LOOKS).items():
            values = rows[:, history.columns[f"{agent}_{signal}"]]
            if not np.isfinite(values).any():
                continue
            if column and overlaid and agent == "expert":
                look = {"color": canvas.PALE_ORANGE, "linewidth": 5}
            for panel, series in zip(axes[:, column], values.T, strict=True):
                panel.plot(*_bridged(rows[:, 0], series), **look, label=agent)
        for panel in axes[:, column]:
            if title == _DIFFERENCE:
                canvas.plain_numbers(panel.yaxis)
            phases.shade_phases(panel, history)
    canvas.row_labels(axes[:, 0], labels)
    for at_s, index in history.rejected.pairs() if signal == "x" else ():
        for panel in axes[index : index + 1, 0]:
            panel.plot(at_s, 1, "v", transform=panel.get_xaxis_transform(), **_REJECTED)
    canvas.legend(axes[:, 0])
    return figure


def _bridged(times_s: Array, series: Array) -> tuple[Array, Array]:
    """Join the line over gaps too short to see, and break it at the others."""
    known = np.isfinite(series)
    if known.all():
        return times_s, series
    visible_s = np.ptp(times_s) * max(1 / 50, 2 / len(times_s))
    long_gaps = np.flatnonzero(np.diff(times_s[known]) > visible_s) + 1
    return np.insert(times_s[known], long_gaps, np.nan), np.insert(series[known], long_gaps, np.nan)
