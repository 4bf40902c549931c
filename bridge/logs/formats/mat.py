"""Read MATLAB .mat files: up to v7 through SciPy, v7.3 as HDF5, and objects through mat-io."""

import io
import math
import struct
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bridge.logs.arrays import ArrayLog, Loaded, Variable
from bridge.logs.formats.hdf5_tables import table_columns
from bridge.logs.formats.mat_values import leaves, root_of, scope_clock
from bridge.logs.limits import MAX_LOADED_BYTES, library, reading, too_large
from bridge.logs.source import fold
from rt_core.errors import InputError

HEADER_BYTES = 128
_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{8 << k}" for u in ("", "u") for k in range(4)),
)
_COMPRESSED = 15  # The type of a v7 file's elements.
_OBJECTS = "a table, a timetable or a timeseries in"


class _Workspace(ArrayLog):
    """Variables that are loaded when they are named. Structs and objects hold further names."""

    _fix = "save it again with save(..., '-v7')"

    def __init__(self, path: Path) -> None:
        self.name, self._path = str(path), path
        self._nested: dict[str, bool] = {}
        self._loaded: dict[str, dict[str, Loaded]] = {}

    @abstractmethod
    def _read(self, key: str) -> dict[str, Loaded]:
        """The arrays in one variable."""

    def names(self, wanted: str | None = None) -> list[str]:
        names = []
        for key, nested in self._nested.items():
            inside = []
            if wanted is None and nested:
                with self.passing_over():
                    inside = list(self._load(key))
            elif nested and fold(key) == fold(root_of(wanted or "")):
                inside = list(self._load(key))
            names += inside or [key]
        return names

    def has(self, name: str) -> bool:
        return root_of(name) in self._nested and name in self._load(root_of(name))

    def variable(self, name: str) -> Variable:
        arrays = self._load(name if name in self._nested else root_of(name))
        variable = self.sliced(name, arrays.get(name, Loaded(np.array(None))))
        clock = scope_clock(name)
        if clock in arrays and arrays[clock].array.size == variable.rows:
            return variable._replace(clock=clock)
        return variable

    def matrix(self, name: str) -> np.ndarray:
        """A small array, whole."""
        array = self._load(root_of(name)).get(name, Loaded(np.array(None))).array
        self.check_matrix(name, array.shape, array.dtype)
        with self._reading():
            by_columns = "MATLAB_class" in getattr(array, "attrs", ())  # As v7.3 stores it.
            return np.asarray(array).T if by_columns else np.asarray(array)

    def release(self) -> None:
        self._loaded.clear()

    def _load(self, key: str) -> dict[str, Loaded]:
        if key not in self._loaded:
            with self._reading():
                self._loaded[key] = self._read(key)
        return self._loaded[key]

    def _read_object(self, key: str) -> dict[str, Loaded]:
        matio = library("matio", f"{_OBJECTS} {self.name}")
        return leaves(
            key, matio.load_from_mat(str(self._path), variable_names=[key])[key], self.name
        )

    def _reading(self) -> AbstractContextManager[None]:
        return reading(self.name, "a workspace", self._fix)


class MatLog(_Workspace):
    """Versions 4 to 7. A variable is read whole, so those that are named stay in memory."""

    def __init__(self, path: Path, file: BinaryIO, most_bytes: int | None = None) -> None:
        from scipy.io import loadmat, whosmat

        super().__init__(path)
        self._file, self._most_bytes = file, most_bytes or MAX_LOADED_BYTES
        self._held_bytes = 0
        header = file.read(HEADER_BYTES)
        tagged = header[-2:] in (b"IM", b"MI")  # Version 4 has no header, and no compression.
        self._has_objects = tagged and bool(header[116:124].strip(b"\0 "))
        self._reads_objects = self._has_objects and find_spec("matio") is not None
        with self._reading():
            parts = list(_parts(file, header.endswith(b"IM"))) if tagged else []
            if self._has_objects and _unpacked_bytes(file, parts[-1:]) > MAX_LOADED_BYTES:
                raise too_large(self.name, "the store of its objects")
            if self._reads_objects:
                listed = library("matio", self.name).whosmat(str(path))
            else:
                try:
                    listed = {key: (shape, kind) for key, shape, kind in whosmat(file)}
                except TypeError:  # SciPy cannot list a file that holds an object.
                    if _unpacked_bytes(file, parts) > MAX_LOADED_BYTES:
                        raise too_large(self.name, "the file") from None
                    listed, self._has_objects = dict.fromkeys(loadmat(file), ((), "struct")), True
                    parts = []
        self._shapes = {key: shape for key, (shape, _) in listed.items()}
        self._parts = {key: [part] for key, part in zip(listed, parts, strict=False)}
        for key, (_, kind) in listed.items():
            if key and key != "None" and not key.startswith("__"):
                self._nested[key] = kind not in _NUMBERS
        if self._has_objects and not self._reads_objects:
            with self.passing_over():
                library("matio", f"{_OBJECTS} {self.name}")

    def _read(self, key: str) -> dict[str, Loaded]:
        from scipy.io import loadmat

        size = _unpacked_bytes(self._file, self._parts.get(key, []))
        size = max(size - HEADER_BYTES, 8 * math.prod(self._shapes[key]))
        if size > self._most_bytes or size + self._held_bytes > 4 * self._most_bytes:
            raise InputError(
                f"{self.name}: {key} is past the limit of {self._most_bytes >> 20} MiB, or of four "
                "times that in all; save it with -v7.3, which is streamed"
            )
        self._held_bytes += size
        if self._reads_objects and self._nested[key]:
            with suppress(Exception):  # SciPy may still read the numbers beside an odd object.
                return self._read_object(key)
        return leaves(key, loadmat(self._file, variable_names=[key])[key], self.name)


