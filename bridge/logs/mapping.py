"""A mapping: which columns of a log are which signals, and what to do to them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bridge.logs.columns import Columns, Signal, Signals, texts
from bridge.logs.scenario import read_scenario
from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.sensing.names import INTEGRAL, RATE, split
from rt_core.signals import MAX_INPUTS, MAX_PERIOD_S, MAX_STATES, MIN_PERIOD_S
from rt_core.tables import Table

MAPPING_FORMAT = 1
# The signals that each key says were written a row after the state that goes with them.
LAG_KEYS = {
    "input_late": ("input", "disturbance", "saturated", "active"),
    "probe_late": ("probe", "feedforward"),
    "reference_late": ("reference",),
}
MAPPING_KEYS = (
    *("format", "time", "time_unit", "period", "window", "max_step", "restart", "decimal", "join"),
    *("state", "reference", "offset", "scale", "wrap"),
    *("rate_filter", "rate_of", "output", "order", "model"),
    *("input", "input_limit", "feedback_limit", "saturated", "active", *LAG_KEYS),
    *("probe", "feedforward", "feedforward_independent", "disturbance", "band", "learner"),
)
_SIGNAL_KEYS = (
    *("state", "output", "input", "reference", "probe", "feedforward"),
    *("disturbance", "saturated", "restart", "active"),
)
_WITH_ZEROS = ("reference", "probe", "feedforward")
TIME_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
NO_TIME = "give either time (the column of time stamps) or period (the seconds between rows)"


class Clock(NamedTuple):
    """A column of time stamps."""

    column: str
    unit_s: float = 1.0


@dataclass(frozen=True)
class Timing:
    """How rows lie in time."""

    clocks: tuple[Clock, ...]  # The time columns named. A format may bring its own.
    unit_stated: bool
    period_s: float | None  # Only without a time column.
    window_s: tuple[float, float]  # From the first time stamp.
    max_step_s: float | None
    join: str | None  # How states from another clock are read; None to let the data choose.


@dataclass(frozen=True)
class LogMapping:
    """A checked mapping. Each column's value is `scale * (cell - offset)`, wrapped if an angle."""

    columns: tuple[str, ...]
    offset: Array  # (columns,)
    scale: Array  # (columns,)
    wrap: tuple[int, ...]
    timing: Timing
    signals: frozenset[Signal]  # All of those below.
    state: Signals  # (n,) or the outputs, if the mapping names those
    reference: Signals  # (n,) or empty, as are the others when absent
    input: Signals  # (m,)
    probe: Signals  # (m,)
    feedforward: Signals  # (m,)
    disturbance: Signals  # (z,)
    saturated: Signals
    restart: Signals
    active: Signals
    rate_filter_rad_s: float  # Infinite for a plain difference.
    lags: dict[str, bool]  # Those of `LAG_KEYS` that are stated.
    input_limit: Array  # (m, 2) low and high, on u
    feedback_limit: Array  # (m, 2) on u - e
    feedforward_independent: bool
    scenario: dict[str, Any]  # `[learner]`, `[model]` and `[probe]`, for a controller to check.

    @classmethod
    def read(cls, document: Mapping[str, Any], expand: Callable[[str], list[str]]) -> "LogMapping":
        """Check a mapping's keys. `expand` gives the columns that a name stands for in the log."""
        top = mapping_table(document)
        columns = Columns(top, expand)
        timing = read_timing(top)
        measured = "output" if "output" in top else "state"
        state, inputs = columns.signals(measured, MAX_STATES), columns.signals("input", MAX_INPUTS)
        n, m = len(state), len(inputs)
        signals = {
            "state": state,
            "input": inputs,
            "reference": _net_reference(state, columns.one_each("reference", n, measured)),
            "probe": columns.one_each("probe", m, "input"),
            "feedforward": columns.one_each("feedforward", m, "input"),
            "disturbance": columns.signals("disturbance", MAX_INPUTS),
            "saturated": columns.signals("saturated", 2 * MAX_INPUTS),
            "restart": columns.signals("restart", 1),
            "active": columns.signals("active", 1),
        }
        every = [signal for group in signals.values() for signal in group if signal]
        own = [signal for key in ("state", "input", "probe") for signal in signals[key] if signal]
        for signal in own:
            if own.count(signal) > 1:
                raise InputError(
                    f"{columns.names[signal.column]!r} is named twice among state, input and "
                    "probe; give each its own column"
                )
        return cls(
            columns=tuple(columns.names),
            offset=columns.numbers("offset", 0.0),
            scale=columns.numbers("scale", 1.0),
            wrap=tuple(at for name in texts(top, "wrap") for at in columns.used("wrap", name)),
            timing=timing,
            signals=frozenset(every),
            rate_filter_rad_s=_read_rate_filter(top, any(s.prefix == RATE for s in every)),
            lags={key: top.flag(key, False) for key in LAG_KEYS if key in top},
            input_limit=read_limits(top, "input_limit", m),
            feedback_limit=read_limits(top, "feedback_limit", m),
            feedforward_independent=top.flag("feedforward_independent", False),
            scenario=read_scenario(top, state, columns),
            **signals,
        )

    @property
    def trusts_e(self) -> bool:
        """Whether probe plus feed-forward is free of the state, so that it may reveal the plant."""
        return self.feedforward_independent or not any(self.feedforward)

    @property
    def excited(self) -> bool:
        """Whether any signal is named that moves the loop from outside."""
        independent = self.feedforward if self.feedforward_independent else ()
        return any(self.probe + independent + self.reference + self.disturbance)

    @property
    def integrates(self) -> bool:
        """Whether any signal is an integral."""
        return any(signal.prefix == INTEGRAL for signal in self.signals)

    @property
    def angles(self) -> list[int]:
        """The places of the states that wrap."""
        return [
            at for at, s in enumerate(self.state) if s and s.column in self.wrap and not s.prefix
        ]

    @property
    def tracked(self) -> list[int]:
        """The places of the states that have a set point."""
        return [at for at, signal in enumerate(self.reference) if signal]

    @property
    def lasting(self) -> list[int]:
        """The columns of set points and modes, which may be logged only when they change."""
        named = {s.column for s in self.reference + self.active if s}
        return sorted(named - {s.column for s in self.state + self.input if s})

    def labels(self, signals: Signals) -> tuple[str, ...]:
        """The names of `signals`, as the user writes them."""
        return tuple(s.prefix + self.columns[s.column] if s else "0" for s in signals)

    def late_columns(self, key: str) -> list[int]:
        """The columns that one of `LAG_KEYS` applies to. Lags count from the states'."""
        named = {s.column for group in LAG_KEYS[key] for s in getattr(self, group) if s}
        return sorted(named - {s.column for s in self.state if s})

    def set_point(self, column: int) -> Signal | None:
        """The reference of the state that `column` holds, if it has one."""
        return dict(zip(self.state, self.reference, strict=False)).get(Signal(column))


