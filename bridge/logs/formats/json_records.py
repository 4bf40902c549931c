"""Read JSON and JSON Lines: records, columns or rows, also as pandas writes them."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from bridge.logs.arrays import MAX_COLUMNS, Loaded, LoadedLog
from bridge.logs.formats.records import Records, as_column
from bridge.logs.limits import MAX_DEPTH, MAX_RECORD_VALUES, MAX_SIGNALS
from bridge.logs.text.cells import is_value
from bridge.logs.text.lines import Text
from rt_core.errors import InputError
from rt_core.signals import MAX_STATES

MAX_CHARS = 2**28
_SPACE = re.compile(r"[\s\ufeff\x1e]*")
_START = re.compile(r'[\s\ufeff]*(\{\s*["}]|\[\s*[\[{]|\[\s*("|-?[\d.]+[^\]\n]*,))')
_SPLIT_STAMPS = (("sec", "nanosec"), ("secs", "nsecs"), ("sec", "nsec"))


def looks_like_json(start: str) -> bool:
    """Whether a file that begins with `start` is JSON, and no table with a title in brackets."""
    return bool(_START.match(start[:4096]))


def read_json(text: Text) -> LoadedLog:
    """Nested keys are named `state.x`, and the entries of a list `x[0]`."""
    name, content = text.name, text.whole(MAX_CHARS)
    commas, containers = content.count(","), content.count("[") + content.count("{")
    if max(commas + content.count("}\n"), commas / 2 + 2 * containers) > MAX_RECORD_VALUES:
        raise InputError(f"{name} is past the limit of {MAX_RECORD_VALUES:,} values for JSON")
    documents = list(_documents(name, content))
    if not documents:
        raise InputError(f"{name} is empty")
    arrays: dict[str, Loaded] = {}
    _gather(name, "", documents if len(documents) > 1 else documents[0], arrays, 0)
    return LoadedLog(name, arrays)


def _documents(name: str, content: str) -> Iterator[Any]:
    """The values of a file, of which JSON has one and JSON Lines many."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            keys = sorted(key for key, _ in pairs)
            twice = next(a for a, b in pairwise(keys) if a == b)
            raise InputError(f"{name} has an object with two keys {twice[:60]!r}; rename one")
        return table

    decoder, at, count = json.JSONDecoder(object_pairs_hook=unique), 0, 0
    while (at := _SPACE.match(content, at).end()) < len(content):  # type: ignore[union-attr]
        try:
            value, at = decoder.raw_decode(content, at)
        except json.JSONDecodeError as error:
            rest = content[at:]
            if count and "\n" not in rest.rstrip() and not rest.endswith(("}\n", "]\n")):
                yield {}  # The logger stopped in mid-line.
                return
            raise InputError(
                f"{name}, line {error.lineno}: this is not valid JSON ({error.msg.lower()}); "
                "mend the line, or write one object a line"
            ) from None
        except RecursionError:
            raise _too_deep(name) from None
        except InputError:
            raise
        except ValueError:
            raise InputError(f"{name} holds a number with too many digits") from None
        count += 1
        yield value


def _gather(owner: str, name: str, value: Any, arrays: dict[str, Loaded], depth: int) -> None:
    """Put the signals in `value` into `arrays`."""
    if depth > MAX_DEPTH:
        raise _too_deep(owner)
    if len(arrays) > MAX_SIGNALS:
        raise InputError(f"{owner} is past the limit of {MAX_SIGNALS:,} signals")
    if isinstance(value, dict):
        value = _as_pandas_meant(value)
    if isinstance(value, dict):
        for key, item in value.items():
            _gather(owner, _within(name, key), item, arrays, depth + 1)
    elif not isinstance(value, list) or not value:
        return
    elif all(isinstance(item, list) or item == {} for item in value):
        arrays |= _from_rows(owner, name, [item or [] for item in value])
    elif all(_is_channel(item, len(value)) for item in value):
        labels = [str(item.get("name")) for item in value]
        for at, (label, item) in enumerate(zip(labels, value, strict=True)):
            sole = "name" in item and labels.count(label) == 1
            _gather(
                owner, _within(name, label) if sole else f"{name}[{at}]", item, arrays, depth + 1
            )
    elif any(isinstance(item, dict) for item in value):
        arrays |= _from_records(owner, name, value)
    else:
        arrays[name or "1"] = Loaded(as_column(value))


