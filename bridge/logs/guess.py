"""A mapping to start from, from an exact law among a log's signals, or else from their names."""

import re
from itertools import product
from typing import Any

import numpy as np

from bridge.files.toml_file import toml_value
from bridge.logs.law.account import PINNED_SHARE, wraps
from bridge.logs.law.reading import LEAST_SHARE
from bridge.logs.law.search import COARSEST_TO_PICK, COLLAPSE, EXACT, Evidence, fit, laws
from bridge.logs.listing import Listed
from bridge.logs.mapping import MAPPING_FORMAT
from bridge.logs.source import fold, without_unit
from bridge.logs.timing.clocks import unit_in_name
from rt_core.arrays import Array

GUESSED_STATES = 8
TRIED_INPUTS, TRIED_SIGNALS = 4, 24  # These bound the search for a law.
STEPS_SHARE = 0.01  # A signal that changes in fewer rows is a set point.
_INPUT = {"u", "input", "cmd", "command", "ctrl", "control", "controls", "effort", "action"}
_INPUT |= {"tau", "torque", "force", "volt", "volts", "voltage", "vm", "pwm", "duty"}
_PROBE = {"e", "probe", "prbs", "chirp", "excitation", "dither"}
_ADDED = {"feedforward", "ff", "sat", "saturation"}
_SET_POINT = re.compile(
    r"r|sp|set|goal|demand|\w?(ref|des)\w?|refer\w+|\w*(desired|target|setp|ref$)\w*"
)
_NO_SIGNAL = {"index", "seq", "t", "dt", "time", "timestamp", "stamp"}
# For each key: an example to show if nothing was found for it, and what it means.
_KEYS = {
    "state": ("[]", "What the expert feeds back."),
    "input": ("", "What the plant received."),
    "probe": ('"..."', "A test signal that was added to the input."),
    "feedforward": ("", "Another term that was added to the input."),
    "reference": ("[...]", "The set point of each state, or 0."),
    "wrap": ("", "Angles that jump by a full turn."),
    "input_limit": ("1.0", "Where the input is clipped."),
    "feedback_limit": ("", "Where the feedback alone is clipped."),
    "restart": ("", "Not zero where the state was reset."),
    "saturated": ("", "Not zero where a limit acted."),
}


def starting_mapping(signals: list[Listed]) -> str:
    """In TOML, with comments."""
    signals = list({signal.name: signal for signal in signals}.values())
    # irlrig's own exports hold the learner too.
    signals = [s for s in signals if "learner" not in _words(s)] or signals
    moving = [s for s in signals if _is_signal(s)] or signals
    roles = _by_law(moving) or _by_name(moving)
    u, states = roles["input"][0], roles["state"]
    roles["wrap"] = [s for s in states if wraps(s.sample)]
    for key in ("restart", "saturated"):
        roles[key] = [s for s in signals if key in _words(s) and s.time == u.time][:1]
    timed = [s for s in (u, *roles["probe"], *states) if s and s.time and not s.dated]
    clocks = {s.time: s.time_unit or "s" for s in timed}
    lines = [f"format = {MAPPING_FORMAT}"]
    if clocks:
        units = list(clocks.values())
        lines.append(f"time = {_toml(list(clocks))}")
        unit = _toml(units if len(set(units)) > 1 else units[:1])
        lines.append(f"time_unit = {unit}  # s, ms, us, ns, min or h")
    elif not u.dated:
        lines.append("# period = 0.01  # The seconds between rows. Or name the stamps, as time.")
    for key, (example, meaning) in _KEYS.items():
        if any(values := [getattr(role, "name", role) for role in roles.get(key, [])]):
            text = toml_value(values) if key in ("state", "reference") else _toml(values)
            lines.append(f"{key} = {text}  # {meaning}")
        elif example:
            lines.append(f"# {key} = {example}  # {meaning}")
    return "\n".join(lines)


def _by_name(signals: list[Listed]) -> dict[str, Any]:
    u = (_inputs(signals) or signals[-1:])[0]
    fast = [s for s in signals if s is not u and 2 * s.rows >= u.rows]
    states = [s for s in fast if not (_is_added(s) or _is_set_point(s))][:GUESSED_STATES]
    points = [s for s in signals if _is_set_point(s)]
    return {
        "input": [u],
        "state": states,
        "probe": [s for s in fast if _words(s) & _PROBE][:1],
        "feedforward": [s for s in fast if _words(s) & {"feedforward", "ff"}][:1],
        "reference": [next((p for p in points if _follows(s, p)), 0) for s in states],
    }


def _follows(state: Listed, point: Listed) -> bool:
    """Whether `point` is named as the set point of `state`, as `target_theta` is of `theta`."""
    own, its = (set(re.split(r"[\W_]+", fold(without_unit(s.name)))) for s in (state, point))
    return own < its and all(map(_SET_POINT.fullmatch, its - own))


def _by_law(signals: list[Listed]) -> dict[str, Any] | None:
    """The roles in the clearest law, and in those of any other inputs of the same states."""
    if not (inputs := _inputs(signals)):
        # Unnamed, an input is most likely the roughest signal, as its terms nearly cancel.
        inputs = sorted((s for s in signals if not _is_set_point(s)), key=_roughness, reverse=True)
    found = [law for u in inputs[:TRIED_INPUTS] if (law := _clearest(u, signals))]
    if not found:
        return None
    best = next(roles for floor, roles in found if floor < COLLAPSE * min(f for f, _ in found))
    alike: dict[str, dict[str, Any]] = {}
    for _, roles in found:  # An input, its copy and the feedback within it have the same gain.
        if roles["state"] == best["state"]:
            alike.setdefault(roles["gain"], roles)
    each = (alike | {best["gain"]: best}).values()
    best = best | {key: [r[key][0] for r in each] for key in ("input", "probe", "feedforward")}
    for key in ("input_limit", "feedback_limit"):
        best[key] = [r[key] for r in each] if all(key in r for r in each) else []
    return best


