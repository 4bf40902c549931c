"""The study's two pictures. Importing this needs the plot extra."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bridge.files.whole_file import whole_file
from irlrig.report import canvas
from irlrig.study.experiments import LABELS, Study
from irlrig.study.published import RESULTS, STOP_DISTANCE
from plant_sim.simulator import TRIAL_SPACING_S

DPI = 100
LEAST_GAP = 1e-17  # Keeps an exact match on a logarithmic axis.
_LINES = {
    "algorithm2": {"color": canvas.BLUE},
    "bilevel": {"color": canvas.ORANGE, "linestyle": (0, (4, 3))},
    "tracking": {"color": canvas.RED},
    "tracking_as_printed": {"color": canvas.RED, "linestyle": ":"},
    "newton": {"color": canvas.GREEN, "linestyle": (0, (4, 3))},
    "direct": {"color": canvas.GREEN},
    "copy": {"color": canvas.MUTED},
}


def write_figures(folder: Path, study: Study) -> list[Path]:
    """Write convergence.png and imitation.png, which must not exist yet."""
    paths = []
    with canvas.style():
        for name, draw in (("convergence", _convergence), ("imitation", _imitation)):
            paths.append(folder / f"{name}.png")
            with whole_file(paths[-1]) as file:
                draw(study).savefig(file, format="png", dpi=DPI)
    return paths


def _convergence(study: Study) -> Figure:
    figure, grid = canvas.grid(1, 4, 2.8, sharex=True)
    gain, *others = grid[0]
    for key in ("algorithm2", "bilevel"):
        iterates = study.outcomes[key].iterates
        counts = np.arange(1, len(iterates) + 1)
        gain.loglog(counts, study.distances(key), label=LABELS[key], **_LINES[key])
        for axes, name in zip(others, "QPL", strict=True):
            history = np.array([getattr(iterate, name) for iterate in iterates])
            axes.plot(counts, np.linalg.norm(history, axis=(1, 2)), **_LINES[key])
            axes.set_title(f"|{name}|")
    gain.axhline(STOP_DISTANCE, color=canvas.MUTED, linewidth=0.8, label="stop rule")
    printed = RESULTS["algorithm2"]
    distance = np.linalg.norm(printed["K"] - study.scenario.expert.K)
    gain.plot(printed["updates"], distance, "x", color=canvas.INK, label="Algorithm 2, as printed")
    gain.set_title("|K - K_T|")
    canvas.log_axis(gain.yaxis)
    for axes in grid[0]:
        axes.set_xlabel("update of Q")
        canvas.plain_numbers(axes.xaxis)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _imitation(study: Study) -> Figure:
    expert = study.outcomes["copy"].expert_states
    figure, grid = canvas.grid(1, expert.shape[1] + 1, 3.0, sharex=True)
    *states, gap = grid[0]
    time_s = TRIAL_SPACING_S * np.arange(1, len(expert) + 1)
    for axes, name, values in zip(states, study.scenario.rig.state_names, expert.T, strict=True):
        label = "expert" if axes is states[0] else None
        axes.plot(time_s, values, color=canvas.PALE_ORANGE, linewidth=5, label=label)
        axes.set_title(name)
    for key, outcome in study.outcomes.items():
        distance = np.linalg.norm(outcome.states - expert, axis=1)
        gap.semilogy(time_s, np.maximum(distance, LEAST_GAP), label=LABELS[key], **_LINES[key])
        # The other methods' states would hide Algorithm 2's.
        if key.startswith(("algorithm2", "tracking")):
            for axes, values in zip(states, outcome.states.T, strict=True):
                axes.plot(time_s, values, **_LINES[key])
    gap.set_title("|x - x_T|")
    canvas.plain_numbers(gap.yaxis)
    for axes in grid[0]:
        axes.set(xlabel="time [s]", xlim=(0, time_s[-1]))
    figure.legend(loc="outside lower center", ncols=(len(LABELS) + 1) // 2)
    return figure
