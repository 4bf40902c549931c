"""Logs from Python: a mapping of names to arrays, or a DataFrame."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from bridge.logs.arrays import ArrayLog, Loaded, LoadedLog, Variable
from rt_core.errors import InputError


class MemoryLog(ArrayLog):
    """A mapping from names to arrays, or anything with the same `keys` and indexing."""

    kinds = LoadedLog.kinds

    def __init__(self, name: str, arrays: Mapping[str, Any]) -> None:
        self.name, self._given = name, arrays
        self._keys = {str(key): key for key in arrays.keys()}  # noqa: SIM118
        self._variables: dict[str, Variable] = {}

    def names(self, wanted: str | None = None) -> list[str]:
        return list(self._keys)

    def variable(self, name: str) -> Variable:
        if name not in self._variables:
            try:
                array = np.asanyarray(self._given[self._keys[name]])
            except ValueError:
                raise InputError(f"{self.name}'s {name!r} has rows of different lengths") from None
            if np.ma.is_masked(array):
                array = np.ma.filled(array.astype(float), np.nan)
            self._variables[name] = self.sliced(name, Loaded(np.asarray(array), time_first=False))
        return self._variables[name]


def is_frame(value: Any) -> bool:
    """Whether `value` is a pandas DataFrame, without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "columns")


def frame_arrays(frame: Any, owner: str, prefix: str = "") -> dict[str, Loaded]:
    """The columns and the index of a DataFrame. An index of dates or durations is its clock."""
    names = [".".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{owner} has several columns named {twice[0]!r}; rename all but one")
    arrays = {name: _values(frame.iloc[:, at]) for at, name in enumerate(names)}
    index = frame.index
    if index.name is not None or getattr(index, "step", 0) != 1:  # Or it only numbers the rows.
        labels = ["index" if label is None else str(label) for label in index.names]
        levels = (index.get_level_values(at).to_series() for at in range(len(labels)))
        arrays = dict(zip(labels, map(_values, levels), strict=True)) | arrays
    stamps = [name for name, array in arrays.items() if array.dtype.kind in "mM"]
    clock = prefix + stamps[0] if len(stamps) == 1 or index.dtype.kind in "mM" else None
    return {prefix + name: Loaded(array, clock) for name, array in arrays.items()}


def _values(series: Any) -> np.ndarray:
    if getattr(series.dtype, "tz", None) is not None:
        series = series.dt.tz_convert(None)
    if not isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return np.asarray(series.to_numpy(float, na_value=np.nan))
    return np.asarray(series.to_numpy())
