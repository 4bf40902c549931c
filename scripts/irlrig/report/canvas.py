"""The look that the report's figures share, and their conversion to inline SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator

from irlrig.display.summary import printable

WIDTH_IN = 11.0
MAX_LABEL_CHARS = 24
INK, MUTED, RULE = "#1c2430", "#667085", "#e4e7ec"
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PALE_ORANGE = "#f5c866"  # For a wide line that must show from under a matching one.
SERIES = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", "#7a6a00", INK)
PALE_RED, PALE_GREEN, GREY = "#fde3d3", "#e6f5ef", "#c3c9d4"
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "irlrig",
    "text.parse_math": False,  # A dollar sign in a name is a dollar sign.
    "font.size": 9,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.labelcolor": INK,
    "axes.edgecolor": "#98a2b3",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.0,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 5),
    "axes.prop_cycle": cycler(color=SERIES),
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.5,
    "legend.columnspacing": 1.2,
}


@contextmanager
def style() -> Iterator[None]:
    """The report's settings, in place of any matplotlibrc of the user's."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def grid(rows: int, columns: int, row_height_in: float, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its (rows, columns) array of axes."""
    figure = Figure(figsize=(WIDTH_IN, rows * row_height_in + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def svg(figure: Figure, description: str) -> str:
    """`figure` as an element of an HTML page."""
    stream = io.StringIO()
    figure.savefig(
        stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    text = stream.getvalue()
    view = re.search(r'viewBox="[^"]*"', text)
    assert view is not None
    body = text[text.index(">", view.end()) + 1 :]
    # Every figure numbers its groups from 1, and a page may hold an id only once.
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    return f'<figure><svg {view[0]} role="img" aria-label="{escape(description)}">{body}</figure>'


def label(name: str, unit: str = "") -> str:
    """A name with its unit, short enough for an axis."""
    name, unit = (
        text if len(text) <= MAX_LABEL_CHARS else text[: MAX_LABEL_CHARS - 1] + "…"
        for text in (printable(name), printable(unit))
    )
    return f"{name} [{unit}]" if unit else name


def plain_numbers(axis: Any) -> None:
    """Label ticks without mathtext, which is off, and without a common factor."""
    axis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-").replace("e+0", "e"))
    axis.set_minor_formatter(lambda value, _: "")


def log_axis(axis: Any, dense: bool = False) -> None:
    """Label a logarithmic axis, more densely if it spans little."""
    plain_numbers(axis)
    low, high = axis.get_view_interval()
    if dense or high < 30 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def say_empty(axes: Any, text: str) -> None:
    """Put `text` where a plot would have been."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=MUTED, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def legend(panels: Any) -> None:
    """Above the figure, one entry for each label on these panels."""
    drawn = (artist for panel in panels for artist in panel.get_legend_handles_labels()[0])
    if key := {artist.get_label(): artist for artist in drawn}:
        panels[0].figure.legend(key.values(), key, loc="outside upper right", ncols=len(key))


def row_labels(panels: Any, labels: list[str]) -> None:
    """Name each of a column of panels, in level text."""
    for panel, text in zip(panels, labels, strict=True):
        panel.set_ylabel(text.replace(" [", "\n["), rotation=0, ha="right", va="center")
    panels[0].figure.align_ylabels(panels)
