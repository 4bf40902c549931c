"""Columns from records, such as JSON objects or ROS messages, whose fields may come and go."""

from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from bridge.logs.limits import MAX_RECORD_VALUES, MAX_SIGNALS
from rt_core.errors import InputError

_PLAIN = {float, int, bool, type(None)}


class Records:
    """Gathers flat records. A field that one lacks is missing in that row."""

    def __init__(self, owner: str, expected_rows: int = 0) -> None:
        self.rows = 0
        self._owner, self._expected_rows = owner, expected_rows
        self._fields: dict[str, tuple[array[int], list[Any]]] = {}

    def add(self, record: Mapping[str, Any]) -> None:
        """One more row."""
        for name, value in record.items():
            if name not in self._fields:
                self._fields[name] = array("q"), []
            rows, values = self._fields[name]
            rows.append(self.rows)
            values.append(value)
        self.rows += 1
        count = len(self._fields)
        if count > MAX_SIGNALS or count * max(self.rows, self._expected_rows) > MAX_RECORD_VALUES:
            raise InputError(
                f"{self._owner} is past the limit of {MAX_SIGNALS:,} fields or "
                f"{MAX_RECORD_VALUES:,} values; save it as CSV or Parquet, which are streamed"
            )

    def columns(self) -> dict[str, np.ndarray]:
        """Each field in every row."""
        columns = {}
        for name, (rows, values) in self._fields.items():
            given = as_column(values)
            columns[name] = np.full(self.rows, np.nan, given.dtype)
            columns[name][np.frombuffer(rows, np.int64)] = given
        return columns


def as_column(values: list[Any]) -> np.ndarray:
    """Floats, or the values themselves if any is text, to be read as a CSV's cells are."""
    if set(map(type, values)) <= _PLAIN:
        try:
            return np.array(values, dtype=float)
        except OverflowError:
            pass
    return np.fromiter(values, dtype=object, count=len(values))
