"""Rows in a temporary file: a log, which may be a pipe, is read once but gone through twice."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from bridge.logs.source import CHUNK_ROWS
from rt_core.arrays import Array
from rt_core.errors import InputError

SAMPLE_PIECES, PIECE_ROWS = 32, 1024


class Spool:
    """Write all rows, then read them any number of times."""

    def __init__(self, file: IO[bytes], width: int) -> None:
        self.rows = 0
        self._file, self._width = file, width

    def write(self, table: Array) -> None:
        """Add rows (rows, width)."""
        try:
            self._file.write(np.ascontiguousarray(table).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the log's rows in a temporary file: {error.strerror}; "
                "set TMPDIR to a folder with more room, or give a window"
            ) from None
        self.rows += len(table)

    def read(self, first: int, sample: bool) -> Iterator[Array]:
        """Tables (width, rows + 1) from row `first` on. Each ends with a look at the next row.

        The `sample` of a long log is a fixed number of pieces, spread evenly over it.
        """
        size, starts = CHUNK_ROWS, np.arange(first, self.rows, CHUNK_ROWS)
        if sample and self.rows - first > SAMPLE_PIECES * PIECE_ROWS:
            size = PIECE_ROWS
            starts = np.linspace(first, self.rows - size, SAMPLE_PIECES).astype(int)
        for start in starts.tolist():
            self._file.seek(8 * self._width * start)
            data = self._file.read(8 * self._width * (size + 1))
            if start + size >= self.rows:  # The last row stands in for its next.
                data += data[-8 * self._width :]
            yield np.frombuffer(data).reshape(-1, self._width).T.copy()
