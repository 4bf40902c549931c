"""Stream the columns of a Parquet file, through pyarrow."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, BinaryIO

import numpy as np

from bridge.logs.arrays import MAX_COLUMNS, ArrayLog, LoadedLog, Variable, in_chunks
from bridge.logs.limits import MAX_DEPTH, MAX_LOADED_BYTES, library, reading, too_large
from bridge.logs.source import CHUNK_ROWS
from rt_core.errors import InputError

_BUFFER_BYTES = 1 << 16


class ParquetLog(ArrayLog):
    """A struct's fields are named `state.x`, and a list of numbers is a matrix."""

    kinds = LoadedLog.kinds

    def __init__(self, name: str, file: BinaryIO) -> None:
        self.name = name
        parquet = library("pyarrow.parquet", f"the Parquet file {name}")
        self._arrow = library("pyarrow", name)
        self._paths: dict[str, tuple[tuple[str, ...], Any]] = {}
        self._widths: dict[str, int] = {}
        with self._reading():
            self._file = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            about = self._file.metadata
            for group in map(about.row_group, range(about.num_row_groups)):
                sizes = (
                    group.column(at).total_uncompressed_size for at in range(group.num_columns)
                )
                if max(sizes, default=0) > MAX_LOADED_BYTES:
                    raise too_large(name, "a column of one row group")
            self._note((), self._file.schema_arrow)
            self._ranges = _range_index(self._file.schema_arrow.pandas_metadata, about.num_rows)
        types = self._arrow.types
        stamps = [
            column
            for column, (_, kind) in self._paths.items()
            if types.is_timestamp(kind) or types.is_duration(kind) or types.is_time(kind)
        ]
        self._clock = stamps[0] if len(stamps) == 1 else None

    def names(self, wanted: str | None = None) -> list[str]:
        return list(self._ranges | self._paths)

    def variable(self, name: str) -> Variable:
        if name not in self._paths:
            return Variable(len(self._ranges[name]), 1, lambda _: _counted(self._ranges[name]))
        if name not in self._widths:
            self._widths[name] = self._width(name)
        width = self._widths[name]
        rows, _, _ = self.layout(name, (self._file.metadata.num_rows, width), np.dtype(float), True)

        def column(index: int) -> Iterator[np.ndarray]:
            return in_chunks(self._values(array, index) for array in self._arrays(name))

        return Variable(rows, width, column, self._clock)

    def _note(self, path: tuple[str, ...], fields: Any) -> None:
        for field in fields:
            inner = (*path, field.name)
            if self._arrow.types.is_struct(field.type) and len(inner) < MAX_DEPTH:
                self._note(inner, field.type)
                continue
            name = ".".join(inner)
            if name == "__index_level_0__" and "index" not in self._paths:  # As pandas stores it.
                name = "index"
            if name in self._paths:
                raise InputError(f"{self.name} has 2 columns named {name!r}; rename all but one")
            self._paths[name] = inner, field.type

    def _arrays(self, name: str) -> Iterator[Any]:
        path = self._paths[name][0]
        batches = self._file.iter_batches(CHUNK_ROWS, columns=[".".join(path)], use_threads=False)
        while True:
            with self._reading():
                if (batch := next(batches, None)) is None:
                    return
                array = batch.column(path[0])
                for field in path[1:]:
                    array = array.flatten()[array.type.get_field_index(field)]
            yield array

    def _width(self, name: str) -> int:
        kind = self._paths[name][1]
        if not self._arrow.types.is_nested(kind):
            return 1
        if not hasattr(kind, "value_type") or self._arrow.types.is_nested(kind.value_type):
            raise InputError(f"{self.name}: {name!r} is not an array of real numbers")
        lengths = library("pyarrow.compute", self.name).list_value_length
        first = next(self._arrays(name), None)
        longest = 0 if first is None else max(lengths(first).fill_null(0).to_pylist())
        return min(longest, MAX_COLUMNS + 1)

    def _values(self, array: Any, index: int) -> np.ndarray:
        arrow, types = self._arrow, self._arrow.types
        with self._reading():
            if types.is_nested(array.type):
                compute = library("pyarrow.compute", self.name)
                lengths = compute.list_value_length(array).fill_null(0).to_numpy()
                entries = np.cumsum(lengths) - lengths + index
                array = array.flatten().take(arrow.array(entries, mask=lengths <= index))
            if types.is_dictionary(array.type):
                array = array.dictionary_decode()
            if types.is_time(array.type):
                array = (
                    array.cast(arrow.time64("ns")).cast(arrow.int64()).cast(arrow.duration("ns"))
                )
            elif types.is_decimal(array.type) or types.is_boolean(array.type):
                array = array.cast(arrow.float64())
            return np.asarray(array.to_numpy(zero_copy_only=False))

    def _reading(self) -> AbstractContextManager[None]:
        return reading(self.name, "a Parquet file")


def _range_index(about: Any, rows: int) -> dict[str, Any]:
    """pandas writes no column for an index of evenly spaced integers, only its ends and step."""
    for index in (about or {}).get("index_columns", ()):
        if isinstance(index, dict) and (index["name"] is not None or index["step"] != 1):
            values = range(index["start"], index["stop"], index["step"])
            return {str(index["name"] or "index"): values} if len(values) == rows else {}
    return {}


def _counted(values: range) -> Iterator[np.ndarray]:
    return (np.array(values[at : at + CHUNK_ROWS]) for at in range(0, len(values), CHUNK_ROWS))
