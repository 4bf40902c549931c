"""Which column holds the time stamps of which signal."""

import os
import re
from collections.abc import Sequence

import numpy as np

from bridge.logs.mapping import NO_TIME, TIME_UNITS_S, Clock
from bridge.logs.source import LogSource, MissingName, fold, without_unit
from rt_core.errors import InputError

_TIME_WORD = re.compile(
    r"(^|_)(t|ts|tout|time|zeit|x_value|x-axis|(time_?|)stamps?|millis|micros|secs?|seconds)(\d*$|_)"
)
_UNITS = {
    "ms": r"ms|msec|millis|milliseconds",
    "us": r"us|\u03bcs|usec|micros|microseconds",
    "ns": r"ns|nsec|nanos|nanoseconds",
}


def find_clocks(source: LogSource, columns: Sequence[str], named: Sequence[Clock]) -> list[Clock]:
    """The clock of each of `columns`: one `named`, else the format's own, else an evident one."""
    stated = _readings(source, named)
    alike = _readings(source, [Clock(_last_part(name), unit_s) for name, unit_s in named])
    clocks, owns = [], source.own_clocks(columns)
    usual_s = named[0].unit_s if named else 1.0 if any(owns) else None
    for column, own in zip(columns, owns, strict=True):
        beside = [c for c in alike if "." in column and _parent(c.column) == _parent(column)]
        clock = _nearest(source, column, list(dict.fromkeys(stated + beside)))
        if clock is None and own:
            clock = Clock(own, _own_unit_s(source, own, named))
        if clock is None and usual_s and (name := evident_clock(source, column, columns)):
            unit = unit_in_name(name)
            clock = Clock(name, TIME_UNITS_S[unit] if unit else usual_s)
        if clock is None:
            raise _no_clock(source, column, named, stated)
        clocks.append(clock)
    return clocks


def evident_clock(source: LogSource, column: str, signals: Sequence[str] = ()) -> str | None:
    """A rising column as long as `column`: the first of its matrix, or one named as time is."""
    rows, width = source.shape(column)
    first = [re.sub(r"\[\d+\]$", "[0]", column)] if width > 1 else []
    names = [
        name
        for name in source.columns()
        if column.startswith(_parent(name))
        and source.shape(name) == (rows, 1)
        and (
            name == "1"
            or _TIME_WORD.search(fold(without_unit(_last_part(name))))
            or source.is_date(name)
        )
    ]
    names.sort(key=lambda name: -_kinship(name, column))
    for name in [*names, *first]:
        steps = np.diff(source.first_values(name))
        steps = steps[np.isfinite(steps)]
        if (
            name not in signals
            and len(steps)
            and (steps > 0).mean() > 0.3 > 30 * (steps < 0).mean()
        ):
            return name
    return None


def unit_in_name(name: str) -> str | None:
    """The unit that a name such as `time (ms)` or `t_us` states, if it is not the second."""
    words = re.split(r"[\W_]+", fold(name))
    return next(
        (unit for unit in _UNITS if any(re.fullmatch(_UNITS[unit], w) for w in words)), None
    )


def _own_unit_s(source: LogSource, clock: str, named: Sequence[Clock]) -> float:
    """A format's own stamps are dates or seconds. Only a text file may leave their unit open."""
    if source.shape(clock)[0] is not None or source.is_date(clock):
        return 1.0
    unit = unit_in_name(_last_part(clock))
    return TIME_UNITS_S[unit] if unit else named[0].unit_s if named else 1.0


def _readings(source: LogSource, named: Sequence[Clock]) -> list[Clock]:
    clocks = []
    for name, unit_s in named:
        try:
            found = source.readings(name)
        except MissingName:
            continue
        if len({columns[0] for columns in found}) < len(found):
            source.expand(name)  # Its error names the columns that share a name.
        clocks += [Clock(columns[0], unit_s) for columns in found if len(columns) == 1]
    return list(dict.fromkeys(clocks))


def _nearest(source: LogSource, column: str, clocks: list[Clock]) -> Clock | None:
    """Of the `clocks` that can time `column`, the most alike in name, or else last before it."""
    (own,), rows = source.own_clocks([column]), source.shape(column)[0]
    tables = () if own is None or rows is None else (_parent(own), _parent(column))
    fitting = [
        clock
        for clock in clocks
        if source.shape(clock.column)[0] == rows
        and (
            own is None
            or source.own_clocks([clock.column])[0] in (None, own)
            or _parent(clock.column) in tables
        )
    ]
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    order = {source.expand(name)[0]: at for at, name in enumerate(source.columns())}

    def rank(clock: Clock) -> tuple[int, bool, int]:
        ahead = order.get(column, 0) - order.get(clock.column, 0)
        return _kinship(clock.column, column), ahead >= 0, -abs(ahead)

    return max(fitting, key=rank)


def _kinship(clock: str, column: str) -> int:
    """How far two names lie in the same struct or matrix, and whether `t_x` goes with `x`."""
    paths = [re.split(r"[./\[]", name)[:-1] for name in (clock, column)]
    words = [set(re.split(r"[\W_]+", fold(_last_part(name)))) for name in (clock, column)]
    return 2 * len(os.path.commonprefix(paths)) + bool(words[0] & words[1] - {""})


def _last_part(name: str) -> str:
    return name.removeprefix(_parent(name)) or name


def _parent(name: str) -> str:
    """The struct or topic that `name` lies in, with its dot."""
    return name[: without_unit(name).rfind(".") + 1]


def _no_clock(
    source: LogSource, column: str, named: Sequence[Clock], stated: list[Clock]
) -> InputError:
    if stated:
        clock = stated[0].column
        return InputError(
            f"{source.name}: {column!r} has {source.shape(column)[0]} rows but {clock!r} has "
            f"{source.shape(clock)[0]}; to join them, add the time stamps of {column!r} to time"
        )
    if not named:
        return InputError(NO_TIME)
    try:
        source.expand(named[0].column)
    except MissingName as error:
        return error
    return InputError(f"time names {named[0].column!r}, which is a matrix; name one of its columns")
