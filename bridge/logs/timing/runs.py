"""Sort logs into runs: those with the same columns follow each other, and the others are joined."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, tee

import numpy as np

from bridge.logs.mapping import Clock
from bridge.logs.source import Chunk, LogSource, MissingName, fold
from bridge.logs.timing.clocks import find_clocks
from bridge.logs.timing.join import Part
from bridge.logs.timing.stream import Stream
from rt_core.errors import InputError

# With fewer rows than this share both complete and after a complete one, a table's signals take
# turns in its rows, as the topics of a bag do once it is exported.
INTERLEAVED_SHARE = 0.01
NAMED = 4  # Of the columns on one clock, in messages.


class Run:
    """The logs that between them hold one run of the expert."""

    def __init__(self, sources: Sequence[LogSource]) -> None:
        self.sources = list(sources)
        self.name = " with ".join(source.name for source in sources)
        self.dated = False  # Whether the stamps bring their own unit.
        self._homes: dict[str, tuple[LogSource, str]] = {}

    def expand(self, name: str) -> list[str]:
        """The columns that `name` stands for, in the one log that has it."""
        found = locate(self.sources, name)
        if len(found) > 1:
            options = " or ".join(f"{source.label}.{name}" for source in found)
            raise InputError(f"{name!r} is in more than one of the logs to join; write {options}")
        ((source, rest),) = found.items()
        names = {name[: len(name) - len(rest)] + column: column for column in source.expand(rest)}
        for label, column in names.items():
            self._homes.setdefault(label, (source, column))
        known = {home: label for label, home in reversed(self._homes.items())}
        return [known[source, column] for column in names.values()]

    def parts(
        self, columns: Sequence[str], named: Sequence[Clock], period_s: float | None
    ) -> list[Part]:
        """`columns`, from `expand`, as one stream for each clock."""
        stamps = [(locate(self.sources, name), unit_s) for name, unit_s in named]
        parts, used = [], set()
        for source in self.sources:
            mine = {
                at: self._homes[c][1] for at, c in enumerate(columns) if self._homes[c][0] is source
            }
            if period_s:
                self._check_one_clock(source, list(mine.values()))
                chunks = _numbered(source.chunks(list(mine.values()), None))
                return [Part(Stream(source, chunks, period_s), list(mine), source.name)]
            here = [Clock(found[source], unit_s) for found, unit_s in stamps if source in found]
            clocks = find_clocks(source, list(mine.values()), here or named)
            used |= {(source, clock.column) for clock in clocks}
            for clock, places, chunks in _by_clock(source, mine, clocks):
                self.dated = source.is_date(clock.column)
                for group, rows in _untangled(places, chunks):
                    names = ", ".join(columns[at] for at in group[:NAMED])
                    names += f" and {len(group) - NAMED} more" * (len(group) > NAMED)
                    where = f" of {source.name}" if len(self.sources) > 1 else ""
                    title = f"{names} at {clock.column}{where}"
                    parts.append(Part(Stream(source, rows, clock.unit_s), group, title))
        meant = {
            (log, c[0]) for found, _ in stamps for log in found for c in log.readings(found[log])
        }
        if named and not meant & used:
            raise InputError(
                f"time names {named[0].column!r}, which does not hold the stamps of any signal in "
                "use; name their own time column, or leave time out"
            )
        return parts

    def _check_one_clock(self, source: LogSource, columns: list[str]) -> None:
        rows = [source.shape(column)[0] for column in columns]
        for column, count in zip(columns, rows, strict=True):
            if count != rows[0]:
                raise InputError(
                    f"{source.name}: {column!r} has {count} rows but {columns[0]!r} has {rows[0]}; "
                    "to join them, give time in place of period"
                )
        clocks = filter(None, source.own_clocks(columns)) if rows[0] is None else ()
        starts = [source.first_values(clock)[:20] for clock in set(clocks)]
        apart = any((np.abs(s[1:] - starts[0][1:]) > np.diff(s) / 2).any() for s in starts[1:])
        if len(self.sources) > 1 or apart:
            raise InputError(f"joining {self.name} needs their time stamps; give time, not period")


def find_runs(sources: Sequence[LogSource], names: Sequence[str]) -> list[Run]:
    """The runs in `sources`, as the signals `names` divide them. Logs pair up in their order."""
    held: dict[LogSource, dict[str, int]] = {source: {} for source in sources}
    for name in names:
        for source, rest in locate(sources, name).items():
            held[source][name] = source.shape(source.readings(rest)[0][0])[1]
    whole = any(len(mine) == len(names) for mine in held.values())
    kinds: dict[frozenset[tuple[str, int]], list[LogSource]] = {}
    for source, mine in held.items():
        lacking = [name for name in names if name not in mine]
        if lacking and (whole or not mine):
            if not source.optional:
                raise _lacks(source, lacking[0], next(iter(mine), None))
        else:
            kinds.setdefault(frozenset(mine.items()), []).append(source)
    groups = list(kinds.values())
    for group in groups:
        if len(group) != len(groups[0]):
            raise InputError(
                f"{len(groups[0])} of the logs have the columns of {groups[0][0].name}, but "
                f"{len(group)} those of {group[0].name}; give one of each kind for every run"
            )
    return [Run(members) for members in zip(*groups, strict=True)]


def locate(sources: Sequence[LogSource], name: str) -> dict[LogSource, str]:
    """The logs that have `name`, with its name in each. `x.theta` is the theta of `run_x.csv`."""
    found, errors = {}, []
    for source in sources:
        try:
            source.readings(name)
            found[source] = name
        except MissingName as error:
            errors.append(error)
    for dot in () if found else re.finditer(r"\.", name):
        label, rest = fold(name[: dot.start()]), name[dot.end() :]
        word = re.compile(rf"(^|[\W_]){re.escape(label)}($|[\W_])")
        meant = [source for source in sources if fold(source.label) == label]
        if meant := meant or [s for s in sources if label and word.search(fold(s.label))]:
            try:
                return locate(meant, rest)
            except MissingName as error:
                errors = [error]
    if not found:
        raise MissingName("; ".join(str(error) for error in errors[:3]))
    return found


def _lacks(source: LogSource, name: str, shared: str | None) -> InputError:
    try:
        locate([source], name)
    except MissingName as error:
        hint = f". If it is to be joined, name each signal's file, as in {source.label}.{shared}"
        return InputError(f"{error}{hint if shared else ''}")
    return InputError(f"{source.name} holds none of the signals named; leave it out")


def _numbered(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """With the row's number as its time stamp."""
    count = 0
    for chunk in chunks:
        rows = count + np.arange(float(len(chunk.values)))
        count += len(rows)
        yield chunk._replace(values=np.vstack([rows, chunk.values.T]).T)


