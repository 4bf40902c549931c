"""Find a table's separator and its line of names, under any titles and comments."""

import csv
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

from bridge.logs.source import find_name, fold, matches, without_unit
from bridge.logs.text.cells import is_label, is_value

MAX_HEADER_LINE = 200
MAX_HEAD_CHARS = 400_000
MAX_UNITS_ROWS = 3
COMMENT_MARKS = ("#", "%", "//", "```")
_DELIMITERS = ",;\t| "
_SAMPLED_LINES = 12
_NAMES_ROWS = {"name", "tracename", "signal_name"}  # Among an instrument's rows of properties.
_TIME = re.compile(r"^t(\b|_)|time|zeit|second|x_value", re.IGNORECASE)
_SHORT_UNIT = re.compile(r'["(\[]*([mun\xb5\u03bc]s)\b')  # Of time, under the first name.
_UNITS_WORDS = {"second", "volt", "ampere", "unit", "units"}


@dataclass(frozen=True)
class Header:
    """The layout of a table."""

    line: int  # The data follows this many lines.
    delimiter: str
    names: list[str]
    numbered: bool = False  # The file has no names, so they are 1, 2, 3, ...
    clocks: dict[int, str] = field(default_factory=dict)  # Of the signals after them, as written.

    def place(self, column: str, owner: str) -> int:
        """Where `column` is among the names, or InputError."""
        return self._sole[column] if column in self._sole else find_name(column, self.names, owner)

    @cached_property
    def _sole(self) -> dict[str, int]:
        counts = Counter(self.names)
        return {name: at for at, name in enumerate(self.names) if counts[name] == 1}


def find_header(lines: Sequence[str], wanted: Sequence[str]) -> Header | None:
    """The names, the separator and the start of the data, if `lines` begin a table."""
    head, chars = [], 0
    for line in lines[:MAX_HEADER_LINE]:
        if (chars := chars + len(line)) <= MAX_HEAD_CHARS:
            head.append(line)
    if (header := _names_line(head, wanted)) is None:
        return None
    below, first = head[header.line :], header.names[0]
    if (unit := _SHORT_UNIT.match("".join(below[:1]))) and without_unit(first) == first:
        header.names[:] = [name + f" ({unit[1]})" * (name == first) for name in header.names]
    # Under its names an instrument may list properties, each with its key where the time is.
    keys = [(split_line(line, header.delimiter) or [""])[0] for line in below]
    if any(map(is_value, keys[-_SAMPLED_LINES:])) or first == "TraceName":
        properties = list(takewhile(_is_property, keys))
        count = max((at for at, key in enumerate(properties, start=1) if key), default=0)
        header = replace(header, line=header.line + count)
    return _with_clocks(header, any(line.startswith("SampleTime[ms]") for line in head))


def _is_property(key: str) -> bool:
    """Or an empty cell. A date may begin with a word, and a time may end in one."""
    return not key.strip() or (is_label(key) and is_label(key.split()[-1]))


def _with_clocks(header: Header, twincat: bool) -> Header:
    """Find the time columns of `t_x,x,t_y,y` or `t,x,t.1,y`. In `t,x,t,y` they become `x.t`."""
    names, key = [*header.names, ""], header.names[0]
    words = [set(re.split(r"[\W_]+", fold(without_unit(name)))) for name in names]
    pairs = range(0, len(header.names) - 1, 2)
    places = [at for at, name in enumerate(header.names) if name == key]
    if len(places) + twincat > 1 and (twincat or _TIME.search(key)):
        if any(names[at + 1] in (key, "") for at in places):
            return header
        for at in places:  # TwinCAT heads its time columns "Name", and counts in milliseconds.
            names[at] = f"{names[at + 1]}.{'time_ms' if twincat else key}"
    elif len(pairs) > 1 and all(
        _TIME.search(names[k]) and (words[k] & words[k + 1] or names[k] in (key, f"{key}.{k // 2}"))
        for k in pairs
    ):
        places = list(pairs)
    else:
        return header
    return replace(header, names=names[:-1], clocks={at: header.names[at] for at in places})