def _clearest(u: Listed, signals: list[Listed]) -> tuple[float, dict[str, Any]] | None:
    """The floor and the roles of the clearest law that gives `u` from two states or more."""
    best, least = None, COARSEST_TO_PICK
    alike = [s for s in signals if s is not u and len(s.sample) == len(u.sample) > 1]
    distinct = {s.sample.tobytes(): s for s in alike}  # Of copies, the last.
    others = [s for s in alike if s in distinct.values()]
    plain = [s for s in others if not _is_added(s) or _words(s) & _PROBE][:TRIED_SIGNALS]
    # Other inputs come one at a time, or the law found would be that of their sum.
    extras = [[], *([s] for s in others if _is_added(s) and s not in plain)][:TRIED_INPUTS]
    for late, extra in product((0, 1), extras if len(plain) > 1 else []):
        floor, slopes, limits = _law(u, plain + extra, late)
        if floor < least and len((roles := _roles(plain + extra, slopes))["state"]) > 1:
            best, least = (max(floor, EXACT), {"input": [u], **roles, **limits}), floor / COLLAPSE
            if floor <= EXACT:
                break
    return best


def _law(u: Listed, others: list[Listed], late: int) -> tuple[float, Array, dict[str, Any]]:
    """The floor, slopes and limits of a law for an input that was written `late` rows late."""
    table = np.array([np.roll(s.sample, -late * (s is u or _is_added(s))) for s in (u, *others)])
    shown = np.isfinite(table.sum(axis=0))
    table[:, ~shown], limits = 0.0, {}
    for key, values in ("input_limit", table[0]), ("feedback_limit", table[0] - table[-1]):
        pinned = np.abs(values) > 0.9999 * (peak := np.abs(values).max())
        if pinned.mean() > PINNED_SHARE and (key == "input_limit" or _is_added(others[-1])):
            limits[key], shown = float(f"{peak:.6g}"), shown & ~pinned
    evidence = Evidence(table[1:], table[:1], shown, table[0] != 0, len(others))
    if (found := next(laws(evidence), None)) is None or found.kept.mean() < LEAST_SHARE:
        return np.inf, np.zeros(len(others)), limits
    rows = found.kept & shown & ~found.law.rows(evidence)[1]
    return found.law.floor, fit(evidence._replace(needed=0), rows, COLLAPSE).slopes[0], limits


def _roles(signals: list[Listed], slopes: Array) -> dict[str, Any]:
    """Sort the terms of a law. Of two whose difference counts, the smoother is a set point."""
    slope = {s.name: value for s, value in zip(signals, slopes, strict=True) if value}
    added = [s for s in signals if _is_added(s) and abs(slope.get(s.name, 0) - 1) < 0.01]
    terms = [s for s in signals if s.name in slope and s not in added]
    states, points = [s for s in terms if not (_is_added(s) or _is_set_point(s))], {}
    for point in sorted(terms, key=lambda s: (s in states, _roughness(s))):
        free = [s for s in states if s is not point and s.name not in points]
        twins = [s for s in free if abs(slope[s.name] / slope[point.name] + 1) < 1e-3]
        if near := twins or free * (point not in states):
            points[min(near, key=lambda s: np.nanstd(s.sample - point.sample)).name] = point
            states = [s for s in states if s is not point]
    return {
        "state": states,
        "probe": [s for s in added if _words(s) & _PROBE][:1] or [0],
        "feedforward": [s for s in added if not _words(s) & _PROBE][:1] or [0],
        "gain": " ".join(f"{slope[s.name] / slope[states[0].name]:.2g}" for s in states),
        "reference": [points.get(s.name, 0) for s in states],
    }


def _roughness(signal: Listed) -> float:
    values = signal.sample[np.isfinite(signal.sample)]
    return float(np.diff(values).std() / (values.std() or 1)) if values[1:].size else 0


def _is_added(signal: Listed) -> bool:
    return bool(_words(signal) & (_INPUT | _PROBE | _ADDED))


def _is_set_point(signal: Listed) -> bool:
    steps = np.count_nonzero(np.diff(signal.sample)) < STEPS_SHARE * len(signal.sample)
    return bool(steps) or any(map(_SET_POINT.fullmatch, _words(signal)))


def _is_signal(signal: Listed) -> bool:
    """Not a constant, a flag, a counter or a time."""
    if signal.low is None or signal.high is None or signal.low == signal.high:
        return False
    if signal.whole and (signal.high - signal.low <= 1 or signal.rising):
        return False
    last = signal.name.rpartition(".")[2]
    timed = unit_in_name(last) or set(re.split(r"[\W_]+", fold(last))) & _NO_SIGNAL
    return signal.name != signal.time and not timed


def _inputs(signals: list[Listed]) -> list[Listed]:
    """Those named as a probe is (`force` for `probe_force`), or else as inputs are; best first."""
    probed = [_words(s) - _PROBE for s in signals if _words(s) & _PROBE]
    signals = [s for s in signals if not _words(s) & _PROBE]
    named = [s for s in signals if _words(s) in probed]
    named = named or [s for s in signals if _words(s) & _INPUT]
    return sorted(named, key=lambda s: (-s.rows, "input" not in _words(s)))


def _words(signal: Listed) -> set[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", without_unit(signal.name))
    return set(re.findall(r"[^\W\d_]+", fold(parted)))


def _toml(values: list[Any]) -> str:
    return toml_value(values if len(values) > 1 else values[0])
