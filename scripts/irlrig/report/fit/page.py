"""Put the sections of a fit's report in order."""

from pathlib import Path

import numpy as np

from bridge.records.run_folder import FIT_NAME, RESULT_NAME
from bridge.records.stored_result import read_result
from irlrig.display.summary import count
from irlrig.report import canvas, markup, optimality, stability, verdict, weights
from irlrig.report.fit import figures
from irlrig.report.fit.stored import Drawing, predicted_states, read_drawing
from irlrig.report.page import details, whole_page
from rt_core.errors import InputError
from rt_core.result import Result
from rt_core.settings import Settings

POOR_SHARE = 0.5
_ANSWERS = {"converged": "Cost and gain", "not_optimal": "Is the expert optimal?"}  # These lead.
_SET_ASIDE = {
    "incomplete": "with an empty cell",
    "repeated": "with a repeated time stamp",
    "settling": "while the rate filter settled",
}
_SOURCES = {
    "held out": "The model was fitted again without a fifth of the rows, and predicts only those.",
    "design": "This is the design model, as given: only a constant was fitted to the log.",
    "fitted": "With rows held out there was no check, so this model was fitted to the rows that "
    "it predicts, which flatters it.",
    "no model": "The log gave no model of the dynamics. That takes probing, or a [model].",
    "too short": "The log has no unbroken stretch that is long enough to predict.",
}


def render(folder: Path) -> str:
    """The whole page, from what `fit --out` stored."""
    drawing, settings = read_drawing(folder)
    result = read_result(folder / RESULT_NAME, drawing.rig)
    if not settings.sensing.outputs and any(
        M is not None and M.shape[1] != drawing.rig.n for M in (result.expert_gain, result.A)
    ):
        raise InputError(f"{RESULT_NAME} and {FIT_NAME} in {folder} are not of the same fit")
    with canvas.style():
        sections = {
            "The expert's input against the fitted law": _law(drawing, result),
            "Rows used and set aside": _rows(drawing, result),
            "The model's prediction": _prediction(drawing, settings),
            "Is the expert optimal?": optimality.section(settings, result),
            "Cost and gain": weights.section(settings, result),
            "Poles and stability margins": stability.section(settings, result),
            "Settings and counts": details(
                {"Settings": drawing.scenario, "Fit": {"samples": result.samples, **result.extras}}
            ),
        }
    if first := _ANSWERS.get(result.status):
        sections = {first: sections[first]} | sections
    notes = []
    if drawing.kept_rows < drawing.rows:
        notes = [f"The law and the prediction are drawn for the first {drawing.kept_rows:,} rows."]
    tiles = [("Data", f"{result.data_seconds:.3g} s", count(drawing.rows, "row"))]
    name = folder.resolve().name
    return whole_page(name, verdict.header(settings, result, name, notes, tiles), sections)


def _law(drawing: Drawing, result: Result) -> str:
    if (curves := drawing.law) is None:
        return markup.absent("The log did not give the expert's gain on these signals.")
    with np.errstate(all="ignore"):
        shares = curves["residual_rms"] / curves["feedback_rms"]
    left = ", ".join(
        f"{'less than 0.001%' if share < 1e-5 else verdict.percent(share)} of {name}"
        for name, share in zip(drawing.rig.input_names, shares, strict=True)
    )
    text = (
        "The law is input = -K (state - reference) + probe + feed-forward + constant. "
        f"In the rows used, it leaves unexplained {left} (RMS, of the feedback alone)."
    )
    if result.C is not None:
        text += (
            " The expert's own observer is not known, so the state is estimated here from the "
            "outputs, in the middle of the log; some of what is left is that difference."
        )
    return markup.lead(text) + figures.law(drawing, curves)


def _rows(drawing: Drawing, result: Result) -> str:
    used, limited, after_gap, left_out = np.nansum(drawing.overview["counts"], axis=0)
    log = result.extras.get("log")
    aside = {"where the expert's law does not hold (shaded)": left_out}
    aside["at a limit (these still show the plant)"] = limited
    aside["at a start or after a gap"] = after_gap
    aside |= {text: log.get(key) for key, text in _SET_ASIDE.items() if isinstance(log, dict)}
    parts = [f"{n:,.0f} {text}" for text, n in aside.items() if isinstance(n, int | float) and n]
    text = f"{used:,.0f} rows show the expert's law. Set aside: {'; '.join(parts)}."
    if isinstance(outliers := result.samples.get("outliers"), int) and outliers:
        text += f" The fit also dropped {count(outliers, 'outlier')}."
    if isinstance(log, dict) and isinstance(joined := log.get("joined"), list):
        text = " ".join([text, *map(str, joined)])
    return markup.lead(text) + figures.rows(drawing)


def _prediction(drawing: Drawing, settings: Settings) -> str:
    if (curves := drawing.prediction) is None:
        return markup.absent(_SOURCES[drawing.source])
    names = [drawing.rig.state_names[at] for at in predicted_states(settings)]
    horizon_s, change = curves["steps"][-1] * drawing.rig.period_s, curves["change"]
    errors, sizes = (
        np.sqrt(np.mean(values**2, axis=0))
        for values in (change - curves["predicted_change"], change)
    )
    rows = [
        [name, f"{size:.3g}", f"{error:.3g}", verdict.percent(error / size) if size else ""]
        for name, size, error in zip(names, sizes, errors, strict=True)
    ]
    text = (
        f"{_SOURCES[drawing.source]} Each prediction runs {horizon_s:.3g} s ahead on the recorded "
        "input alone. A share of 100% is no better than assuming that nothing moves."
    )
    poor = ""
    if (errors > POOR_SHARE * sizes).any():
        poor = "This model predicts the log poorly, so do not rely on its poles and margins."
        poor += " The weights hold if the designer used it." * (drawing.source == "design")
    return (
        markup.lead(text)
        + markup.element("p", poor, "warning") * bool(poor)
        + figures.prediction(curves, names, drawing.rig.period_s)
        + markup.table(["Signal", "Its change, RMS", "Prediction error, RMS", "Share"], rows)
    )