def _names_line(head: list[str], wanted: Sequence[str]) -> Header | None:
    """The line that has all the names `wanted`, or else the one that the table's shape shows."""
    named, found = _by_names(head, wanted)
    if named and wanted and found == len(wanted):
        return named
    shaped = _by_shape(head)
    if shaped and any(matches(name, shaped.names) for name in wanted):
        return shaped
    return named if named and (found or (wanted and not shaped)) else shaped


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv` reader of `lines`, which have no line ends."""
    ended = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    return list(next(split_rows([line], delimiter), []))


def is_comment(cell: str) -> bool:
    """A spreadsheet's error values, such as #N/A, begin as comments do."""
    return cell.startswith(COMMENT_MARKS) and is_label(cell)


def is_units_row(cells: Sequence[str]) -> bool:
    """Whether `cells`, which stand under the names, are units."""
    stated = [cell for cell in cells if cell.strip() not in ("", "-", "1")]
    return all(map(is_label, stated)) if stated else "-" in map(str.strip, cells)


def _by_names(head: list[str], wanted: Sequence[str]) -> tuple[Header | None, int]:
    """The line and delimiter that give most of `wanted`; of equals, the one above the data."""
    best, best_score = None, (0, False, False)
    for number, line in enumerate(head, start=1):
        below, folded = "".join(head[number : number + 1]), fold(line)
        present = [name for name in wanted if fold(name) in folded]
        for delimiter in (mark for mark in _DELIMITERS if mark in line):
            names = _cells(line, delimiter)
            words = any(map(is_label, names))
            if not words and number > 1:
                continue
            found = sum(bool(matches(name, names)) for name in present)
            if not words and found < max(len(wanted), 1):
                continue
            header = Header(number, delimiter, names)
            fits = len(_cells(below, delimiter)) == len(names)
            if wanted and found == len(wanted) and fits:
                return header, found
            if (score := (found, fits, delimiter != " ")) > best_score:
                best, best_score = header, score
    return best, best_score[0]


def _by_shape(head: list[str]) -> Header | None:
    """Rows of values show the separator and the width. The names stand just above them."""
    filled = [at for at, line in enumerate(head) if line.strip(_DELIMITERS)]
    plain = [at for at in filled if not is_comment(head[at])]
    sample = [head[at] for at in plain[-_SAMPLED_LINES:]]
    if not sample:
        return None
    delimiter = max("\t;|, ", key=lambda mark: _share_of_values(sample, mark))
    if not _share_of_values(sample, delimiter):
        return None
    rows = {at: _cells(head[at], delimiter) for at in filled}
    data = [rows[at] for at in plain[-_SAMPLED_LINES:] if any(map(is_value, rows[at]))]
    width = statistics.median_high(map(len, data))
    values = statistics.median_high(sum(map(is_value, row)) for row in data)
    labels = statistics.median_low(sum(map(is_label, row)) for row in data)

    def is_data(row: list[str]) -> bool:
        mostly_values = 2 * sum(map(is_value, row)) >= values
        return len(row) >= width - 1 and mostly_values and sum(map(is_label, row)) <= labels

    start = next((at for at in plain if is_data(rows[at])), None)
    if start is None:
        return None
    if width > 3 and rows[start] in ([str(k + one) for k in range(width)] for one in (0, 1)):
        return Header(start + 1, delimiter, rows[start])  # As pandas names unnamed columns.
    above = [at for at in filled if at < start and len(rows[at]) >= width - 1]
    # Names differ from each other more than the units under them, or a title above them.
    counts = {at: len(set(filter(is_label, rows[at]))) for at in above}
    for at in (at for at in above if counts[at] and _states_units(rows.get(at + 1, []))):
        counts[at] += len(set(filter(str.isdigit, rows[at])))  # A scope numbers its channels.
    near = [at for at in above if at in plain][-MAX_UNITS_ROWS - 1 :] + above[-1:]
    near += [at for at in reversed(above) if rows[at] and fold(rows[at][0]) in _NAMES_ROWS]
    fitting = [at for at in near if len(rows[at]) <= width + 1 or not is_comment(head[at])]
    scores = {at: (min(counts[at], width), *_looks_like_names(rows[at])) for at in fitting}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and counts[best] >= max(min(width, values) / 2, 2):
        return Header(best + 1, delimiter, rows[best])
    return Header(start, delimiter, [str(k + 1) for k in range(width)], numbered=True)


def _share_of_values(lines: list[str], delimiter: str) -> float:
    rows = [row for line in lines if len(row := _cells(line, delimiter)) > 1]
    shares = [sum(map(is_value, row)) / max(sum(map(bool, row)), 1) for row in rows]
    return sum(shares) / len(lines)


def _looks_like_names(cells: list[str]) -> tuple[bool, bool]:
    return not _states_units(cells), any(map(_TIME.search, cells[:1]))


def _states_units(cells: list[str]) -> bool:
    return any(cell.startswith(("(", "[")) or cell.casefold() in _UNITS_WORDS for cell in cells)


def _cells(line: str, delimiter: str) -> list[str]:
    for mark in COMMENT_MARKS:  # numpy.savetxt and others write the names as a comment.
        if line.startswith(mark) and line[len(mark) :][:1] not in ",;\t|":
            line = line.removeprefix(mark)
    return [name.strip() for name in split_line(line, delimiter)]
