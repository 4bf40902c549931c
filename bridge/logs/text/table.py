"""A log with one row a line: CSV and its relatives, and the sheets of a workbook."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from bridge.logs.source import Chunk, LogSource, matches, missing
from bridge.logs.text.cells import is_time, is_value
from bridge.logs.text.header import MAX_HEADER_LINE, Header, find_header, split_line
from bridge.logs.text.lines import Lines, is_binary, unknown_kind
from bridge.logs.text.parser import RowParser
from rt_core.arrays import Array
from rt_core.errors import InputError

MAX_COLUMNS = 10_000
_SAMPLED_ROWS = 200
_NAMED_VALUE = re.compile(r"\w+ ?[:=] ?[-+.\deE]+")


class Wanted(NamedTuple):
    """What a mapping says of a log before it is opened."""

    names: tuple[str, ...] = ()  # They show which line is the header.
    decimal: str | None = None


class TextLog(LogSource):
    """Its `chunks` can be taken once."""

    place = "line"

    def __init__(self, name: str, blocks: Iterator[Lines], wanted: Wanted) -> None:
        self.name = name
        self._wanted, self._blocks = wanted, blocks
        self._head = next(blocks, Lines("", 1, 0))
        self._spelled: dict[int, str] = {}
        self._header = self._find_header()

    def columns(self) -> list[str]:
        names, rows = self._header.names, self._sample
        counts = Counter(name for at, name in enumerate(names) if at not in self._header.clocks)
        return [
            name
            for at, name in enumerate(names)
            if name and counts[name] == 1 and not _holds_words([row[at] for row in rows])
        ]

    def readings(self, name: str) -> list[list[str]]:
        names = self._header.names
        if found := matches(name, names):
            # A column keeps the spelling that it was first asked for by.
            return [[self._spelled.setdefault(at, name)] for at in found]
        clocks = self._header.clocks
        if found := [at for at in clocks if matches(name, [clocks[at], names[at].split(".")[-1]])]:
            return [[names[at]] for at in found]
        error = missing(name, names, self.name)
        if self._header.numbered:
            error.args = (
                f"{self.name} has no line of column names, and so no column {name!r}; "
                f"number its columns, from 1 to {len(names)}",
            )
        raise error

    def own_clocks(self, columns: Sequence[str]) -> list[str | None]:
        if not (header := self._header).clocks:
            return super().own_clocks(columns)
        places = (header.place(column, self.name) for column in columns)
        return [header.names[max(at for at in header.clocks if at <= place)] for place in places]

    def is_date(self, column: str) -> bool:
        at = self._header.place(column, self.name)
        return any(is_time(row[at]) for row in self._sample)

    def first_values(self, column: str) -> Array:
        start = self._head.part(self._header.line, self._header.line + _SAMPLED_ROWS)
        chunks = self._parser([column], 1.0, strict=False).chunks([start])
        return np.concatenate([np.empty(0), *(chunk.values[:, 0] for chunk in chunks)])

    def chunks(self, columns: Sequence[str], time_unit_s: float | None) -> Iterator[Chunk]:
        blocks = chain([self._head.part(self._header.line)], self._blocks)
        parser = self._parser(columns, time_unit_s, self.strict)
        clock = self._header.names[self._header.place(columns[0], self.name)]
        if time_unit_s == 1 and re.search(r"[(\[_][mun\xb5\u03bc]s\W*$", clock):
            self.damage = f"has its time in {clock!r}, which was taken as seconds; give time_unit"
        earlier = f"{self.damage}. It " if self.damage else ""
        for chunk in parser.chunks(blocks):
            if parser.strays:
                self.damage = earlier + (
                    f"has text in place of numbers in {parser.strays:,} of its {self.place}s, "
                    f"from {self.place} {parser.first_stray}; those were skipped"
                )
            yield chunk

    def _parser(self, columns: Sequence[str], time_unit_s: float | None, strict: bool) -> RowParser:
        decimal = self._wanted.decimal
        return RowParser(self.name, self.place, self._header, columns, decimal, time_unit_s, strict)

    def _find_header(self) -> Header:
        lines = self._head.lines[:MAX_HEADER_LINE]
        if not any(line.strip() for line in lines):
            raise InputError(f"{self.name} is empty, at least in its first {MAX_HEADER_LINE} lines")
        header = find_header(lines, self._wanted.names)
        known = header and any(matches(name, header.names) for name in self._wanted.names)
        if is_binary("".join(lines)) and not (known and header and _is_words(header)):
            raise unknown_kind(self.name)
        if header is None:
            raise InputError(
                f"{self.name} has no table of numbers in its first {MAX_HEADER_LINE} lines; "
                "write one row a line, with commas, semicolons, tabs or spaces between the cells"
            )
        if all(map(_NAMED_VALUE.fullmatch, header.names)):
            raise InputError(
                f"{self.name} has a name before each value, as for Arduino's serial plotter; "
                "print the names once, in the first line, and then only the values"
            )
        if len(header.names) > MAX_COLUMNS:
            raise InputError(f"{self.name} is past the limit of {MAX_COLUMNS:,} columns")
        return header

    @cached_property
    def _sample(self) -> list[list[str]]:
        """The first rows that hold a value, each as wide as the header."""
        header = self._header
        lines = islice(self._head.lines, header.line, header.line + _SAMPLED_ROWS)
        rows = (split_line(line, header.delimiter) for line in lines)
        return [
            row + [""] * (len(header.names) - len(row)) for row in rows if any(map(is_value, row))
        ]


def _is_words(header: Header) -> bool:
    return not header.numbered and "".join(header.names).isprintable()


def _holds_words(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return bool(filled) and not any(map(is_value, filled))