def _is_channel(item: Any, among: int) -> bool:
    """Whether `item`, one of `among` in a list, holds a whole signal and not one sample."""
    lists = (part for part in item.values() if type(part) is list) if type(item) is dict else ()
    return any(len(part) > max(among, MAX_STATES) for part in lists)


def _as_pandas_meant(table: dict[str, Any]) -> Any:
    """Records in place of pandas' `split` and `index` layouts, and of its `columns` layout."""
    names, rows = table.get("columns"), table.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(type(r) is list for r in rows):
        index = table.get("index")
        if isinstance(index, list) and len(index) == len(rows) and "index" not in names:
            return [
                ["index", *map(str, names)],
                *([k, *row] for k, row in zip(index, rows, strict=True)),
            ]
        return [list(map(str, names)), *rows]
    if len(table) < 2 or not all(isinstance(item, dict) and item for item in table.values()):
        return table
    if all(map(is_value, table)):
        return [{"index": key} | item for key, item in table.items()]
    keys = list(next(iter(table.values())))
    if all(map(is_value, keys)) and all(list(item) == keys for item in table.values()):
        return {"index": keys} | {name: list(item.values()) for name, item in table.items()}
    return table


def _from_rows(owner: str, name: str, rows: list[list[Any]]) -> dict[str, Loaded]:
    """Lists in a list: a table under its names, or a matrix with time along its longer side."""
    if rows[0] and all(isinstance(cell, str) and not is_value(cell) for cell in rows[0]):
        labels, rows = [_within(name, label) for label in rows[0]], rows[1:]
        if len(set(labels)) < len(labels):
            raise InputError(f"{owner} has two columns of one name; rename one")
    else:
        if len(rows) < len(rows[0]) and all(len(row) == len(rows[0]) for row in rows):
            rows = [list(row) for row in zip(*rows, strict=True)]
        width = min(max(map(len, rows)), MAX_COLUMNS)
        labels = [f"{name}[{at}]" if name else str(at + 1) for at in range(width)]
    records = Records(owner, len(rows))
    for row in rows:  # In a row that lost a cell, nothing says which one.
        records.add(dict(zip(labels, row, strict=True)) if len(row) == len(labels) else {})
    return {label: Loaded(column) for label, column in records.columns().items()}


def _from_records(owner: str, name: str, items: list[Any]) -> dict[str, Loaded]:
    """A list of objects. Those that name a `topic` make a table for each topic."""
    tables: dict[str, Records] = {}
    for item in items:
        flat: dict[str, Any] = {}
        if isinstance(item, dict):
            _flatten(owner, "", item, flat, 0)
        topic = flat.pop("topic") if isinstance(flat.get("topic"), str) else ""
        if topic not in tables:
            if len(tables) > MAX_COLUMNS:
                raise InputError(f"{owner} is past the limit of {MAX_COLUMNS} topics")
            tables[topic] = Records(owner)
        tables[topic].add(flat)
    return {
        _within(_within(name, topic), field): Loaded(np.asarray(column))
        for topic, records in tables.items()
        for field, column in records.columns().items()
    }


def _flatten(owner: str, name: str, value: Any, flat: dict[str, Any], depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep(owner)
    if isinstance(value, list):
        for at, item in enumerate(value[:MAX_COLUMNS]):
            _flatten(owner, f"{name}[{at}]", item, flat, depth + 1)
    elif not isinstance(value, dict):
        if value is not None:
            flat[name] = value
    elif tuple(value) in _SPLIT_STAMPS and all(
        type(k) is int and k < 2**63 for k in value.values()
    ):
        seconds, nanoseconds = value.values()
        flat[name] = seconds + 1e-9 * nanoseconds
    else:
        for key, item in value.items():
            _flatten(owner, _within(name, key), item, flat, depth + 1)


def _within(name: str, key: str) -> str:
    return f"{name}.{key}" if name and key else name or key


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} nests deeper than the limit of {MAX_DEPTH}")
