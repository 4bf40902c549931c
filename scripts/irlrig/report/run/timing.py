"""The section on the loop's timing."""

import numpy as np

from irlrig.report import canvas, markup
from irlrig.report.run import phases
from irlrig.report.run.history import History
from rt_core.result import Result

_NAMES = {
    "round_trip_us": "round trip",
    "lateness_us": "wake-up lateness",
    "compute_us": "controller's compute",
}
_PERCENTILES = (50, 99, 99.9, 100)
FLOOR_US = 1.0


def section(history: History, result: Result) -> str:
    """A histogram, the course over the run, and percentiles."""
    timing = {key: history.timing[key] for key in _NAMES if key in history.timing}
    timing = {key: values for key, values in timing.items() if values.any()}
    if not timing:
        return markup.absent("The recording holds no timing figures.")
    period_us = history.rig.period_s * 1e6
    figure, ((spread, course),) = canvas.grid(1, 2, 2.2, width_ratios=[2, 3])
    top_us = 1.5 * max(period_us, *(float(values.max()) for values in timing.values()))
    edges = np.geomspace(FLOOR_US, top_us, 70)
    rows = []
    for colour, (key, values) in zip(canvas.SERIES, timing.items(), strict=False):
        counts = np.histogram(np.maximum(values, FLOOR_US), edges)[0]
        spread.stairs(counts, edges, color=colour, fill=True, alpha=0.2)
        spread.stairs(counts, edges, color=colour, label=_NAMES[key])
        series = np.maximum(history.whole[:, history.columns[key].start], FLOOR_US)
        course.semilogy(history.whole[:, 0], series, color=colour, linewidth=0.6, alpha=0.8)
        figures = [f"{value:,.0f}" for value in np.percentile(values, _PERCENTILES)]
        rows.append([_NAMES[key], *figures, f"{len(values):,}"])
    spread.axvline(period_us, color=canvas.INK, linestyle="--", linewidth=1, label="period")
    course.axhline(period_us, color=canvas.INK, linestyle="--", linewidth=1)
    spread.set(xscale="log", yscale="log", xlabel="time [µs]", ylabel="ticks", title="Histogram")
    spread.set_ylim(bottom=0.7)
    course.set(xlabel="plant time [s]", ylabel="time [µs]", title="Over the run")
    phases.shade_phases(course, history)
    for axis in (spread.xaxis, spread.yaxis, course.yaxis):
        canvas.log_axis(axis)
    canvas.legend([spread])
    summary = f"The period is {period_us:,.0f} µs."
    link = result.extras.get("link")
    if isinstance(link, dict) and link.get("clock") == "lockstep":
        summary += " The clock was lockstep: the plant waited for each command, with no deadline."
    elif "missed" in history.timing:
        summary += f" Deadlines missed: {history.timing['missed'].max():,.0f}."
    return (
        markup.lead(summary)
        + canvas.svg(figure, "Timing of the loop")
        + markup.table(["Time [µs]", "p50", "p99", "p99.9", "max", "ticks"], rows)
    )