def _by_clock(
    source: LogSource, columns: dict[int, str], clocks: list[Clock]
) -> Iterator[tuple[Clock, list[int], Iterator[Chunk]]]:
    """Each clock, the places of its columns, and their chunks with the stamps first."""
    places: dict[Clock, list[int]] = {}
    for at, clock in zip(columns, clocks, strict=True):
        places.setdefault(clock, []).append(at)
    names = {clock: [clock.column, *(columns[at] for at in places[clock])] for clock in places}
    if len(places) == 1 or source.shape(clocks[0].column)[0] is not None:
        for clock in places:
            yield clock, places[clock], source.chunks(names[clock], clock.unit_s)
        return
    every = [name for clock in places for name in names[clock]]  # Text is read only once.
    copies = tee(source.chunks(every, clocks[0].unit_s), len(places))
    for clock, copy in zip(places, copies, strict=True):
        yield clock, places[clock], _picked(copy, [every.index(name) for name in names[clock]])


def _untangled(
    places: list[int], chunks: Iterator[Chunk]
) -> list[tuple[list[int], Iterator[Chunk]]]:
    """The table as it is or, if its signals take turns in the rows, as one for each set of them."""
    if (first := next(chunks, None)) is None:
        return [(places, chunks)]
    chunks = chain([first], chunks)
    filled = np.isfinite(first.values[:, 1:])
    complete = np.asarray(filled.all(axis=1))
    steady = (complete[1:] & complete[:-1]).sum() >= INTERLEAVED_SHARE * len(complete)
    if steady or (filled.sum(axis=0) < 0.001 * len(filled) + 10).any():
        return [(places, chunks)]
    groups: dict[bytes, list[int]] = {}
    for at in range(len(places)):
        groups.setdefault(filled[:, at].tobytes(), []).append(at)
    return [
        ([places[at] for at in group], _picked(copy, [0, *(at + 1 for at in group)]))
        for group, copy in zip(groups.values(), tee(chunks, len(groups)), strict=True)
    ]


def _picked(chunks: Iterable[Chunk], columns: list[int]) -> Iterator[Chunk]:
    """Time and some signals, in the rows that hold any of those signals."""
    for chunk in chunks:
        values = chunk.values[:, columns]
        rows = np.isfinite(values[:, 1:]).any(axis=1)
        yield chunk._replace(values=values[rows], places=chunk.places[rows])
