"""NumPy's .npz archives. Nothing in them is unpickled."""

import io
import zipfile
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

MAX_BYTES = 1 << 30
MAX_ARRAYS = 1000
MAX_HEADER_BYTES = 1 << 14  # NumPy has a lower limit, but reads a header whole before it checks.

Arrays = dict[str, np.ndarray]


def members(archive: zipfile.ZipFile) -> list[str]:
    """The names of the arrays."""
    return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether in Fortran order, and type. The stream is left at the first value."""
    head = io.BytesIO(stream.read(MAX_HEADER_BYTES))
    first = npy.read_magic(head) == (1, 0)
    header = npy.read_array_header_1_0(head) if first else npy.read_array_header_2_0(head)
    stream.seek(head.tell())
    return header


def read_array(archive: zipfile.ZipFile, member: str, most_bytes: int = MAX_BYTES) -> np.ndarray:
    """One array, with its checksum verified."""
    with archive.open(f"{member}.npy") as stream:
        return npy.read_array(io.BytesIO(stream.read(most_bytes)), allow_pickle=False)


def read_arrays(source: Path | io.BytesIO) -> Arrays:
    """Every array of a file of real numbers. Raises ValueError."""
    try:
        with zipfile.ZipFile(source) as archive:
            parts = archive.infolist()
            if len(parts) > MAX_ARRAYS or sum(part.file_size for part in parts) > MAX_BYTES:
                raise ValueError(f"it is past {MAX_ARRAYS} arrays or {MAX_BYTES >> 30} GiB")
            arrays = {member: read_array(archive, member) for member in members(archive)}
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors for bad bytes.
        raise ValueError(str(error) or type(error).__name__) from None
    if len(arrays) < len(parts) or any(array.dtype.kind not in "fiu" for array in arrays.values()):
        raise ValueError("it holds something other than real numbers")
    return arrays


def write_arrays(file: BinaryIO, arrays: Arrays) -> None:
    """As `np.savez`, but without its copies, which hold the interpreter lock against learning."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            array = np.asarray(values, order="C")
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array_header_1_0(member, npy.header_data_from_array_1_0(array))
                member.write(array.reshape(-1).view(np.uint8).data)