class Hdf5Log(_Workspace):
    """Version 7.3, or any HDF5 file. Arrays are streamed, but objects are read whole."""

    _fix = "save it again, with -v7 in MATLAB, or else with no compression other than gzip"

    def __init__(self, path: Path, file: BinaryIO) -> None:
        super().__init__(path)
        self._h5py = library("h5py", f"{path} is a v7.3 file; unless saved with -v7, it", "hdf5")
        self._paths: dict[str, dict[str, str]] = {}
        self._objects: set[str] = set()
        self._stored_bytes = 0  # Of all that mat-io might load.
        with self._reading():
            self._file = self._h5py.File(file, "r")
            self._file.visititems(self._note)
        self._nested = dict.fromkeys([*self._paths, *sorted(self._objects)], True)

    def variable(self, name: str) -> Variable:
        variable = super().variable(name)

        def column(index: int) -> Iterator[np.ndarray]:
            try:
                yield from variable.column(index)
            except OSError:
                raise InputError(f"{self.name}: {name!r} is damaged; {self._fix}") from None

        return variable._replace(column=column)

    def close(self) -> None:
        """Release the HDF5 library's hold on the file."""
        self._file.close()

    def _note(self, path: str, item: Any) -> None:
        name, stored = path.replace("/", "."), isinstance(item, self._h5py.Dataset)
        if stored and item.shape is not None:
            self._stored_bytes += MAX_LOADED_BYTES + 1 if _is_unsafe(item) else item.nbytes
        if path.startswith("#") or "/_i_" in f"/{path}":  # The books of MATLAB and PyTables.
            return
        if stored:
            self._paths.setdefault(root_of(name), {})[name] = path
        kind = item.attrs.get("MATLAB_class")
        is_object = kind not in (None, b"char") and item.attrs.get("MATLAB_object_decode")
        if is_object or (stored and self._h5py.check_ref_dtype(item.dtype)):
            self._objects.add(root_of(name))

    def _read(self, key: str) -> dict[str, Loaded]:
        arrays: dict[str, Loaded] = {}
        for name, path in self._paths.get(key, {}).items():
            data = self._file[path]
            kind = data.attrs.get("MATLAB_class", b"double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if data.shape is None or _is_unsafe(data) or kind not in _NUMBERS:
                data = np.array(None)
            elif data.attrs.get("MATLAB_empty"):  # What it stores is its dimensions.
                data = np.empty((0, 0))
            elif "MATLAB_class" not in data.attrs and (columns := table_columns(name, data)):
                arrays |= {label: Loaded(column) for label, column in columns.items()}
                continue
            arrays[name] = Loaded(data, time_first=False)
        if key not in self._objects:
            return arrays
        try:
            if self._stored_bytes > MAX_LOADED_BYTES:
                raise too_large(self.name, "a file with objects in it")
            with self._reading():
                return self._read_object(key)
        except InputError:
            if any(loaded.array.dtype != object for loaded in arrays.values()):
                return arrays  # The plain fields of a struct need no more.
            raise


def _is_unsafe(data: Any) -> bool:
    """Whether reading it would open another file, or unpack more than the limit at once."""
    chunk_bytes = math.prod(data.chunks or (1,)) * data.dtype.itemsize
    return bool(data.external or data.is_virtual or chunk_bytes > MAX_LOADED_BYTES)


def _parts(file: BinaryIO, little_endian: bool) -> Iterator[tuple[int, int, int]]:
    """The type, start and stored size of each variable."""
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack("<II" if little_endian else ">II", tag)
        yield kind, file.tell(), size
        file.seek(size, io.SEEK_CUR)


def _unpacked_bytes(file: BinaryIO, parts: list[tuple[int, int, int]]) -> int:
    """They are counted, to just past the limit, since a packed variable may lie about its size."""
    total = sum(size for kind, _, size in parts if kind != _COMPRESSED)
    for _, start, size in (part for part in parts if part[0] == _COMPRESSED):
        inflater, at = zlib.decompressobj(), file.seek(start)
        while total <= MAX_LOADED_BYTES + HEADER_BYTES and (
            packed := file.read(min(1 << 14, start + size - at))
        ):
            total, at = total + len(inflater.decompress(packed)), at + len(packed)
    return total
