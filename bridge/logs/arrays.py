"""Logs that are named arrays, whatever holds them."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from bridge.logs.limits import MAX_MATRIX_ENTRIES
from bridge.logs.source import CHUNK_ROWS, Chunk, LogSource, MissingName, fold, matches, missing
from bridge.logs.text.cells import Cells, is_time, is_value
from rt_core.arrays import Array
from rt_core.errors import InputError

MAX_COLUMNS = 1024
MAX_ROWS = 2**30
_INDEXED = re.compile(r"(.+?)\s*(?:\[(\d{1,9})\]|\((\d{1,9})\))")
# What a bare name stands for in a timeseries or a std_msgs topic, and in a scope's struct.
_CONTENTS = ("", ".data", ".values.data", ".signals.values", ".values")
_SECOND = np.timedelta64(1, "s")


class Variable(NamedTuple):
    """An array of real numbers, times or text, seen as columns."""

    rows: int
    width: int
    column: Callable[[int], Iterator[np.ndarray]]  # Its values, CHUNK_ROWS at a time.
    clock: str | None = None  # The variable that holds its time stamps, if the format says.


class Loaded(NamedTuple):
    """An array in memory."""

    array: Any
    clock: str | None = None
    time_first: bool = True  # Or else time lies along the longer side.


class ArrayLog(LogSource):
    """`x` is every column of a matrix. `x[0]` is its first, and so is `x(1)`.

    A name may leave out its start, as `theta` for `out.state.theta`, where that leaves one choice.
    """

    kinds = "biufmM"  # Of NumPy's types. With "OU", text is read as a CSV's cells are.
    _unread = ""  # Why some variable could not be opened.

    @abstractmethod
    def names(self, wanted: str | None = None) -> list[str]:
        """The variables. Given `wanted`, only the struct that it reaches into need be opened."""

    @abstractmethod
    def variable(self, name: str) -> Variable:
        """The variable of one of `names`. InputError if it is no signal."""

    def columns(self) -> list[str]:
        columns = []
        for name in self.names():
            try:
                variable = self.variable(name)
                start = next(variable.column(0))[:100] if "O" in self.kinds else np.empty(0)
            except InputError:
                continue
            if start.dtype.kind not in "OU" or any(
                is_value(c) for c in map(str, start) if c != "nan"
            ):
                columns += _column_names(name, variable.width)
        if self._unread:
            self.damage = f"is not listed whole: {self._unread}"
        return columns

    def readings(self, name: str) -> list[list[str]]:
        for spelled in dict.fromkeys([name, name.replace("(1).", ".")]):
            if found := self._readings(spelled, self.names(spelled), matches):
                return found
        names = self.names()
        if found := self._readings(name, names, _ends):
            return found
        error = missing(name, names, self.name, "variable")
        raise MissingName(f"{error}. Also, {self._unread}") if self._unread else error

    @contextmanager
    def passing_over(self) -> Iterator[None]:
        """Inside, a variable that cannot be opened is left out, and told of if a name is missed."""
        try:
            yield
        except InputError as error:
            self._unread = str(error)

    def shape(self, column: str) -> tuple[int | None, int]:
        variable, _ = self._locate(column)
        return variable.rows, variable.width

    def own_clocks(self, columns: Sequence[str]) -> list[str | None]:
        return [self._locate(column)[0].clock for column in columns]

    def is_date(self, column: str) -> bool:
        variable, index = self._locate(column)
        if variable.width > 1:
            return False
        start = next(variable.column(index))
        kind = start.dtype.kind
        return kind in "mM" or (kind in "OU" and any(is_time(str(cell)) for cell in start[:10]))

    def chunks(self, columns: Sequence[str], time_unit_s: float | None) -> Iterator[Chunk]:
        located = [self._locate(column) for column in columns]
        rows = located[0][0].rows
        for name, (variable, _) in zip(columns, located, strict=True):
            if variable.rows != rows:
                raise InputError(
                    f"{self.name}: {name!r} has {variable.rows} rows but {columns[0]!r} has {rows}"
                    "; give every signal one value for each time stamp"
                )
        streams = [variable.column(index) for variable, index in located]
        readers = [
            _Numbers(self, name, None if at else time_unit_s) for at, name in enumerate(columns)
        ]
        for start in range(0, rows, CHUNK_ROWS):
            places = np.arange(start, min(start + CHUNK_ROWS, rows)) + 1
            values = np.empty((len(places), len(streams)), order="F")
            for at, (stream, reader) in enumerate(zip(streams, readers, strict=True)):
                if len(cells := next(stream, ())) != len(places):
                    raise InputError(f"{self.name}: {columns[at]!r} is damaged; save it again")
                values[:, at] = reader.read(np.asarray(cells), places)
            yield Chunk(values, places, places[-1] / rows, readers[0].origin_s)

    def layout(
        self, name: str, shape: Sequence[int], dtype: np.dtype, time_first: bool = False
    ) -> tuple[int, int, int]:
        """The rows, width and time axis of an array, or InputError if it is no signal."""
        if dtype.kind not in self.kinds:
            raise InputError(
                f"{self.name}: {name!r} is not an array of real numbers; save it as one"
            )
        sides = [side for at, side in enumerate(shape) if side != 1 or (time_first and not at)]
        sides = sides or list(shape[:1])  # A set point that never changed has one sample.
        if not 1 <= len(sides) <= 2 or min(sides) <= 0:
            raise InputError(
                f"{self.name}: {name!r} has the shape {tuple(shape)}; "
                "a signal is a vector, or a matrix with time along its longer side"
            )
        rows = sides[0] if time_first else max(sides)
        width = sides[0] * sides[1] // rows if len(sides) == 2 else 1
        if width > MAX_COLUMNS or rows > MAX_ROWS:
            raise InputError(
                f"{self.name}: {name!r} is past the limit of {MAX_COLUMNS} columns "
                f"or {MAX_ROWS:,} rows"
            )
        return rows, width, list(shape).index(rows)

    def check_matrix(self, name: str, shape: Sequence[int], dtype: np.dtype) -> None:
        """Raise InputError unless an array could be a matrix of a design model."""
        if dtype.kind not in "fiu" or len(shape) > 2:
            raise InputError(
                f"{self.name}: {name} is not a matrix of real numbers; save one, as in A = sys.A"
            )
        if math.prod(shape) > MAX_MATRIX_ENTRIES:
            raise InputError(
                f"{self.name}: {name} is past the limit of {MAX_MATRIX_ENTRIES} entries; "
                "check the name"
            )

    def sliced(self, name: str, loaded: Loaded) -> Variable:
        """The variable of an array that takes NumPy's indices, in memory or on disk."""
        array = loaded.array
        rows, width, time_axis = self.layout(name, array.shape, array.dtype, loaded.time_first)

        def column(index: int) -> Iterator[np.ndarray]:
            where: list[int | slice] = [index if side > 1 else 0 for side in array.shape]
            for start in range(0, rows, CHUNK_ROWS):
                where[time_axis] = slice(start, start + CHUNK_ROWS)
                yield array[tuple(where)]

        return Variable(rows, width, column, loaded.clock)

    def _readings(
        self, name: str, names: list[str], match: Callable[[str, Sequence[str]], list[int]]
    ) -> list[list[str]]:
        whole, index = _split_index(name)
        spelled = [names[at] for at in match(name, names)]
        if index is not None and spelled:
            return [_column_names(known, self.variable(known).width) for known in spelled]
        for content in _CONTENTS:
            found = [
                [names[at]] for at in match(whole + content, names) if not _is_entry(names[at])
            ]
            found = [_column_names(known, self.variable(known).width) for (known,) in found]
            if found := found or _families(whole + content, names, match):
                return found if index is None else [[self._entry(name, c, index)] for c in found]
        return []

    def _entry(self, name: str, columns: list[str], index: int) -> str:
        if not 0 <= index < len(columns):
            whole, width = _split_index(name)[0], len(columns)
            raise MissingName(
                f"{self.name} has no {name!r}; use {whole}[0] to {whole}[{width - 1}], "
                f"or {whole}(1) to {whole}({width})"
            )
        return columns[index]

    def _locate(self, column: str) -> tuple[Variable, int]:
        """The variable and index of a name that `readings` gave."""
        whole, index = _split_index(column)
        if index is None or self.has(column):
            return self.variable(column), 0
        return self.variable(whole), index

    def has(self, name: str) -> bool:
        """Whether a variable has exactly this name."""
        return name in self.names(name)


