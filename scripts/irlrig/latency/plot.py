"""A measurement's picture: its histograms side by side, and the search if there was one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bridge.files.extras import require
from bridge.files.whole_file import whole_file
from irlrig.latency.search import MOST_MISSED_PERCENT, SIDES
from irlrig.latency.text import headline, panels

LEAST_US = 0.8  # Where a logarithmic axis shows the bin that starts at zero.


def write_plot(path: Path, figures: Mapping[str, Any]) -> None:
    """Write a PNG, or the SVG or PDF that the suffix names. InputError without the plot extra."""
    matplotlib = require("matplotlib", "plot")
    from matplotlib.figure import Figure

    from irlrig.report import canvas

    colours = {"loop": canvas.BLUE, "echo": canvas.ORANGE}
    histograms, search = panels(figures), figures["search"]
    style = {"text.parse_math": False, "font.size": 9, "axes.titlelocation": "left"}
    with matplotlib.rc_context(style):
        figure = Figure((canvas.WIDTH_IN, 3.4), layout="constrained")
        row = figure.subplots(1, max(1, len(histograms) + bool(search)), squeeze=False)[0]
        for axes, (title, sides) in zip(row, histograms.items(), strict=False):
            for name, side in sides.items():
                _draw_histogram(axes, name, side, colours[name])
            axes.axvline(1e6 / figures["rate_hz"], color=canvas.INK, ls="--", lw=1, label="period")
            axes.set(title=title, xscale="log", yscale="log", xlabel="time [µs]", ylabel="ticks")
            axes.set_ylim(0.7, 30 * axes.get_ylim()[1])  # Room for the legend.
            canvas.log_axis(axes.xaxis)
            canvas.log_axis(axes.yaxis)
        if search:
            _draw_search(row[-1], search, colours)
        for axes in row:
            axes.spines[["top", "right"]].set_visible(False)
            axes.legend(loc="upper left", edgecolor="none", framealpha=0.9, fontsize=8)
        figure.suptitle(headline(figures))
        with whole_file(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def _draw_histogram(axes: Any, name: str, side: Mapping[str, Any], colour: str) -> None:
    counts = side["histogram"]["counts"]
    edges = [max(edge, LEAST_US) for edge in side["histogram"]["edges_us"]]
    label = f"{name}: p50 {side['p50_us']:.0f}, p99 {side['p99_us']:.0f}"
    axes.stairs(counts, edges, color=colour, fill=True, alpha=0.2)
    axes.stairs(counts, edges, color=colour, label=label)


def _draw_search(axes: Any, search: Mapping[str, Any], colours: Mapping[str, str]) -> None:
    rates_khz = [trial["rate_hz"] / 1000 for trial in search["trials"]]
    for side, (name, colour) in zip(SIDES, colours.items(), strict=True):
        shares = [trial[f"{side}_missed_percent"] for trial in search["trials"]]
        axes.plot(rates_khz, shares, "o-", color=colour, label=name, markersize=3)
    axes.axhline(MOST_MISSED_PERCENT, color="black", ls="--", lw=1, label="limit")
    axes.set_yscale("symlog", linthresh=0.1)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(title="Missed ticks", xlabel="rate [kHz]", ylabel="%", ylim=(0, 100))
