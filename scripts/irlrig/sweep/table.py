"""A sweep's table: one row for each point of the grid, as data, as text and as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bridge.files.whole_file import whole_file
from irlrig.display.summary import printable
from irlrig.sweep.outcomes import FIGURES, PENDING, STATUSES, Outcome, Outcomes
from irlrig.sweep.plan import Plan, label
from rt_core.arrays import Array

Row = dict[str, Any]
_HEADINGS = {
    "gain_error_median": "gain error",
    "cost_error_median": "cost error",
    "cost_error_max": "worst cost error",
    "data_seconds_median": "data (s)",
}


def tabulate(plan: Plan, outcomes: Outcomes) -> list[Row]:
    """Verdict counts, then errors and data needed over the runs that converged.

    `wrong` counts the converged runs whose true gain or cost error is past the tolerance.
    """
    rows = []
    for point in range(plan.points):
        runs = slice(point, None, plan.points)
        status = outcomes.status[runs]
        figures = {key: column[runs][status == 0] for key, column in outcomes.figures.items()}
        error = np.fmax(figures["gain_error"], figures["cost_error"])
        row = plan.values(point) | {"runs": int((status != PENDING).sum())}
        row |= {name: int((status == at).sum()) for at, name in enumerate(STATUSES)}
        row["wrong"] = int((error > figures["tolerance"]).sum())
        for key in ("gain_error", "cost_error", "data_seconds"):
            row[f"{key}_median"], row[f"{key}_max"] = _median_and_max(figures[key])
        rows.append(row)
    return rows


def run_rows(plan: Plan, outcomes: Iterable[Outcome]) -> Iterator[Row]:
    """One row for each run."""
    for outcome in outcomes:
        own = {key: getattr(outcome, key) for key in ("status", *FIGURES, "reason")}
        yield plan.values(outcome.run) | {"seed": plan.seed(outcome.run)} | own


def describe(plan: Plan, rows: list[Row]) -> str:
    """The table for a terminal, without the verdicts that no run had."""
    verdicts = [key for key in STATUSES[1:] if any(row[key] for row in rows)]
    keys = [key for key, _ in plan.axes] + ["runs", "converged", "wrong", *verdicts]
    columns = [[key, *(printable(label(row[key])) for row in rows)] for key in keys]
    for key, heading in _HEADINGS.items():
        columns.append([heading, *("-" if row[key] is None else f"{row[key]:.3g}" for row in rows)])
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(
        [
            *("  ".join(cells) for cells in zip(*padded, strict=True)),
            "",
            "Errors and data are medians over the converged runs, against the true plant.",
            "A wrong run converged with an error past its tolerance.",
        ]
    )


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Write `rows`, streamed, under the first one's keys."""
    with whole_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        for index, row in enumerate(rows):
            if not index:
                writer.writerow(row)
            writer.writerow(map(_cell, row.values()))
        text.detach()


def _cell(value: Any) -> Any:
    if value is None or type(value) in (int, float):
        return value
    text = printable(label(value))
    return "'" + text if text.lstrip().startswith(tuple("=+-@")) else text  # Not a formula.


def _median_and_max(values: Array) -> tuple[float | None, float | None]:
    values = values[~np.isnan(values)]
    return (float(np.median(values)), float(values.max())) if len(values) else (None, None)
