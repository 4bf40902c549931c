"""The study as plain data, and that data as text."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from irlrig.study.experiments import LABELS, Study
from irlrig.study.findings import findings
from irlrig.study.published import DATA_S, RESULTS, STOP_DISTANCE
from rt_core.arrays import plain

STUDY_FORMAT = 1
WIDTH = 80


def study_data(study: Study) -> dict[str, Any]:
    """Strict-JSON data: for each method what was measured and what the paper prints."""
    printed = {**RESULTS, "tracking_as_printed": RESULTS["tracking"]}
    return plain(
        {
            "format": STUDY_FORMAT,
            "x0": study.scenario.x0,
            "expert_gain": study.scenario.expert.K,
            "methods": {
                key: {"measured": study.measured(key), "paper": printed.get(key)} for key in LABELS
            },
            "findings": [finding._asdict() for finding in findings(study)],
        }
    )


def describe(data: Mapping[str, Any]) -> str:
    """The paper's two tables beside the measured ones, the final gains and the findings."""
    methods = data["methods"]

    def pair(method: str, key: str, style: str) -> list[str]:
        sides = (methods[method]["paper"] or {}, methods[method]["measured"])
        return [_cell(side.get(key), style) for side in sides]

    def effort(key: str) -> list[str]:
        return [LABELS[key], *pair(key, "updates", "d"), *pair(key, "data_seconds", "g")]

    lines = [
        'Xue, Lian, Fan, Chai and Lewis, "Data-Driven Inverse Reinforcement Learning for',
        f'Expert-Learner Zero-Sum Games". Each method learns from the same {DATA_S} s of data.',
        *_table(
            f"Table I: updates and data, to |K - K_T| <= {STOP_DISTANCE}",
            ["", "updates: paper", "measured", "data, s: paper", "measured"],
            effort("algorithm2"),
            effort("bilevel"),
            *(
                [f"  {loop} loop", *pair("bilevel", f"{loop}_updates", "d"), "", ""]
                for loop in ("outer", "inner")
            ),
            *map(effort, ("newton", "direct", "copy")),
        ),
        *_table(
            f"Table II: imitation index Te, measured from x0 = {data['x0']}",
            ["", "paper", "measured"],
            *([LABELS[key], *pair(key, "imitation_index", ".5g")] for key in LABELS),
        ),
        *_table(
            f"Final gains; the expert's is {_cell(data['expert_gain'], '.4f')}",
            ["", "paper", "measured"],
            *(
                [LABELS[key].partition(",")[0], *pair(key, "K", ".4f")]
                for key in LABELS
                if key != "tracking_as_printed"
            ),
        ),
    ]
    for reproduces, title in ((True, "What reproduces"), (False, "What does not")):
        lines += ["", title]
        for finding in data["findings"]:
            if finding["reproduces"] == reproduces:
                lines += textwrap.wrap(
                    finding["claim"], WIDTH, initial_indent="- ", subsequent_indent="  "
                )
                lines += [f"    {line}" for line in textwrap.wrap(finding["evidence"], WIDTH - 4)]
    return "\n".join(lines)


def _cell(value: Any, style: str) -> str:
    return "-" if value is None else " ".join(format(entry, style) for entry in np.ravel(value))


def _table(title: str, *rows: Sequence[str]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        "   ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in rows
    )
    return ["", title, *(f"  {line}".rstrip() for line in lines)]
