"""The arrays inside MATLAB's structs, cells, tables and timeseries, named as MATLAB names them."""

import math
import re
from typing import Any

import numpy as np

from bridge.logs.arrays import Loaded
from bridge.logs.formats.memory import frame_arrays, is_frame
from bridge.logs.limits import MAX_DEPTH, MAX_MATRIX_ENTRIES, MAX_SIGNALS
from rt_core.errors import InputError

MAX_ELEMENTS = 256  # Of a struct array or a cell array whose elements hold signals.
_SCOPE = re.compile(r"(.*)\.signals(\(\d+\))?\.values")
_UNITS_NS = {
    "weeks": 604_800e9,
    "days": 86_400e9,
    "hours": 3600e9,
    "minutes": 60e9,
    "milliseconds": 1e6,
    "microseconds": 1e3,
    "nanoseconds": 1.0,
}


def root_of(name: str) -> str:
    """The variable that `name` lies in."""
    return re.split(r"[.(\[{]", name)[0].strip() or name


def scope_clock(name: str) -> str:
    """The time beside the values of a scope, or "" if `name` is not one's."""
    return f"{match[1]}.time" if (match := _SCOPE.fullmatch(name)) else ""


def leaves(name: str, value: Any, owner: str) -> dict[str, Loaded]:
    """Every array in the variable `name`, such as `log.signals(2).values`."""
    arrays: dict[str, Loaded] = {}
    waiting, seen = [(name, value, 0)], 0
    while waiting:
        if (seen := seen + 1) > 10 * MAX_SIGNALS:
            raise InputError(f"{owner}: {name!r} is past the limit of {seen - 1:,} fields")
        path, item, depth = waiting.pop()
        fields = _fields(item)
        if is_frame(item):
            arrays |= frame_arrays(item, owner, f"{path}.")
        elif "Data_" in fields:
            arrays |= _timeseries(path, fields)
        elif depth < MAX_DEPTH and (parts := _parts(path, item, fields)):
            waiting += [(*part, depth + 1) for part in reversed(parts)]
        elif hasattr(item, "toarray") and math.prod(item.shape) <= MAX_MATRIX_ENTRIES:
            arrays[path] = Loaded(item.toarray(), time_first=False)
        else:
            array = item if isinstance(item, np.ndarray) else np.array(None)
            arrays[path] = Loaded(np.asarray(array), time_first=False)
    return arrays


def _fields(value: Any) -> dict[str, Any]:
    """Of one struct or object; none for anything else."""
    if isinstance(value, np.ndarray) and value.size == 1:
        if value.dtype.names and all(value.dtype[key].kind == "O" for key in value.dtype.names):
            return {key: value[key].item() for key in value.dtype.names}
        value = value.item() if value.dtype.kind == "O" else None
    fields = getattr(value, "properties", None)
    if not isinstance(fields, dict):
        return {}
    # A class that saves itself leaves its fields in one struct.
    return _fields(fields["any"]) or fields if set(fields) == {"any"} else fields


def _parts(name: str, value: Any, fields: dict[str, Any]) -> list[tuple[str, Any]]:
    if "Storage_" in fields:  # A Simulink dataset, whose signals go by their names.
        stored = _fields(fields["Storage_"])
        elements = np.ravel(stored.get("Elements_", stored.get("Elements", [])))[:MAX_ELEMENTS]
        labels = [_text(_fields(element).get("Name")) for element in elements]
        if labels and all(labels) and len(set(labels)) == len(labels):
            return [(f"{name}.{label}", item) for label, item in zip(labels, elements, strict=True)]
    if fields:
        return [(f"{name}.{key}", item) for key, item in fields.items()]
    if not (isinstance(value, np.ndarray) and value.size <= MAX_ELEMENTS):
        return []
    flat = np.asarray(value).ravel(order="F")
    if value.dtype.names and value.size > 1:
        return [(f"{name}({at + 1})", flat[at : at + 1]) for at in range(value.size)]
    if value.dtype.kind == "O" and any(np.size(item) > 1 or _fields(item) for item in flat):
        return [(f"{name}{{{at + 1}}}", item) for at, item in enumerate(flat)]
    return []


def _timeseries(name: str, fields: dict[str, Any]) -> dict[str, Loaded]:
    """`Data` and `Time`. MATLAB keeps evenly spaced times as a start, a step and a count."""
    data, about = np.asarray(fields["Data_"]), _fields(fields.get("TimeInfo"))
    stamps = [np.ravel(holder.get("Time_", [])) for holder in (fields, about)]
    time = next((each for each in stamps if each.size and each.dtype.kind in "iuf"), None)
    if time is None:
        start, step, count = (
            np.ravel(about.get(key, [])) for key in ("Start_", "Increment_", "Length")
        )
        if not (start.size and step.size and count.size and 0 < count[0] <= data.size):
            return {f"{name}.Data": Loaded(data, time_first=False)}
        time = start[0] + float(step[0]) * np.arange(int(count[0]))
    if data.shape[-1:] == time.shape and (data.ndim > 2 or data.shape[0] != len(time)):
        data = np.moveaxis(data, -1, 0)  # Samples of a matrix are stacked along the last axis.
    if data.shape[:1] == time.shape:
        data = data.reshape(len(time), -1, order="F")
    if unit_ns := _UNITS_NS.get(_text(about.get("Units"))):
        time = np.round(time * unit_ns).astype("m8[ns]")
    clock = f"{name}.Time"
    return {clock: Loaded(time, clock), f"{name}.Data": Loaded(data, clock)}


def _text(value: Any) -> str:
    return str(value.item()) if isinstance(value, np.ndarray) and value.size == 1 else ""
