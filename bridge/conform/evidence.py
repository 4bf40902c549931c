"""What a run of states shows: the real period, and which commands were applied."""

from collections.abc import Mapping, Sequence

import numpy as np

from bridge.conform.client import State
from bridge.conform.findings import Findings
from rt_core.arrays import Array

Commands = Mapping[int, Array]  # By the tick that each answered.
PERIOD_TOLERANCE = 0.05
MIN_STATES = 30
MIN_SHARE_APPLIED = 0.4  # Above what chance gives, and leaves room for late commands.
DROPPED = {
    "stale commands": "a command for an earlier tick, or a second one for this tick",
    "foreign commands": "a command with another run id, or from another peer",
    "bad messages": "a misshapen command, among unreadable frames",
}


def measured_period_s(states: Sequence[State]) -> float:
    """Seconds a tick, from when the states arrived.

    A busy machine only ever delays a state, so the line goes through the least delayed state of
    the first third and of the last.
    """
    ticks = np.array([state.tick - states[0].tick for state in states], dtype=float)
    times_s = np.array([state.arrived_s for state in states])
    period_s, third = (times_s[-1] - times_s[0]) / ticks[-1], len(states) // 3
    for _ in range(3):
        delays_s = times_s - period_s * ticks
        first, last = delays_s[:third].argmin(), delays_s[-third:].argmin() - third
        period_s = (times_s[last] - times_s[first]) / (ticks[last] - ticks[first])
    return float(period_s)


def shows(state: State, u: Array | None, tolerance: float) -> bool:
    """Whether `state` reports `u` as the learner's applied input."""
    return state.u is not None and u is not None and bool(np.abs(state.u - u).max() <= tolerance)


def judge_period(states: Sequence[State], stated_s: float, found: Findings) -> None:
    """The ticks must come at the stated period."""
    period_s = measured_period_s(states)
    detail = f"measured {period_s:.4g} s, and the welcome says {stated_s:g} s"
    found.judge("period", abs(period_s / stated_s - 1) <= PERIOD_TOLERANCE, detail, detail)


def judge_applied(
    states: Sequence[State], sent: Commands, max_delay: int, tolerance: float, found: Findings
) -> None:
    """Commands must come back as the applied input, at most `max_delay` ticks later."""
    states = [state for state in states if state.u is not None and not state.saturated]
    if len(states) < MIN_STATES:
        found.skipped["applied input"] = "too few unsaturated learner's halves; raise --duration"
        return

    def share(delay: int) -> float:
        due = [state for state in states if state.tick - delay in sent]
        shown = sum(shows(state, sent[state.tick - delay], tolerance) for state in due)
        return shown / max(1, len(due))

    delay = max((1, 2, 3), key=share)
    detail = f"{share(delay):.0%} of commands for tick k were learner.u of tick k + {delay}"
    advice = "it must be k + 1"
    if not (enough := share(delay) >= MIN_SHARE_APPLIED):
        advice = "if a limit or quantisation hides them, change --amplitude"
    found.judge("applied input", enough and delay <= max_delay, detail, f"{detail}; {advice}")


def judge_dropped(
    check: str, states: Sequence[State], good: Commands, bad: Commands, tol: float, found: Findings
) -> None:
    """No state may report an input that only a `bad` command had."""
    for state in states:
        marked = any(shows(state, bad.get(state.tick - delay), tol) for delay in (1, 2))
        if marked and not any(shows(state, u, tol) for u in good.values()):
            found.fail(check, f"tick {state.tick} applied {DROPPED[check]}")
    if bad and "applied input" in found.passed:
        found.passed[check] = f"dropped {DROPPED[check]}"
    else:
        found.skipped[check] = "this needs the applied input"
