import io

import numpy as np
import pytest
from rich.console import Console

from irlrig.display import frame
from irlrig.display.live_view import name_processes

HEADING = name_processes(11, 12, "ipc:///" + "long/" * 19 + "[bold]\x1b")


def shown(progress, distances=(), ascii_only=False):
    console = Console(file=io.StringIO(), width=200)
    console.print(frame.draw(HEADING, {"phase": "learning"} | progress, distances, ascii_only))
    return console.file.getvalue()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (4, 1), (4, 4), (7, 2), (8, 1), (32, 8)])
def test_any_size_fits_a_small_terminal_with_no_number_cut(n, m):
    shapes = {"P": (n, n), "Q": (n, n), "K": (m, n), "L": (1, n)}
    progress = {name: np.full(shape, -1.23e-5).tolist() for name, shape in shapes.items()}
    text = shown(progress, np.geomspace(1, 1e-3, 500).tolist())
    lines = text.splitlines()
    assert max(map(len, lines)) <= 80 and "…" not in text
    assert len(lines) <= 30 and set("PQKL") <= set(text.split())
    assert "plant (process 11) <-- ZeroMQ --> controller (process 12)" in text
    assert "[bold]?" in text.replace("\n", "")


def test_large_matrices_shrink_to_their_diagonal_or_norm():
    P = np.arange(36.0).reshape(6, 6)
    assert frame.shrunk("P", P.tolist()) == ("diag P", [np.diag(P).tolist()])
    assert frame.shrunk("K", P.tolist()) == ("norm K", [[pytest.approx(np.linalg.norm(P))]])


def test_the_curve_is_logarithmic_and_ends_at_the_newest_distance():
    assert frame.curve(np.geomspace(1, 1e-7, 8).tolist()) == "█▇▆▅▄▃▂▁"
    assert frame.distance({"K": [[3.0, 4.5]], "expert_gain": [[3.0, 4.0]]}) == pytest.approx(0.1)
    assert frame.distance({"K": [[None]], "expert_gain": [[3.0]]}) is None
    assert frame.distance({"K": None}) is None
    assert "#_ 0.01" in shown({"L": [], "K": [[None]]}, [1.0, 0.01], ascii_only=True)
