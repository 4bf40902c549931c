"""Show a run's phases behind its curves."""

from typing import Any

from irlrig.report.canvas import MUTED, PALE_GREEN, PALE_RED, RED
from irlrig.report.run.history import History

_LOOKS = {
    "handover": {"color": "#fdf0cf", "label": "hand-over"},
    "imitating": {"color": PALE_GREEN, "label": "learned gain in charge"},
    "fallback": {"color": PALE_RED, "label": "back on the initial gain"},
    "unsafe": {"color": "#f9d0d0", "label": "safe state"},
}


def shade_phases(axes: Any, history: History) -> None:
    """Tint each phase after learning, and mark restarts and a gain taken back."""
    limits = axes.get_xlim()
    ends = [time_s for time_s, _ in history.phases[1:]] + [history.end_s]
    for (start_s, phase), end_s in zip(history.phases, ends, strict=False):
        if phase in _LOOKS:
            axes.axvspan(start_s, end_s, **_LOOKS[phase], linewidth=0, zorder=0)
    for time_s in history.restarts_s:
        axes.axvline(time_s, color=MUTED, linestyle=":", linewidth=1, label="restart")
    if history.taken_back_s is not None:
        axes.axvline(history.taken_back_s, color=RED, linewidth=1.3, label="gain taken back")
    axes.set_xlim(limits)
