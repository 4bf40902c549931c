"""Lines to numbers: a block at once where it is plain, and row by row where it is not."""

import csv
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bridge.logs.source import Chunk, without_unit
from bridge.logs.text.cells import BadLine, Cells, is_label, is_time
from bridge.logs.text.header import (
    COMMENT_MARKS,
    MAX_UNITS_ROWS,
    Header,
    is_comment,
    is_units_row,
    split_line,
    split_rows,
)
from bridge.logs.text.lines import MAX_LINES_IN_A_ROW, Lines
from rt_core.arrays import Array

FIRST_LINES = 4096  # A comma may be a decimal mark if any number in these lines shows it.
PIECE_LINES = 128  # One odd cell sends this many lines the slow way.
CUT_STEPS = 10.0  # A number that lost its exponent jumps by more than this many of the last steps.
MAX_IDLE_LINES = 2**19  # With no number, beyond one for each row. They are slow, and pack well.
_SPLIT_NAMES = "there are more names than columns; put each name that holds a space in quotes"


class _Row(NamedTuple):
    line: int
    width: int
    cells: list[str]  # Those wanted.


class RowParser:
    """Reads some columns of the lines under a header."""

    def __init__(
        self,
        name: str,
        place: str,
        header: Header,
        columns: Sequence[str],
        decimal: str | None,
        time_unit_s: float | None,
        strict: bool,
    ) -> None:
        self._name, self._place, self._header, self._strict = name, place, header, strict
        self._wanted = [header.place(column, name) for column in columns]
        self._cells = Cells(name, columns, decimal, time_unit_s, place, strict)
        self._timed, self._dated = time_unit_s is not None, False
        self._units_rows = 0 if header.numbered else MAX_UNITS_ROWS
        self._width = 0  # Of most rows; known once some have been read.
        self.strays = self.first_stray = 0  # Lines of text, such as a firmware's messages.

    def chunks(self, blocks: Iterable[Lines]) -> Iterator[Chunk]:
        """The rows of `blocks`. A bad line raises only once those before it have been taken."""
        recent, idle = Lines("", 1, 0), 0
        for block in blocks:
            if not block.text.strip(f" \n{self._header.delimiter}"):
                continue
            parts: list[Chunk] = []
            whole = block.part(0, block.count - 1) if block.cut else block
            recent = whole if whole.count else recent
            try:
                parts.extend(self._block(whole))
            except BadLine as error:
                yield from self._joined(parts, block)
                raise error from None
            if block.cut:
                parts.extend(self._last_line(block.part(whole.count), recent))
            yield from self._joined(parts, block)
            idle += block.count - 2 * sum(np.isfinite(p.values).any(axis=1).sum() for p in parts)
            if idle > MAX_IDLE_LINES:
                problem = f"it is past the limit of {MAX_IDLE_LINES:,} with no number; remove them"
                raise BadLine(self._name, block.first, problem, f"near {self._place}")

    def _joined(self, parts: list[Chunk], block: Lines) -> Iterator[Chunk]:
        if len(parts) == 1:
            yield parts[0]._replace(share=block.share, origin_s=self._cells.origin_s)
        elif parts:
            values = np.concatenate([part.values.T for part in parts], axis=1).T
            places = np.concatenate([part.places for part in parts])
            yield Chunk(values, places, block.share, self._cells.origin_s)

    def _block(self, block: Lines) -> Iterator[Chunk]:
        """The first lines go row by row, since they show the usual width and the decimal mark."""
        if not self._width and block.count:
            text = "".join(block.lines[:FIRST_LINES])
            count = FIRST_LINES if self._header.delimiter != "," and "," in text else PIECE_LINES
            count = block.count if '"' in text else count
            yield from self._row_by_row(block.part(0, count))
            block = block.part(count)
        if not block.count:
            return
        if chunk := self._short_decimals(block) or self._plain(block):
            yield chunk
        elif '"' in block.text:
            yield from self._row_by_row(block)
        else:
            for start in range(0, block.count, PIECE_LINES):
                piece = block.part(start, start + PIECE_LINES)
                yield from [chunk] if (chunk := self._plain(piece)) else self._row_by_row(piece)

    def _short_decimals(self, block: Lines) -> Chunk | None:
        """The rows, or None unless every cell of every line is a short decimal."""
        delimiter, mark = self._header.delimiter, self._cells.decimal or "."
        width = len(self._header.names)
        # A short file is read sooner than the kernel is loaded.
        if (
            self._units_rows
            or self._width != width
            or mark == delimiter
            or block.first < FIRST_LINES
        ):
            return None
        from bridge.logs.text.decimals import read_decimals

        if (values := read_decimals(block.text, block.count, width, delimiter, mark)) is None:
            return None
        return Chunk(values[self._wanted].T, block.first + np.arange(block.count), None)

    def _plain(self, block: Lines) -> Chunk | None:
        """The rows by `numpy.loadtxt`, or None unless each line is a full row of plain numbers."""
        lines, wanted, delimiter = block.lines, self._wanted, self._header.delimiter
        if self._units_rows or max(wanted) >= self._width or not lines[0].strip():
            return None
        if self._cells.decimal == ",":
            if delimiter == "," or "." in block.text:
                return None
            lines = block.text.replace(",", ".").split("\n")[:-1]
        # Unlike usecols, a field for every column makes NumPy check the width of every row.
        numbers = set(wanted)
        fields = [(str(at), "f8" if at in numbers else "U3") for at in range(self._width)]
        try:
            table = np.loadtxt(
                lines,
                fields,
                comments=None,
                delimiter=None if delimiter == " " else delimiter,
                converters={wanted[0]: self._cells.stamp} if self._dated else None,
                ndmin=1,
                encoding="utf-8",
                quotechar='"',
            )
        except ValueError:
            return None
        unnamed = (str(at) for at in range(len(self._header.names), self._width))
        if len(table) != len(lines) or any((table[at] != "").any() for at in unnamed):
            return None
        if 0 not in wanted and any(np.char.startswith(table["0"], m).any() for m in COMMENT_MARKS):
            return None
        values = np.array([table[str(at)] for at in wanted]).T
        return Chunk(values, block.first + np.arange(len(lines)), None)

    def _row_by_row(self, block: Lines) -> Iterator[Chunk]:
        rows: list[_Row] = []
        problem = None
        try:
            rows.extend(self._rows(block))
        except BadLine as error:
            problem = error
        while rows:
            try:
                yield Chunk(self._numbers(rows), np.array([row.line for row in rows]), None)
                break
            except BadLine as error:
                problem, rows = error, [row for row in rows if row.line < error.line]
        if problem:
            raise problem

    def _numbers(self, rows: list[_Row]) -> Array:
        if not self._width:
            self._width = statistics.median_low([row.width for row in rows if row.width] or [0])
            if self._header.delimiter == " " and 0 < self._width < len(self._header.names):
                raise BadLine(self._name, self._header.line, _SPLIT_NAMES, self._place)
            self._dated = self._timed and is_time(rows[len(rows) // 2].cells[0])
        # In a row that lost a cell, nothing says which one: the others may have moved.
        least, empty = min(self._width or 1, len(self._header.names)), [""] * len(self._wanted)
        cells = [row.cells if row.width >= least else empty for row in rows]
        return self._cells.numbers(cells, [row.line for row in rows])

    def _rows(self, block: Lines) -> Iterator[_Row]:
        reader = split_rows(block.lines, self._header.delimiter)
        names, wanted, end = self._header.names, self._wanted, block.first - 1
        width, reach = len(names), max(wanted) + 1
        try:
            for row in reader:
                line, end = end + 1, block.first - 1 + reader.line_num
                if end - line >= MAX_LINES_IN_A_ROW:
                    raise csv.Error
                if len(row) == width and not self._units_rows and row[0][:1].isdigit():
                    yield _Row(line, width, [row[at] for at in wanted])  # Nearly every row.
                    continue
                if not any(map(str.strip, row)) or is_comment(row[0]):
                    continue
                count = len(row)
                if count in self._header.clocks and self._header.delimiter != " ":
                    count = width  # The signals on the later clocks have ended.
                row += [""] * (reach - len(row))
                cells = [row[at] for at in wanted]
                if self._is_header(row):
                    self._units_rows = MAX_UNITS_ROWS  # As in files joined together.
                    continue
                too_wide = count > width and any(map(str.strip, row[width:]))
                if self._units_rows and is_units_row(cells) and not too_wide:
                    self._units_rows -= 1
                    continue
                self._units_rows = 0
                mostly_words = 2 * sum(map(is_label, cells)) > len(cells)
                if mostly_words or (
                    (too_wide or count < width or 0 in wanted) and is_label(row[0])
                ):
                    self.strays, self.first_stray = self.strays + 1, self.first_stray or line
                    count = 0
                elif too_wide and self._strict:
                    raise BadLine(self._name, line, self._too_wide(count), self._place)
                yield _Row(line, 0 if too_wide else count, cells)
        except csv.Error:
            problem = "a quotation mark is not closed; remove it"
            raise BadLine(self._name, end + 1, problem, f"near {self._place}") from None

    def _is_header(self, row: list[str]) -> bool:
        name, cell = self._header.names[self._wanted[0]], row[self._wanted[0]].strip()
        return not name.isdigit() and cell in (name, without_unit(name).strip())

    def _too_wide(self, count: int) -> str:
        width = len(self._header.names)
        if self._header.numbered:
            return f"it has {count} cells where the other rows have {width}; mend or remove it"
        return (
            f"{count} cells stand under {width} column names; name every column, and quote "
            "cells that hold the separator"
        )

    def _last_line(self, last: Lines, before: Lines) -> Iterator[Chunk]:
        """A logger may stop in mid-line. A line with signs of that is a row with no values."""
        try:
            chunks = list(self._row_by_row(last))
            if not (chunks and self._ends_early(last.lines[0], chunks[0].values[0], before)):
                yield from chunks
                return
        except BadLine:
            pass
        yield Chunk(np.full((1, len(self._wanted)), np.nan), np.array([last.first]), None)

    def _ends_early(self, line: str, values: Array, before: Lines) -> bool:
        """Whether the last cell is in use, and unlike those above it in its length or its value."""
        delimiter = self._header.delimiter
        cells = split_line(line, delimiter)
        if (at := len(cells) - 1) not in self._wanted:
            return False
        rows = (split_line(text, delimiter) for text in before.lines[-PIECE_LINES:])
        above = [row[at].strip() for row in rows if len(row) == len(cells)]
        lenient = Cells(self._name, [""], self._cells.decimal, None, strict=False)
        series = lenient.numbers([[cell] for cell in above], range(len(above)))[:, 0]
        known = np.isfinite(series)
        if known.sum() < PIECE_LINES // 8:
            return False
        shortest = min(
            len(cell.lstrip("+-")) for cell, good in zip(above, known, strict=True) if good
        )
        series = series[known]
        jump = abs(values[self._wanted.index(at)] - series[-1])
        return (
            len(cells[at].strip(" +-")) < shortest
            or jump > CUT_STEPS * np.abs(np.diff(series)).max()
        )