class LoadedLog(ArrayLog):
    """A log whose arrays are all in memory."""

    kinds = "biufmMOU"

    def __init__(self, name: str, arrays: dict[str, Loaded]) -> None:
        self.name, self._arrays = name, arrays

    def names(self, wanted: str | None = None) -> list[str]:
        return list(self._arrays)

    def has(self, name: str) -> bool:
        return name in self._arrays

    def variable(self, name: str) -> Variable:
        return self.sliced(name, self._arrays[name])


def in_chunks(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The values of `pieces`, CHUNK_ROWS at a time."""
    rest = None
    for piece in pieces:
        rest = piece if rest is None or not len(rest) else np.concatenate([rest, piece])
        while len(rest) >= CHUNK_ROWS:
            yield rest[:CHUNK_ROWS]
            rest = rest[CHUNK_ROWS:]
    if rest is not None and len(rest):
        yield rest


class _Numbers:
    """One column's values as floats. Only a time column has a `unit_s`, and may hold dates."""

    def __init__(self, log: LogSource, name: str, unit_s: float | None) -> None:
        self._cells = Cells(log.name, [name], None, unit_s, log.place, log.strict)
        self._unit_s, self._origin = unit_s or 1.0, None

    @property
    def origin_s(self) -> int:
        return self._cells.origin_s if self._origin is None else int(self._origin.astype(np.int64))

    def read(self, cells: np.ndarray, places: np.ndarray) -> Array:
        if cells.dtype.kind in "OU":
            return self._cells.numbers([[str(cell)] for cell in cells], places.tolist())[:, 0]
        if cells.dtype.kind == "M":
            if self._origin is None and len(known := cells[~np.isnat(cells)]):
                self._origin = known[0].astype("M8[s]")
            cells = cells - (np.datetime64(0, "s") if self._origin is None else self._origin)
        if cells.dtype.kind == "m":
            return cells.astype("m8[ns]") / _SECOND / self._unit_s
        return cells


def _split_index(name: str) -> tuple[str, int | None]:
    if not (match := _INDEXED.fullmatch(name)):
        return name, None
    return match[1], int(match[2]) if match[2] else int(match[3]) - 1


def _is_entry(name: str) -> bool:
    return _split_index(name)[1] is not None


def _column_names(name: str, width: int) -> list[str]:
    return [f"{name}[{at}]" for at in range(width)] if width > 1 else [name]


def _families(
    name: str, names: list[str], match: Callable[[str, Sequence[str]], list[int]]
) -> list[list[str]]:
    """An array that is stored by its entries: `q[0]`, `q[1]`, or in a MATLAB table `q_1`, `q_2`."""
    known, families = set(names), []
    for entry, first in (("{}[{}]", 0), ("{}_{}", 1)):
        for at in match(entry.format(name, first), names):
            stem = names[at][: -len(entry.format("", first))]
            family: list[str] = []
            while (member := entry.format(stem, first + len(family))) in known:
                family.append(member)
            families += [family] if len(family) > first else []
    return families


def _ends(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is the last part of a longer one."""
    wanted = fold(name).lstrip("/")
    ends = (f".{wanted}", f"/{wanted}")
    return [at for at, text in enumerate(names) if f".{fold(text)}".endswith(ends)] or matches(
        name, [text.rpartition(".")[2] for text in names]
    )