def mapping_table(document: Mapping[str, Any]) -> Table:
    """The top level of a mapping, with its format and then its keys checked."""
    version = Table("", {"format": document.get("format", MAPPING_FORMAT)}, ("format",))
    if version.integer("format", MAPPING_FORMAT, low=1) > MAPPING_FORMAT:
        raise InputError(f"the mapping's format is newer than {MAPPING_FORMAT}; upgrade irlrig")
    top = Table("", document, MAPPING_KEYS)
    if "state" in top and "output" in top:
        raise top.error("output", "stands in place of state; give only one of them")
    for key in ("output" if "output" in top else "state", "input"):
        if not texts(top, key):
            raise top.error(key, f"is missing; name its columns with --{key} or in the mapping")
    return top


def signal_names(top: Table) -> list[str]:
    """The names of all columns in use, apart from time."""
    named = (text for key in _SIGNAL_KEYS for text in texts(top, key, key in _WITH_ZEROS))
    return list(dict.fromkeys(split(text)[1] for text in named if text))


def decimal_mark(top: Table) -> str | None:
    """The decimal mark that a mapping states, if it does."""
    return top.choice("decimal", (".", ",")) if "decimal" in top else None


def read_timing(top: Table) -> Timing:
    """The keys that place rows in time."""
    stamps = texts(top, "time")
    if stamps and "period" in top:
        raise InputError(NO_TIME)
    if any(split(name)[0] for name in stamps):
        raise top.error("time", "must be a column, not a rate or an integral")
    if "time_unit" in top and not stamps:
        raise top.error("time_unit", "needs a time column; period is in seconds")
    units = top.raw("time_unit", "s")
    units = units if isinstance(units, list | tuple) else [units] * len(stamps)
    if len(units) != len(stamps):
        raise top.error("time_unit", "must be one unit, or one for each time column")
    window = top.raw("window", [0, math.inf])
    if not (
        isinstance(window, list | tuple)
        and len(window) == 2
        and all(isinstance(end, int | float) and not isinstance(end, bool) for end in window)
        and 0 <= window[0] < min(window[1], 1e30)
    ):
        raise top.error(
            "window", "must be a start and a later end, in seconds from the first time stamp"
        )
    return Timing(
        clocks=tuple(map(Clock, stamps, map(_unit_s, units))),
        unit_stated="time_unit" in top or not stamps,
        period_s=top.number("period", low=MIN_PERIOD_S, high=MAX_PERIOD_S)
        if "period" in top
        else None,
        window_s=(float(window[0]), float(min(window[1], 1e30))),
        max_step_s=top.number("max_step") if "max_step" in top else None,
        join=top.choice("join", ("linear", "previous")) if "join" in top else None,
    )


def _unit_s(unit: Any) -> float:
    table = Table("", {"time_unit": unit}, ("time_unit",))
    if isinstance(unit, str):
        return TIME_UNITS_S[table.choice("time_unit", tuple(TIME_UNITS_S))]
    return table.number("time_unit", low=1e-18)


def _read_rate_filter(top: Table, needed: bool) -> float:
    if needed != ("rate_filter" in top) and (needed or "rate_of" not in top):
        raise top.error(
            "rate_filter",
            'is missing; give the cut-off in rad/s that the expert used, or "none"'
            if needed
            else f"filters nothing; name a derived signal, such as {RATE}theta",
        )
    return math.inf if top.raw("rate_filter", "none") == "none" else top.number("rate_filter")


def read_limits(top: Table, key: str, m: int) -> Array:
    """Low and high (m, 2), from magnitudes or pairs; infinite without `key`."""
    value = top.raw(key, [])
    if isinstance(value, list | tuple) and any(isinstance(item, list | tuple) for item in value):
        limits = np.broadcast_to(top.matrix(key, m if len(value) > 1 else 1, 2), (m, 2))
    else:
        limits = np.outer(top.vector(key, m, math.inf), [-1.0, 1.0])
    if not (limits[:, 0] < limits[:, 1]).all():
        raise top.error(key, "leaves no range; give positive limits, or [[low, high]] pairs")
    return limits


def _net_reference(state: Signals, reference: Signals) -> Signals:
    """`integral:y` has y's set point taken off already, so `integral:r` must not do it again."""
    wanted = dict(zip(state, reference, strict=False))
    again = {
        (Signal(y.column, INTEGRAL), Signal(r.column, INTEGRAL))
        for y, r in wanted.items()
        if y and r and not (y.prefix or r.prefix)
    }
    return tuple(None if pair in again else pair[1] for pair in zip(state, reference, strict=False))
