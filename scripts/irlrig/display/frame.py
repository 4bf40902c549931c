"""What the live view shows of one `progress` message, in at most 80 columns."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from irlrig.display.summary import printable

if TYPE_CHECKING:
    from rich.console import RenderableType

COLUMNS = 80
MAX_ACROSS, MAX_ENTRIES = 7, 16  # Of a matrix that is shown whole.
CURVE_POINTS = 40
BARS, PLAIN_BARS = "▁▂▃▄▅▆▇█", "_.-=+*%#"

Matrix = list[list[float | None]]


def figures(progress: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The counts and the evidence so far, with their labels."""

    def figure(key: str, form: str) -> str:
        return _number(progress.get(key), form)

    return [
        ("plant time", f"{figure('time_s', '.2f')} s"),
        ("updates", figure("updates", "d")),
        ("excitation", f"{figure('excitation', '.3g')} (needs 1)"),
        ("error estimate", f"{figure('error_estimate', '.2g')} (needs {figure('tolerance', 'g')})"),
        ("missed ticks", figure("missed", ".0f")),
    ]


def distance(progress: Mapping[str, Any]) -> float | None:
    """`|K - K_T| / |K_T|` in the Frobenius norm, once both gains are known."""
    gain, expert = (_entries(progress.get(key) or []) for key in ("K", "expert_gain"))
    if len(gain) != len(expert) or not any(expert):
        return None
    relative = math.dist(gain, expert) / math.hypot(*expert)
    return relative if math.isfinite(relative) else None


def curve(distances: Sequence[float], bars: str = BARS) -> str:
    """Evenly chosen distances, with the first and the last, as bars on a logarithmic scale."""
    count = min(len(distances), CURVE_POINTS)
    chosen = (distances[i * (len(distances) - 1) // max(count - 1, 1)] for i in range(count))
    decades = [math.log10(max(value, 1e-16)) for value in chosen]
    low = min(decades)
    step = max(max(decades) - low, 1.0) / (len(bars) - 1)
    return "".join(bars[round((value - low) / step)] for value in decades)


def shrunk(name: str, matrix: Matrix) -> tuple[str, Matrix]:
    """The matrix if it is small; else its diagonal if that fits a line; else its norm."""
    down, across = len(matrix), len(matrix[0])
    if across <= MAX_ACROSS and down * across <= MAX_ENTRIES:
        return name, matrix
    if across <= MAX_ACROSS and name in "PQ":
        return f"diag {name}", [[row[i] for i, row in enumerate(matrix)]]
    return f"norm {name}", [[math.hypot(*_entries(matrix))]]


def draw(
    heading: str, progress: Mapping[str, Any], distances: Sequence[float], ascii_only: bool
) -> "RenderableType":
    """The processes, the figures, P, K, L and Q, and the way to the expert's gain."""
    from rich.columns import Columns
    from rich.console import Group
    from rich.constrain import Constrain
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for label, value in (("phase", printable(progress["phase"])), *figures(progress)):
        table.add_row(label, Text(value))
    if distances:
        bars = curve(distances, PLAIN_BARS if ascii_only else BARS)
        table.add_row("K from the expert's", Text(f"{bars} {distances[-1]:.2g}"))
    matrices = []
    for name in "PQKL":
        if any(progress.get(name) or ()):
            label, rows = shrunk(name, progress[name])
            matrices.append(grid := Table.grid(padding=(0, 1)))
            grid.add_column(style="bold")
            for i, row in enumerate(rows):
                grid.add_row(label * (i == 0), *(_number(v, ".3g").rjust(8) for v in row))
    top = Text(heading, overflow="fold")
    return Constrain(Group(top, "", table, "", Columns(matrices, (0, 3), equal=True), ""), COLUMNS)


def _entries(matrix: Matrix) -> list[float]:
    return [math.nan if entry is None else entry for row in matrix for entry in row]


def _number(value: float | None, form: str) -> str:
    return "-" if value is None or not math.isfinite(value) else format(value, form)
