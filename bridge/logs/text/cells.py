"""Turn the text of a log's cells into numbers, without guessing."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import InputError

_NO_VALUE = {
    *("", "-", "na", "n/a", "<na>", "nat", "null", "none"),
    *("#n/a", "#div/0!", "#value!", "#num!", "#ref!"),
}
_FLAGS = {"true": 1.0, "false": 0.0}
# How Arduino's print and the C libraries of Windows write a value that is not finite.
_NOT_FINITE = re.compile(r"[-+]?(ovf|nan|inf|[qs]?nan\(\w*\)|1[.,]#(inf|ind|[qs]nan|io|qo|j)\d*)")
_NUMBER_START = re.compile(r"[-+\u2212]?[.,]?\d(?!/[a-z])")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}(?:[-/.]\w{1,3}[-/.]| [a-z]{3} )\d{1,4})[ T_]+)?"
    r"(?P<h>\d{1,4}):(?P<min>[0-5]\d):(?P<s>[0-5]\d(\.\d+)?) ?(?P<half>[AP]M)?",
    re.IGNORECASE,
)
DAY_S = 86_400


class BadLine(InputError):
    """A line that cannot be read. Those before it still can."""

    def __init__(self, owner: str, line: int, problem: str, place: str = "line") -> None:
        super().__init__(f"{owner}, {place} {line}: {problem}")
        self.line = line


@lru_cache(maxsize=1024)
def is_label(cell: str) -> bool:
    """Whether `cell` is words, such as a unit: neither a value nor the mark of a missing one."""
    text = cell.strip().casefold()
    return not (text in _NO_VALUE or _NUMBER_START.match(text) or is_value(text))


def is_value(cell: str) -> bool:
    """Whether the whole of `cell` is a number, a flag or a time."""
    text = cell.strip()
    word = text.casefold()
    return bool(_NUMBER.fullmatch(text) or word in _FLAGS or _NOT_FINITE.fullmatch(word)) or (
        is_time(text)
    )


def is_time(cell: str) -> bool:
    """Whether `cell` is a time of day, with or without its date."""
    text = cell.strip().replace(",", ".", 1)
    return bool(
        _CLOCK.fullmatch(text) or (_ISO_DATE.match(text) and not re.search("[,;|\t]", text))
    )


class Cells:
    """Reads one file's cells. A file has one decimal mark, which the first clear number shows."""

    def __init__(
        self,
        owner: str,
        columns: Sequence[str],
        decimal: str | None,
        time_unit_s: float | None,
        place: str = "line",
        strict: bool = True,
    ) -> None:
        self.decimal = decimal
        self.origin_s = 0
        self._owner, self._columns, self._place, self._strict = owner, columns, place, strict
        self._time_unit_s = time_unit_s
        self._origin: datetime | None = None
        self._dates: dict[str, int] = {}
        self._clocks = set() if time_unit_s is None else {0}  # The columns that may hold dates.

    def numbers(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> Array:
        """The values (rows, columns) of cells on `lines`; NaN where there is none."""
        if self.decimal is None:
            self.decimal = _decimal_mark(rows)
        if self._clocks and self._origin is None and not self._dates and rows:
            self._clocks |= {at for at, cell in enumerate(rows[0]) if is_time(cell)}
        values = np.empty((len(rows), len(self._columns)), order="F")
        for at, cells in enumerate(zip(*rows, strict=True)):
            try:
                values[:, at] = self._plain_column(cells)
            except ValueError:
                values[:, at] = [self._cell(*pair, at) for pair in zip(cells, lines, strict=True)]
        return values

    def stamp(self, cell: str) -> float:
        """A date or a time of day, in the time column's unit. ValueError if it is neither."""
        assert self._time_unit_s is not None
        text = cell.strip().replace(",", ".")
        if _ISO_DATE.match(text):
            date = datetime.fromisoformat(text)
            date = date if date.tzinfo else date.replace(tzinfo=UTC)
            if self._origin is None:
                self._origin = date.replace(microsecond=0)
                self.origin_s = round(self._origin.timestamp())
            return (date - self._origin).total_seconds() / self._time_unit_s
        if not (clock := _CLOCK.fullmatch(text)):
            raise ValueError
        hours = int(clock["h"])
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"].upper() == "PM")
        # 01/02/2024 reads two ways, and only steps matter: each new date is the next day.
        days = self._dates.setdefault(clock["date"], len(self._dates))
        seconds = DAY_S * days + 3600 * hours + 60 * int(clock["min"]) + float(clock["s"])
        return seconds / self._time_unit_s

    def _plain_column(self, cells: Sequence[str]) -> list[float]:
        joined = "".join(cells)
        if "_" in joined or (self.decimal == "," and "." in joined):
            raise ValueError
        if self.decimal == ",":
            return [float(cell.replace(",", ".")) for cell in cells]
        return list(map(float, cells))

    def _cell(self, cell: str, line: int, column: int) -> float:
        text = cell.strip().replace("\u2212", "-")
        word = text.casefold()
        if word in _NO_VALUE or _NOT_FINITE.fullmatch(word):
            return math.nan
        if word in _FLAGS:
            return _FLAGS[word]
        with contextlib.suppress(ValueError):
            return self._plain_column([text])[0]
        fix = "write a plain number, or leave the cell empty"
        if column in self._clocks:
            with contextlib.suppress(ValueError):
                return self.stamp(text)
            fix = "write time as a number, as 13:05:59.002 or as 2024-01-31T13:05:59.002"
        if not self._strict:
            return math.nan
        if self.decimal is None and _MAYBE_GROUPED.fullmatch(text):
            fix = 'if its comma is a decimal mark, set decimal to ","; else remove digit grouping'
        elif re.fullmatch(r"[-+]?\d*[.,][\d.,]+", text):
            fix = (
                f"the file's decimal mark is {self.decimal or '.'!r}, so use that one throughout, "
                "with no digit grouping"
            )
        problem = f"{self._columns[column]!r} holds {text[:40]!r}; {fix}"
        raise BadLine(self._owner, line, problem, self._place)


def _decimal_mark(rows: Sequence[Sequence[str]]) -> str | None:
    """None while the rows hold only whole numbers, or ones such as 1,234 that read both ways."""
    for row in rows:
        for cell in (cell for cell in row if "," in cell or "." in cell):
            text = cell.strip().replace("\u2212", "-")
            if _DECIMAL_COMMA.fullmatch(text) and not _MAYBE_GROUPED.fullmatch(text):
                return ","
            if "." in text and not re.search(r"[,:#]|^[-+]?[1-9]\d{0,2}\.\d{3}$", text):
                return "."
    return None
