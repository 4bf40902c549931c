"""The keys of a plant's messages, from the tables of docs/protocol.md.

Nothing here comes from `bridge.link.wire`, so that a mistake there is not repeated in its check.
"""

import reprlib
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

Message = dict[str, Any]
CLOCKS = ("realtime", "lockstep", "device")
END_CAUSES = ("finished", "stopped", "watchdog", "envelope", "rig", "shutdown")
_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 200, 2
shown = _SHORT.repr  # A value from the plant, short enough for a message.


class Rule(NamedTuple):
    """What a key must hold, in words and as a test."""

    words: str
    holds: Callable[[Any], bool]
    required: bool = True

    def optional(self) -> "Rule":
        """The same, but the key may be absent or nil."""
        return self._replace(required=False)


def _number(low: float, high: float) -> Rule:
    words = f"a number from {low:g} to {high:g}"
    return Rule(words, lambda value: type(value) in (int, float) and low <= value <= high)


def _count(low: int, high: int) -> Rule:
    words, number = f"a whole number from {low} to {high}", _number(low, high)
    return Rule(words, lambda value: number.holds(value) and value % 1 == 0)


def _array(size: float, words: str, item: Rule) -> Rule:
    return Rule(
        f"an array of {size:g} {words}",
        lambda value: type(value) is list and len(value) == size and all(map(item.holds, value)),
    )


def _one_of(options: tuple[str, ...]) -> Rule:
    return Rule(f"one of {', '.join(options)}", lambda value: value in options)


_VALUE = _number(-1e100, 1e100)
_TEXT = Rule("a string", lambda value: type(value) is str)
_FLAG = Rule("a boolean", lambda value: type(value) is bool, required=False)
_MAP = Rule("a map", lambda value: type(value) is dict, required=False)
_VERSION = Rule("1", _count(1, 1).holds)

WELCOME = {
    "v": _VERSION,
    "run": Rule("a string of 1 to 64 characters", lambda v: type(v) is str and 0 < len(v) < 65),
    "period_s": _number(1e-6, 3600),
    "clock": _one_of(CLOCKS),
    "watchdog_ticks": _count(1, 2**53),
    "safe": _TEXT.optional(),
    "name": _TEXT.optional(),
    **dict.fromkeys(("cpu", "rows"), _count(0, 2**53).optional()),
}
SIZES = {"n": _count(1, 32), "m": _count(1, 8), "z": _count(0, 8)}
STATE = {
    "v": _VERSION,
    "tick": _count(0, 2**53),
    "restart": _FLAG,
    **dict.fromkeys(("expert", "learner", "timing"), _MAP),
}
END = {"v": _VERSION, "cause": _one_of(END_CAUSES), "reason": _TEXT.optional(), "report": _MAP}


def label_rules(welcome: Message) -> dict[str, Rule]:
    """The rules of a welcome's names and units, given its checked sizes."""
    return {
        f"{what}_{label}": _array(welcome[size], "strings", _TEXT).optional()
        for what, size in (("state", "n"), ("input", "m"))
        for label in ("names", "units")
    }


def half_rules(welcome: Message) -> dict[str, Rule]:
    """The rules of a state's `expert` and `learner`."""
    x, u, d = (_array(welcome[size], "finite numbers", _VALUE) for size in "nmz")
    return {"x": x, "u": u, "d": d.optional(), "e": u.optional(), "saturated": _FLAG}


def state_of_row(row: bytes, welcome: Message) -> Message | None:
    """The map that a row stands for, with its faults kept. None if it has the wrong length."""
    sizes = {key: int(welcome[size]) for key, size in zip("xude", "nmzm", strict=True)}
    if len(row) != 8 * (10 + 2 * sum(sizes.values())):
        return None
    tick, *rest = struct.unpack(f"<{len(row) // 8}d", row)
    restart, *flags = ({0: False, 1: True}.get(flag, flag) for flag in rest[:5])
    run, signals = welcome["run"] if rest[8] == welcome["rows"] else rest[8], iter(rest[9:])
    state = {"v": 1, "run": run, "tick": tick, "restart": restart}
    for name, present, saturated in (("learner", *flags[:2]), ("expert", *flags[2:])):
        half = {key: [next(signals) for _ in range(size)] for key, size in sizes.items()}
        state[name] = half | {"saturated": saturated} if present is True else present or None
    return state


def breach(name: str, message: Message, rules: dict[str, Rule]) -> str | None:
    """The first key of `message` that breaks its rule, in words."""
    for key, rule in rules.items():
        value = message.get(key)
        if rule.required if value is None else not rule.holds(value):
            seen = "missing" if value is None else shown(value)
            return f"{name}.{key} is {seen}; it must be {rule.words}"
    return None
