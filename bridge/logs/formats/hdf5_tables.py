"""The columns of tables inside HDF5: datasets of records, and the two layouts of pandas."""

import math
import pickletools
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from bridge.logs.arrays import MAX_COLUMNS

_DATES = re.compile(r"(datetime|timedelta)64(?:\[(\w+))?")


class Column:
    """One column of a dataset, which stays on disk. pandas stores dates as integers of a `kind`."""

    def __init__(self, data: Any, path: tuple[str, ...], at: int = 0, kind: Any = "") -> None:
        self._data, self._path, self._at = data, path, at
        dates = _DATES.match(_text(kind))
        self.shape, self.dtype = data.shape[:1], data.dtype
        for field in path:
            self.dtype = self.dtype[field].base
        self.dtype = np.dtype(f"{dates[1]}64[{dates[2] or 'ns'}]") if dates else self.dtype

    def __getitem__(self, where: tuple[slice]) -> np.ndarray:
        rows = self._data[where]
        for field in self._path:
            rows = rows[field]
        return rows.reshape(len(rows), -1)[:, self._at].astype(self.dtype)


def table_columns(name: str, data: Any) -> dict[str, Column]:
    """By their whole names; none unless the dataset `name` is a table, or a part of one."""
    if "pandas_type" in data.parent.attrs:
        return {f"{name.rpartition('.')[0]}.{label}": column for label, column in _of_pandas(data)}
    is_table = data.dtype.names and data.shape and data.shape[0] == data.size
    return dict(_of_records(name, data, (), data.dtype)) if is_table else {}


def _of_records(
    name: str, data: Any, path: tuple[str, ...], dtype: Any
) -> Iterator[tuple[str, Column]]:
    for field in dtype.names or ():
        yield from _of_records(f"{name}.{field}", data, (*path, field), dtype[field])
    for at in range(0 if dtype.names else min(math.prod(dtype.shape), MAX_COLUMNS)):
        yield name + f"[{at}]" * (math.prod(dtype.shape) > 1), Column(data, path, at)


def _of_pandas(data: Any) -> Iterator[tuple[str, Column]]:
    about, last = data.attrs, data.name.rpartition("/")[2]
    if last == "axis1":
        label = _text(about.get("name", b"N."))  # "N." is a pickled None.
        yield "index" if label == "N." else label, Column(data, (), 0, about.get("kind"))
    elif last.endswith("_values") and data.ndim == 2:
        labels = data.parent[last.replace("_values", "_items")][: min(data.shape[1], MAX_COLUMNS)]
        for at, label in enumerate(labels):
            yield _text(label), Column(data, (), at, about.get("value_type"))
    for field in data.dtype.names or ():
        labels = [field]
        if field.startswith("values_block_"):
            labels = _strings(about[f"{field}_kind"])
        elif field == "index":
            info = pairwise(_strings(data.parent.attrs.get("info", b".")))
            labels = [next((label for key, label in info if key == "index_name"), field)]
        kind = about.get(f"{field}_dtype", about.get(f"{field}_kind"))
        if len(labels) == math.prod(data.dtype[field].shape):
            yield from ((it, Column(data, (field,), at, kind)) for at, it in enumerate(labels))


def _strings(pickled: bytes) -> list[str]:
    """pandas pickles its labels. The pickle is only scanned, and never run."""
    return [item for _, item, _ in pickletools.genops(bytes(pickled)) if isinstance(item, str)]


def _text(label: Any) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)
