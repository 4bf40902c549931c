"""Open each log with the reader that its first bytes call for."""

import io
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from bridge.logs.arrays import LoadedLog
from bridge.logs.formats.json_records import looks_like_json, read_json
from bridge.logs.formats.mat import HEADER_BYTES, Hdf5Log, MatLog
from bridge.logs.formats.memory import MemoryLog, frame_arrays, is_frame
from bridge.logs.formats.npz import NpzLog
from bridge.logs.formats.parquet import ParquetLog
from bridge.logs.formats.ros import storage
from bridge.logs.formats.ros.bag import BagLog
from bridge.logs.formats.tdms import TdmsLog
from bridge.logs.formats.ulog import read_ulog
from bridge.logs.formats.xlsx import read_workbook
from bridge.logs.limits import MAX_MODEL_BYTES, reading
from bridge.logs.source import LogSource
from bridge.logs.text.lines import Text
from bridge.logs.text.table import TextLog, Wanted
from rt_core.errors import InputError

Log = str | PathLike[str] | Mapping[str, Any] | Any  # Or a DataFrame.
Logs = Log | Sequence[Log]

MAX_LOGS = 200
_MAT_ENDINGS = (b"\x00\x01IM", b"\x01\x00MI")  # The version, and the mark of the byte order.
_HDF5_MAT_ENDINGS = (b"\x00\x02IM", b"\x02\x00MI")
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_OTHER_FORMATS = {
    b"\x93NUMPY": "one unnamed array; save named arrays with numpy.savez",
    b"\xd0\xcf\x11\xe0": "an old or a password-protected workbook; save it as plain .xlsx",
    b"# Created by Octave": "in Octave's text format; save it with -v7",
    b"<?xml": "XML; if it is a spreadsheet, save it as .xlsx",
    b"TDSh": "the index of a TDMS file; give the .tdms file itself",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, or a binary file of an unknown kind. Opening a pickle runs its code, so irlrig "
        "never does; save it as Parquet or CSV",
    ),
}


@contextmanager
def open_logs(logs: Logs, wanted: Wanted) -> Iterator[list[LogSource]]:
    """The tables in one log or a list of them. A workbook has one for each sheet."""
    given = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not 0 < len(given) <= MAX_LOGS:
        raise InputError(f"{len(given)} logs were given; irlrig takes 1 to {MAX_LOGS}")
    sources: list[LogSource] = []
    seen = set()
    with ExitStack() as stack:
        for number, log in enumerate(given, start=1):
            on_disk = isinstance(log, str | PathLike)
            name = str(log) if on_disk else "the log" if len(given) == 1 else f"log {number}"
            if (identity := os.path.realpath(name) if on_disk else id(log)) in seen:
                raise InputError(f"{name} is given twice, which would overstate the evidence")
            seen.add(identity)
            for source in _open(Path(log), wanted, stack) if on_disk else [_in_memory(name, log)]:
                source.label = source.label or (Path(log).stem if on_disk else f"log{number}")
                sources.append(source)
        yield sources


@contextmanager
def open_workspace(path: Path) -> Iterator[NpzLog | MatLog | Hdf5Log]:
    """A .mat or .npz file, for the small matrices of a design model."""
    with ExitStack() as stack:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file; name a .mat or .npz workspace")
        file, head = _start(path, stack)
        if head.startswith(b"PK"):
            yield NpzLog(str(path), _archive(path, file))
        elif _is_hdf5(head):
            yield stack.enter_context(closing(Hdf5Log(path, file)))
        else:
            yield MatLog(path, file, MAX_MODEL_BYTES)


def _start(path: Path, stack: ExitStack) -> tuple[io.BufferedReader, bytes]:
    """The open file, and its first bytes."""
    try:
        file = stack.enter_context(path.open("rb"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    head = file.peek(HEADER_BYTES)[:HEADER_BYTES]
    for mark, problem in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise InputError(f"{path} is {problem}")
    return file, head


def _archive(path: Path, file: io.BufferedReader) -> zipfile.ZipFile:
    with reading(str(path), "an .npz or .xlsx file"):
        return zipfile.ZipFile(file)


def _is_hdf5(head: bytes) -> bool:
    return head.endswith(_HDF5_MAT_ENDINGS) or head.startswith(b"\x89HDF")


def _in_memory(name: str, log: Any) -> LogSource:
    if is_frame(log):
        return LoadedLog(name, frame_arrays(log, name))
    if hasattr(log, "keys"):
        return MemoryLog(name, log)
    raise InputError(
        "a log is a file's path, a DataFrame, or a mapping from names to arrays; "
        f"{name} is a {type(log).__name__}"
    )


def _open(path: Path, wanted: Wanted, stack: ExitStack) -> Sequence[LogSource]:
    name = str(path)
    folder = path.parent if path.name == "metadata.yaml" else path
    if os.path.isdir(folder):
        return [BagLog(name, storage.storage_files(folder))]
    file, head = _start(path, stack)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = _archive(path, file)
        if "[Content_Types].xml" in archive.namelist():
            return read_workbook(name, file, archive, wanted)
        return [NpzLog(name, archive)]
    return [_binary(path, file, head, stack) or _text(path, file, wanted, stack)]


def _binary(path: Path, file: io.BufferedReader, head: bytes, stack: ExitStack) -> LogSource | None:
    name = str(path)
    if head.startswith(storage.MCAP_MARK) and b"irlrig " in head:
        raise InputError(
            f"{name} is a recording; use irlrig replay, or irlrig export to make a log of it"
        )
    if head.startswith((storage.ROS1_MARK, storage.MCAP_MARK)) or (
        head.startswith((storage.SQLITE_MARK, storage.ZSTD_MARK))
        and {".db3", ".mcap"} & set(path.suffixes)
    ):
        return BagLog(name, [path])
    if _is_hdf5(head):
        return stack.enter_context(closing(Hdf5Log(path, file)))
    if head.endswith(_MAT_ENDINGS) or path.suffix.lower() == ".mat":
        return MatLog(path, file)
    readers = {b"PAR1": ParquetLog, b"TDSm": TdmsLog, b"ULog\x01\x125": read_ulog}
    for mark, reader in readers.items():
        # A CSV's first column may be PAR1, but text holds no NUL or control bytes.
        if head.startswith(mark) and min(head) < 9:
            return reader(name, file)
    return None


def _text(path: Path, file: io.BufferedReader, wanted: Wanted, stack: ExitStack) -> LogSource:
    text = stack.enter_context(closing(Text(str(path), file)))
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if suffixes & _JSON_SUFFIXES or (".csv" not in suffixes and looks_like_json(text.start)):
        return read_json(text)
    return TextLog(text.name, text.blocks(), wanted)
