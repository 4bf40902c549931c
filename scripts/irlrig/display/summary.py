"""Print a result for a person or a program, and give its exit status."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

_MATRICES = ("K", "expert_gain", "L", "P", "Q", "N", "R_full", "Q_output", "C", "R")
_TRUTH = (
    ("gain_error", "gain error"),
    ("cost_error", "cost error"),
    ("learned_gain_cost", "cost of the learned gain"),
    ("copied_gain_cost", "cost of the copied gain"),
    ("optimal_gain_cost", "cost of the optimal gain"),
    ("attenuation", "attenuation"),
    ("expert_gamma", "the expert's gamma"),
    ("learned_gain_attenuation", "attenuation, learned gain"),
    ("copied_gain_attenuation", "attenuation, copied gain"),
)


def print_result(result: Mapping[str, Any], as_json: bool) -> int:
    """Print `Result.to_dict()` data on standard output; 0 if it converged, else 1."""
    print(json.dumps(result, allow_nan=False) if as_json else describe(result))
    return 0 if result["status"] == "converged" else 1


def describe(result: Mapping[str, Any]) -> str:
    """The verdict, the matrices and the figures, as lines of text."""
    lines = [f"{result['status']}: {result['reason']}", ""]
    bounded = bounded_matrices(result)
    for name in _MATRICES:
        if result.get(name) and name not in bounded:
            lines += _matrix_lines(name.replace("_", " "), result[name])
    if bounded:
        lines += _weight_lines(result)
    if result.get("gamma") is not None:
        lines += _matrix_lines("gamma", [[result["gamma"]]])
    lines.append("")
    if result["method"] != "invert":
        updates = count(result["updates"], "update")
        lines.append(
            f"Method {result['method']}: {updates}, {result['data_seconds']:.3g} s of data."
        )
    lines += _cost_lines(result)
    if result.get("deployed"):
        lines.append(f"The learner took the learned gain at {result['handover_seconds']:.3g} s.")
    if result.get("watch") and result.get("handover_seconds") is not None:
        lines += _watch_lines(result["watch"])
    if result.get("imitation_index") is not None:
        lines.append(f"Imitation index Te: {result['imitation_index']:.3g}")
    if trial := result.get("worst_case"):
        ratio = "no limit" if trial["ratio"] is None else f"a ratio of {trial['ratio']:.4g}"
        lines.append(
            f"The adversary's worst case, at {trial['frequency_rad_s']:.3g} rad/s, reached "
            f"{ratio}, against the expert's gamma of {trial['gamma']:.4g}."
        )
    if truth := result.get("truth"):
        lines.append("Against the simulator's hidden plant:")
        for key, label in _TRUTH:
            if key in truth:
                value = "unbounded" if truth[key] is None else f"{truth[key]:.5g}"
                lines.append(f"  {label:<27}{value}")
    lines += [f"Warning: {text}" for text in result.get("warnings", ())]
    return "\n".join(fitted(line) for line in lines)


def fitted(line: str) -> str:
    """On a terminal, a sentence breaks between words. A row of a matrix is left whole."""
    line = printable(line)
    if not sys.stdout.isatty() or "   " in line:
        return line
    return textwrap.fill(line, shutil.get_terminal_size().columns, break_on_hyphens=False)


def printable(text: str) -> str:
    """`text` with control characters replaced, so that a name cannot steer the terminal."""
    return "".join(char if char.isprintable() else "?" for char in text)


def count(number: int, noun: str) -> str:
    """As in "1 input" and "2 inputs"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def among(cost_dt: float | None) -> str:
    """What `unique` refers to. A cost of the other kind, or of another form, may fit as well."""
    return f"among {'discrete' if cost_dt else 'continuous'} costs of this form, up to scale"


def bounded_matrices(result: Mapping[str, Any]) -> tuple[str, ...]:
    """The matrices whose weights have bounds, and so are never shown as bare numbers."""
    if not result.get("Q_bounds"):
        return ()
    return ("Q", "Q_output", "R") if result.get("N") is None else ("Q_output", "R")


