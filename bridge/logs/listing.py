"""What a log holds: its signals, with their rates and ranges."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bridge.logs.mapping import MAPPING_KEYS, TIME_UNITS_S, Clock, decimal_mark, read_timing
from bridge.logs.opening import Logs, open_logs
from bridge.logs.source import LogSource, MissingName
from bridge.logs.text.table import Wanted
from bridge.logs.timing.clocks import evident_clock, find_clocks, unit_in_name
from bridge.logs.timing.stream import CLOCK_ROWS, beat
from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.signals import MAX_MAGNITUDE
from rt_core.tables import Table

KEPT_VALUES, KEPT_TOGETHER = 2**18, 64  # Of a table, to guess by: pieces of consecutive rows.
LEAST_ROWS = 8  # A shorter array is a parameter, unless it has time stamps.


@dataclass
class Listed:
    """One signal. What is not known is None."""

    name: str  # As a mapping writes it.
    log: str
    rows: int
    low: float | None
    high: float | None
    time: str | None = None  # Its column of stamps.
    time_unit: str | float | None = None  # As that column's name states it.
    rate_hz: float | None = None  # If no unit is stated, the stamps are taken as seconds.
    dated: bool = False  # The format itself says which stamps are its own, and their unit.
    whole: bool = False  # It holds only whole numbers, as a flag or a counter does.
    rising: bool = False  # It never falls.
    sample: Array = field(default_factory=lambda: np.empty(0), compare=False)  # Some of its values.


def list_signals(logs: Logs, document: Mapping[str, Any]) -> tuple[list[Listed], list[str]]:
    """Every signal of `logs`, and what could not be read. Only keys of time and `decimal` count."""
    top = Table("", document, MAPPING_KEYS)
    timing = read_timing(top)
    with open_logs(logs, Wanted((), decimal_mark(top))) as sources:
        for source in sources:
            source.strict = False
        columns = {source: source.columns() for source in sources}
        signals = []
        for source, names in columns.items():
            others = {
                _stem(name) for log in sources if columns[log] != names for name in columns[log]
            }
            for clock, group in _by_clock(source, names, timing.clocks).items():
                for signal in _measure(source, clock[0], group):
                    if timing.period_s:
                        signal.rate_hz = 1 / timing.period_s
                    if _stem(signal.name) in others and signal.name != signal.time:
                        signal.name = f"{source.label}.{signal.name}"
                    signals.append(signal)
        notes = [f"{source.name} {source.damage}" for source in sources if source.damage]
    if not signals:
        raise InputError("; ".join(notes) or f"{sources[0].name} holds no signal of numbers")
    return signals, notes


def _by_clock(
    source: LogSource, names: list[str], named: tuple[Clock, ...]
) -> dict[tuple[Clock | None, int | None], list[str]]:
    groups: dict[tuple[Clock | None, int | None], list[str]] = {}
    known: dict[object, Clock | None] = {}
    longest = max((source.shape(name)[0] or 0 for name in names), default=0)
    for name in names:
        (rows, width), (own,) = source.shape(name), source.own_clocks([name])
        if rows is not None and rows < LEAST_ROWS and not own and longest > LEAST_ROWS**2:
            continue
        # Text is read once, so it has one clock. So have the fields of a struct.
        matrix = _stem(name) if width > 1 else name.rpartition(".")[0]
        if (key := (rows, own, matrix) if rows else None) not in known:
            known[key] = _clock(source, name, own, named)
        groups.setdefault((known[key], rows), []).append(name)
    return groups


def _clock(source: LogSource, name: str, own: str | None, named: tuple[Clock, ...]) -> Clock | None:
    if named:
        try:
            clock = find_clocks(source, [name], named)[0]
            return (
                clock if source.shape(name)[0] else clock._replace(column=_spelled(source, clock))
            )
        except MissingName:
            raise
        except InputError:
            return None
    if not (column := own or evident_clock(source, name)):
        return None
    return Clock(
        column, 1.0 if source.is_date(column) else TIME_UNITS_S[unit_in_name(column) or "s"]
    )


def _spelled(source: LogSource, clock: Clock) -> str:
    """The clock's name as the file spells it."""
    return next((c for c in source.columns() if source.expand(c) == [clock.column]), clock.column)


def _measure(source: LogSource, clock: Clock | None, names: list[str]) -> list[Listed]:
    columns = [clock.column, *(name for name in names if name != clock.column)] if clock else names
    low, high = np.full((2, len(columns)), np.nan)
    whole, rising = np.ones((2, len(columns)), dtype=bool)
    rows, stamps, every = 0, np.empty(0), 1
    kept = np.empty((0, 1 + len(columns)))  # The first column numbers the pieces.
    try:
        for chunk in source.chunks(columns, clock.unit_s if clock else None):
            values = np.where(np.isfinite(chunk.values), chunk.values, np.nan)
            low = np.fmin(low, np.fmin.reduce(values, initial=np.nan))
            high = np.fmax(high, np.fmax.reduce(values, initial=np.nan))
            whole &= ~(values % 1 > 0).any(axis=0)
            rising &= ~(values[1:] < values[:-1]).any(axis=0)
            piece = (rows + np.arange(len(values))) // KEPT_TOGETHER
            kept = np.vstack([kept, np.column_stack([piece, values])[piece % every == 0]])
            while kept.size > KEPT_VALUES and kept[-1, 0]:
                kept = kept[kept[:, 0] % (every := 2 * every) == 0]
            rows += len(values)
            stamps = np.append(stamps, values[: CLOCK_ROWS - len(stamps), 0])
    except InputError as error:
        source.damage = f"cannot be read to its end: {error}"
    ranges = [[None if math.isnan(end) else float(end) for end in ends] for ends in (low, high)]
    listed = [
        Listed(name, source.name, rows, *ends) for name, *ends in zip(columns, *ranges, strict=True)
    ]
    for at, signal in enumerate(listed):
        signal.whole, signal.rising = bool(whole[at]), bool(rising[at])
        signal.sample = np.where(np.abs(kept[:, 1 + at]) < MAX_MAGNITUDE, kept[:, 1 + at], np.nan)
    if clock is not None:
        with np.errstate(all="ignore"):
            rate_hz = float(1 / np.float64(beat(stamps)[0] * clock.unit_s))
        unit = next((word for word, s in TIME_UNITS_S.items() if s == clock.unit_s), clock.unit_s)
        for signal in listed:
            signal.time, signal.time_unit = clock.column, unit
            signal.rate_hz = rate_hz if math.isfinite(rate_hz) else None
            signal.dated = source.own_clocks([signal.name]) == [clock.column]
    return listed[1:] if clock and clock.column not in names else listed


def _stem(name: str) -> str:
    return re.sub(r"\[\d+\]$", "", name)
