"""The top of the page: the verdict in a sentence, the figures behind it, and the warnings."""

import math
from typing import TypeGuard

from irlrig.display.summary import among, count
from irlrig.report.markup import element
from rt_core.result import Result
from rt_core.settings import Settings

Tile = tuple[str, str, str]  # A name, a figure and a note.


def sentence(result: Result, tolerance: float) -> str:
    """What the status promises, and no more."""
    data = f"{result.data_seconds:.3g} s of data"
    if result.status == "converged":
        return f"The learned cost explains the expert to within {percent(tolerance)}."
    if result.status == "not_optimal":
        gap = "" if result.distance is None else f" {percent(result.distance)}"
        return f"No cost of this form explains the expert; its gain is{gap} off an optimal one."
    if result.status == "undetermined":
        return f"The expert's cost is not settled by {data}."
    if result.status == "diverged":
        return "The iteration diverged, so it gives no cost."
    return f"The run stopped after {data}, before a verdict."


def header(
    settings: Settings,
    result: Result,
    name: str,
    notes: list[str],
    own_tiles: list[Tile],
    cut_at_s: float | None = None,
) -> str:
    """`cut_at_s` is where a recording ends, if that is before the run's result."""
    rig, status, title = (
        settings.sensing.rig,
        str(result.status),
        sentence(result, settings.tolerance),
    )
    if cut_at_s is not None:
        status, title = "incomplete", f"The recording ends at {cut_at_s:.3g} s, without a verdict."
    signals = count(rig.n, "output" if settings.sensing.outputs else "state")
    facts = (
        f"{name} · method {result.method} · {signals}, {count(rig.m, 'input')} · "
        f"{1 / rig.period_s:.4g} Hz" + " · cost found on the design model" * result.model_given
    )
    names = (*rig.state_names, *rig.input_names, "learner.", "safety.", "gamma")
    reason, *warnings = (
        text if text.startswith(names) else text[:1].upper() + text[1:]
        for text in (result.reason, *result.warnings)
    )
    tiles = "".join(
        f"<div>{element('dt', name)}{element('dd', value)}{element('dd', note, 'note')}</div>"
        for name, value, note in _figures(result, settings.tolerance, own_tiles)
    )
    return (
        f'<header><p class="facts">{element("span", status.replace("_", " "), "badge " + status)}'
        f"{element('span', facts)}</p>{element('h1', title)}"
        f"{element('p', reason, 'reason')}"
        + "".join(element("p", text, "warning") for text in (*notes, *warnings))
        + f'<dl class="tiles">{tiles}</dl></header>'
    )


def percent(share: float) -> str:
    """A relative error: as a percentage where that reads well."""
    return f"{share * 100:.3g}%" if 1e-5 <= share < 10 else f"{share:.2g}"


def _figures(result: Result, tolerance: float, own_tiles: list[Tile]) -> list[Tile]:
    estimate = "none" if result.error_estimate is None else percent(result.error_estimate)
    figures = [("Error estimate", estimate, f"tolerance {percent(tolerance)}"), *own_tiles]
    if result.status == "not_optimal" and result.distance is not None:
        figures[0] = ("Nearest optimal gain", percent(result.distance), "from the expert's")
    if result.delay_s:
        figures.append(("Input delay", f"{result.delay_s * 1e3:.3g} ms", "allowed for"))
    if result.attenuation is not None and result.gamma is not None:
        least = result.least_gamma
        floor = "" if least is None else f"; with this Q and R, no gain is below {least:.3g}"
        figures.append(
            ("Attenuation", f"{result.attenuation:.3g}", f"gamma {result.gamma:g}{floor}")
        )
    if result.family_dimension is not None:
        size = result.family_dimension
        figures.append(
            ("Cost", "unique", among(result.cost_dt))
            if result.unique
            else (
                "Cost",
                "not unique",
                f"{size}-dimensional family" if size else "another fits too",
            )
        )
    if _number(index := result.extras.get("imitation_index")):
        figures.append(("Imitation index Te", f"{index:.2g}", "learner against expert"))
    trial = result.extras.get("worst_case")
    if isinstance(trial, dict) and _number(ratio := trial.get("ratio")):
        figures.append(("Worst-case trial", f"{ratio:.3g}", "measured L2 ratio"))
    truth = result.extras.get("truth")
    if isinstance(truth, dict) and _number(error := truth.get("cost_error")):
        figures.append(("True cost error", percent(error), "simulation only"))
    return figures


def _number(value: object) -> TypeGuard[float]:
    return isinstance(value, float) and math.isfinite(value)
