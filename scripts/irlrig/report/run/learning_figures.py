"""How the estimate and the evidence for it grew."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from irlrig.report import canvas, markup
from irlrig.report.run.history import History
from irlrig.report.weights import state_names
from rt_core.arrays import Array
from rt_core.result import Result
from rt_core.signals import RigInfo

MAX_LEGEND_ENTRIES = 6
MAX_MARKED_UPDATES = 40
TIME, UPDATE = "plant time [s]", "update"
_TITLES = {
    "P": "P, the value",
    "K": "K, the gain",
    "L": "L, the worst disturbance",
    "Q": "Q, the state weight",
    "R": "R, the input weight",
}


class _Curve(NamedTuple):
    title: str
    across: str
    points: Array  # (count, 2)
    goal: float | None = None


def learning(history: History, result: Result) -> str:
    """The evidence and the matrices as they changed. What had only one value is not drawn."""
    updates = history.updates.pairs()
    if len(updates) > 1:
        return _evidence(history, result) + _matrices(history, result)
    text = "No update was made, so there are no learning curves."
    if updates:
        text = (
            f"There was one update, after {updates[0][0]:.3g} s, so the matrices have no curves. "
            'Their values are under "Cost and gain".'
        )
    return markup.lead(text) + _evidence(history, result)


def _evidence(history: History, result: Result) -> str:
    updates, expert = history.updates.pairs(), result.expert_gain
    # Progress is stamped when it was sent, and lags the data. It shows the way to the first update.
    first_s = updates[0][0] if updates else np.inf
    pairs = [*(pair for pair in history.progress.pairs() if pair[0] < first_s), *updates]
    curves = [
        _Curve(title, TIME, _positive([(at_s, getattr(item, key)) for at_s, item in pairs]), goal)
        for key, title, goal in (
            ("error_estimate", "Error estimate, relative", history.settings.tolerance),
            ("excitation", "Excitation, weakest direction", 1.0),
        )
    ]
    if expert is not None and (size := np.linalg.norm(expert)):
        alike = [(at_s, update) for at_s, update in updates if update.K.shape == expert.shape]
        rows = [(at_s, u.index, np.linalg.norm(u.K - expert) / size) for at_s, u in alike]
        for column, across in enumerate((TIME, UPDATE)):
            points = _positive([(row[column], row[2]) for row in rows])
            curves.append(_Curve("K from the expert's, relative", across, points))
    if not (curves := [curve for curve in curves if len(set(curve.points[:, 1])) > 1]):
        return ""
    figure, (panels,) = canvas.grid(1, len(curves), 1.9)
    for axes, (title, across, points, goal) in zip(panels, curves, strict=True):
        axes.semilogy(*points.T, drawstyle="steps-post")
        if goal is not None:
            axes.axhline(goal, color=canvas.GREEN, ls="--", linewidth=1, label=f"needs {goal:g}")
            axes.legend()
        axes.set_title(title)
        _label_across(axes, across, history)
        canvas.log_axis(axes.yaxis)
    return canvas.svg(figure, "Error estimate, excitation and distance to the expert's gain")


def _matrices(history: History, result: Result) -> str:
    """A column for each matrix: against the update, and below that against time."""
    times_s, updates = zip(*history.updates.pairs(), strict=True)
    names = "PKLQ" if updates[-1].L is not None and updates[-1].L.size else "PKQ"
    names += "R" * (not np.array_equal(updates[0].R, updates[-1].R))
    states = state_names(history.settings, result, len(updates[-1].P))
    figure, axes = canvas.grid(2, len(names), 2.0, sharey="col")
    for (upper, lower), name in zip(axes.T, names, strict=True):
        # With outputs alone, the plant's order may change from one update to the next.
        blank = np.full_like(getattr(updates[-1], name), np.nan)
        matrices = (getattr(update, name) for update in updates)
        stack = np.array([M if np.shape(M) == blank.shape else blank for M in matrices])
        _entries(upper, history.rig, states, name, np.array([u.index for u in updates]), stack)
        key = _entries(lower, history.rig, states, name, np.array(times_s), stack)
        lower.legend(**key, loc="upper center", bbox_to_anchor=(0.5, -0.3), ncols=2)
        upper.set_title(_TITLES[name])
        _label_across(upper, UPDATE, history)
        _label_across(lower, TIME, history)
    if result.expert_gain is not None and result.expert_gain.size <= MAX_LEGEND_ENTRIES:
        for panel, value in product(axes[:, 1], result.expert_gain.flat):
            panel.axhline(value, color=canvas.MUTED, linestyle="--", linewidth=0.8)
        axes[0, 1].set_title("dashed: the expert's", loc="right", size=8.5, weight="normal")
    return canvas.svg(figure, "The learned matrices against the update and against time")


def _positive(points: list[tuple[Any, Any]]) -> Array:
    rows = np.array(points, float).reshape(-1, 2)
    return rows[np.isfinite(rows[:, 1]) & (rows[:, 1] > 0)]


def _label_across(axes: Any, across: str, history: History) -> None:
    axes.set_xlabel(across)
    if across == UPDATE:
        axes.margins(x=0.03)
        axes.locator_params("x", integer=True, nbins=5)
    else:
        ends_s = (at_s for at_s, phase in history.phases if phase != "learning")
        axes.set_xlim(0, 1.05 * max(next(ends_s, history.end_s), history.rig.period_s))


def _entries(
    axes: Any, rig: RigInfo, states: Sequence[str], name: str, at: Array, stack: Array
) -> dict[str, Any]:
    """Draw a (updates, rows, columns) stack, or its upper triangle. Returns the legend's keys."""
    square = name in "PQR"
    across = rig.input_names if name == "R" else states
    down = {"K": rig.input_names, "L": [f"d{i + 1}" for i in range(stack.shape[1])]}.get(
        name, across
    )
    cells = [(i, j) for i, j in np.ndindex(stack.shape[1:]) if j >= i or not square]
    few = len(cells) <= MAX_LEGEND_ENTRIES
    dots: dict[str, Any] = {"marker": "o", "markersize": 3}
    marks = dots if len(at) <= MAX_MARKED_UPDATES and few else {}
    lines, names = [], []
    for i, j in cells:
        look: dict[str, Any] = {}
        if not few:
            faint = square and i != j
            colour = canvas.GREY if faint else canvas.SERIES[i % len(canvas.SERIES)]
            look = {"color": colour, "linewidth": 0.7 if faint else 1, "zorder": 3 - faint}
        line = axes.plot(at, stack[:, i, j], drawstyle="steps-post", **marks, **look)[0]
        if few or (square and i == j and len(across) <= MAX_LEGEND_ENTRIES):
            parts = [down[i], across[j]] if few and len(down) > 1 else [across[j]]
            lines.append(line)
            names.append(", ".join(canvas.label(part) for part in parts))
    note = None if few else "grey: off the diagonal" if square else "a colour for each row"
    return {"handles": lines, "labels": names, "title": note}
