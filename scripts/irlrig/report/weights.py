"""The section on the cost: each weight with its bounds, and the matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irlrig.display.summary import bounded_matrices, cost_in_words, weight_text
from irlrig.report import canvas, markup
from rt_core.result import Result
from rt_core.settings import Settings

MAX_DECADES = 9


class _Weight(NamedTuple):
    name: str
    value: float
    bounds: Sequence[float | None] | None


def state_names(settings: Settings, result: Result, n: int) -> Sequence[str]:
    """Of n states. With outputs alone, the result names them, and an earlier order has no names."""
    names = result.state_names or settings.sensing.rig.state_names
    return names if len(names) == n else [f"x{index + 1}" for index in range(n)]


def section(settings: Settings, result: Result) -> str:
    """What the cost is, its weights, and every matrix."""
    rig = settings.sensing.rig
    known = [M for M in (result.K, result.expert_gain, result.Q) if M is not None]
    if not known:
        return markup.absent("Nothing was learned.")
    states, inputs = state_names(settings, result, known[0].shape[1]), rig.input_names
    disturbances = [f"d{index + 1}" for index in range(0 if result.L is None else len(result.L))]
    outputs, fields = result.output_names or rig.state_names, vars(result)
    tables = [
        markup.matrix(caption, fields[key], down, across)
        for key, caption, down, across in (
            ("Q_output", "Q_output, the outputs' weight", outputs, outputs),
            ("Q", "Q, the state weight", states, states),
            ("R", "R, the input weight", inputs, inputs),
            ("N", "N, the cross term", states, inputs),
            ("R_full", "R_full, with the outputs' share", inputs, inputs),
            ("P", "P, the value", states, states),
            ("K", "K, the gain", inputs, states),
            ("expert_gain", "The expert's gain, as estimated", inputs, states),
            ("L", "L, the worst disturbance", disturbances, states),
            ("C", "C, the outputs", outputs, states),
            ("feedthrough", "D, the feed-through", outputs, inputs),
        )
        if key not in bounded_matrices(fields) and np.shape(fields[key]) == (len(down), len(across))
    ]
    weights = _weights(result, outputs, inputs)
    return (
        markup.lead(_meaning(result))
        + (_figure(weights) if weights else "")
        + f'<div class="tables">{"".join(tables)}</div>'
    )


def _meaning(result: Result) -> str:
    if result.Q is None:
        return "No cost was found. The gain is for u = -Kx."
    game = "" if result.gamma is None else f", d = Lx and gamma = {result.gamma:g}"
    text = f"{cost_in_words(vars(result))} Here u = -Kx{game}."
    if result.status == "not_optimal":
        text += " These belong to the nearest gain that has a cost, not to the expert's."
    elif result.status != "converged":
        text += " These are the last estimates: irlrig does not vouch for them."
    if not result.Q_bounds:
        text += ' Weights have bounds only with structure = "diagonal"'
        text += ": other full costs give the same gain." if result.family_dimension else "."
    return text


def _weights(result: Result, states: Sequence[str], inputs: Sequence[str]) -> list[_Weight]:
    Q = result.Q if result.Q_output is None else result.Q_output
    weights = []
    for letter, matrix, bounds, names in (
        ("Q", Q, result.Q_bounds, states),
        ("R", result.R, result.R_bounds, inputs),
    ):
        if matrix is None or len(matrix) != len(names) or not np.isfinite(matrix).all():
            return []
        for at, name in enumerate(names):
            pair = bounds[at] if bounds and at < len(bounds) else None
            weights.append(_Weight(f"{letter}  {canvas.label(name)}", matrix[at, at], pair))
    return weights if any(weight.value > 0 for weight in weights) else []


def _figure(weights: list[_Weight]) -> str:
    """A dot for each weight on the diagonal, and a bar that ends in an arrow where it is open."""
    figure, ((axes,),) = canvas.grid(1, 1, 0.24 * len(weights))
    marks = [mark for _, value, pair in weights for mark in (value, *(pair or ()))]
    sizes = [mark for mark in marks if mark and mark > 0]
    right = 3 * max(sizes)
    left = max(min(sizes), right / 10**MAX_DECADES) / 3
    texts = []
    for row, (_, value, pair) in enumerate(weights):
        fill = canvas.BLUE if pair else "white"
        axes.plot(max(value, left), row, "o", color=canvas.BLUE, mfc=fill, clip_on=False, zorder=4)
        texts.append(weight_text(value, pair[0] or 0.0, pair[1]) if pair else f"{value:.4g}")
        if pair:
            low, high = max(pair[0] or 0.0, left), max(pair[1] or right, left)
            axes.plot([low, high], [row, row], color=canvas.BLUE, linewidth=5, alpha=0.3)
            for end, edge, arrow in ((low, left, "<"), (high, right, ">")):
                marker = arrow if end == edge else "|"
                axes.plot(end, row, marker, color=canvas.BLUE, markersize=8, clip_on=False)
    rows = range(len(weights))
    axes.set(xscale="log", xlim=(left, right), ylim=(len(weights) - 0.5, -0.5))
    axes.set_yticks(rows, [weight.name for weight in weights], color=canvas.INK)
    axes.secondary_yaxis("right").set_yticks(rows, texts, color=canvas.INK)
    bounded = any(weight.bounds for weight in weights)
    axes.set_title("Weights and their bounds" if bounded else "Weights on the diagonal")
    canvas.log_axis(axes.xaxis)
    return canvas.svg(figure, "The weights with their bounds")
