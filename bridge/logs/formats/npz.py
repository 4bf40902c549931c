"""Stream the arrays of a NumPy .npz archive, compressed or not. Nothing is unpickled."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from bridge.files.npz import members, read_array, read_header
from bridge.logs.arrays import ArrayLog, Variable
from bridge.logs.limits import MAX_MODEL_BYTES, reading
from bridge.logs.source import CHUNK_ROWS, fold
from rt_core.errors import InputError

MAX_ROW_BYTES = 16_384


class NpzLog(ArrayLog):
    """The fields of a structured array `data` are named `data.t` and so on."""

    def __init__(self, name: str, archive: zipfile.ZipFile) -> None:
        self.name, self._archive = name, archive
        self._members = members(archive)
        if not self._members:
            raise InputError(
                f"{name} is a zip archive, but no .npz or .xlsx file; unpack it, or save a "
                "spreadsheet as .xlsx"
            )

    def names(self, wanted: str | None = None) -> list[str]:
        names = []
        for member in self._members:
            fields = None
            if wanted is None or fold(wanted).partition(".")[0] == fold(member):
                with self._open(member) as stream:
                    fields = read_header(stream)[2].names
            names += [f"{member}.{field}" for field in fields] if fields else [member]
        return names

    def variable(self, name: str) -> Variable:
        member, _, field = (name, "", "") if name in self._members else name.partition(".")
        with self._open(member) as stream:
            shape, fortran, dtype = read_header(stream)
        rows, width, time_axis = self.layout(name, shape, dtype[field] if field else dtype)
        time_first = all(side == 1 for side in shape[:time_axis])
        interleaved = width if time_first != fortran else 1
        row_bytes = interleaved * dtype.itemsize
        if row_bytes > MAX_ROW_BYTES:
            raise InputError(f"{self.name}: a row of {member!r} is past {MAX_ROW_BYTES} bytes")

        def column(index: int) -> Iterator[np.ndarray]:
            with self._open(member) as stream:
                read_header(stream)
                for part in range(1 if interleaved > 1 else index + 1):
                    for start in range(0, rows, CHUNK_ROWS):
                        count = min(CHUNK_ROWS, rows - start)
                        block = np.frombuffer(stream.read(count * row_bytes), dtype)
                        block = (block[field] if field else block).reshape(count, interleaved)
                        if interleaved > 1 or part == index:
                            yield block[:, index % interleaved].copy()

        return Variable(rows, width, column)

    def matrix(self, name: str) -> np.ndarray:
        """A small array, whole."""
        with self._open(name) as stream:
            shape, _, dtype = read_header(stream)
            self.check_matrix(name, shape, dtype)
            return read_array(self._archive, name, MAX_MODEL_BYTES)

    @contextmanager
    def _open(self, member: str) -> Iterator[IO[bytes]]:
        fix = "save it again with numpy.savez"
        with reading(self.name, "an .npz file", fix), self._archive.open(f"{member}.npy") as stream:
            yield stream