def cost_in_words(result: Mapping[str, Any]) -> str:
    """The sum or integral that the weights stand in."""
    step_s, crossed = result.get("cost_dt"), result.get("N") is not None
    text = f"the sum, every {step_s * 1e3:.4g} ms, of" if step_s else "the integral of"
    text += " z'Q_output z + u'Ru" if crossed else " x'Qx + u'Ru"
    text += " - gamma^2 d'd" * (result.get("gamma") is not None)
    text += " with z = Cx + Du (in state form, x'Qx + 2x'Nu + u'R_full u)" * crossed
    for key, unit in (("discount", "a step"), ("discount_rate", "1/s")):
        if result.get(key):
            text += f", with a discount of {result[key]:.9g} {unit}"
    return f"The cost is {text}."


def weight_text(value: float, low: float, high: float | None) -> str:
    """A weight as far as its bounds show it: "2500 (2498 to 2502)", or only "below 40"."""
    if high is None:
        return f"above {_outward(low, 2, math.floor)}" if low > 0 else "not seen in the gain"
    if low <= 0:
        return f"below {_outward(high, 2, math.ceil)}"
    if high - low <= 1e-5 * value:
        return f"{value:.5g}" if high == low else f"{value:#.5g}".rstrip(".")
    digits = min(max(2, math.ceil(math.log10(value / (high - low))) + 2), 6)
    ends = f"{_outward(low, digits, math.floor)} to {_outward(high, digits, math.ceil)}"
    return ends if high > 3 * low else f"{float(f'{value:.{digits}g}'):g} ({ends})"


def _outward(bound: float, digits: int, rounding: Callable[[float], int]) -> str:
    unit = 10.0 ** (math.floor(math.log10(bound)) + 1 - digits)
    return f"{rounding(round(bound / unit, 9)) * unit:g}"


def _weight_lines(result: Mapping[str, Any]) -> list[str]:
    Q = "Q_output" if result.get("Q_output") else "Q"
    lines = []
    signals = "output_names" if result.get("output_names") else "state_names"
    for label, key, names in ((Q, "Q_bounds", signals), ("R", "R_bounds", "input_names")):
        rows, bounds = result[label], result.get(key) or []
        if any(value for i, row in enumerate(rows) for value in row[:i]):
            lines += _matrix_lines(label, rows)  # A given R need not be diagonal.
            continue
        labels = result.get(names) or [f"{i + 1}" for i in range(len(rows))]
        width = max(map(len, labels))
        for i, (low, high) in enumerate(bounds):
            start = label.replace("_", " ") if i == 0 else ""
            lines.append(f"{start:<12}{labels[i]:<{width}}  {weight_text(rows[i][i], low, high)}")
    return lines


def _cost_lines(result: Mapping[str, Any]) -> list[str]:
    lines = []
    if result.get("Q"):
        given = " It was found on the given model." * bool(result.get("model_given"))
        lines.append(cost_in_words(result) + given)
    if family := result.get("family_dimension"):
        lines += [
            "The cost is not unique, so this Q need not be the one that the designer chose:",
            f"apart from scale, a {family}-dimensional family of costs gives the same gain.",
        ]
        if not result.get("Q_bounds"):
            lines.append('If the weights are diagonal, say so with learner.structure = "diagonal".')
    elif result.get("unique") is False:
        lines.append("The cost is not unique: a second, separate cost gives the same gain.")
    elif family == 0:
        lines.append(f"The cost is unique {among(result.get('cost_dt'))}.")
    if result.get("delay_s"):
        lines.append(f"An input delay of {1e3 * result['delay_s']:.3g} ms was allowed for.")
    if result.get("attenuation") is not None:
        lines.append(f"Under K, the L2 gain from the disturbance is {result['attenuation']:.4g}.")
        if (least := result.get("least_gamma")) is not None:
            lines.append(f"With this Q and R, no gain could bring it below {least:.4g}.")
    return lines


def _watch_lines(watch: Mapping[str, Any]) -> list[str]:
    lines = [f"The watch on the learner was {'on' if watch['on'] else 'off'}."]
    lines += [f"It rejected {count(n, 'reading')} of {of}." for of, n in watch["rejected"].items()]
    if (at_s := watch.get("taken_back_seconds")) is not None:
        lines.append(f"The learned gain was taken back at {at_s:.3g} s.")
    return lines


def _matrix_lines(label: str, rows: list[list[float | None]]) -> list[str]:
    return [
        f"{label if index == 0 else '':<12}"
        + " ".join("?".rjust(11) if value is None else f"{value:11.5g}" for value in row)
        for index, row in enumerate(rows)
    ]
