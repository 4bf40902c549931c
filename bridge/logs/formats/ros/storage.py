"""The raw messages of a bag: a ROS 1 .bag, an .mcap or .db3 file, or a ROS 2 bag's folder."""

import bz2
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bridge.logs.limits import MAX_PACKING, UNPACKED_FREELY, library, reading
from rt_core.errors import InputError

ROS1_MARK, MCAP_MARK, SQLITE_MARK = b"#ROSBAG V", b"\x89MCAP", b"SQLite format 3\0"
ZSTD_MARK, _LZ4_MARK = b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18"
MAX_CHUNK_BYTES = 2**28  # Recorders write about 1 MiB.
MAX_METADATA_BYTES = 2**20
_STORAGE = re.compile(r".*\.(db3|mcap)(\.zstd)?")


class Topic(NamedTuple):
    """A topic as one publisher wrote it."""

    name: str
    type: str
    encoding: str  # "ros1" or "cdr"; others are not read.
    definition: str = ""
    idl: bool = False  # The definition is IDL, and no .msg text.


class Message(NamedTuple):
    """One message, and when the recorder received it."""

    topic: Topic
    time_ns: int
    data: bytes


class CutOff(Exception):
    """The file ends early. The messages so far are sound."""


def storage_files(folder: Path) -> list[Path]:
    """The files of a ROS 2 bag's folder: those that its metadata lists, if it has that yet.

    Others may be stale, or the unpacked copies that playing a bag leaves behind.
    """
    with reading(str(folder), "a ROS 2 bag", "reindex it"):
        found = {path for path in folder.iterdir() if _STORAGE.fullmatch(path.name)}
        files = sorted(path for path in found if path.with_suffix("") not in found)
        about = folder / "metadata.yaml"
        if about.is_file() and (size := about.stat().st_size):
            if size > MAX_METADATA_BYTES:
                raise InputError(f"{about} is past the limit of 1 MiB; name the bag's own file")
            yaml = library("ruamel.yaml", f"the ROS bag {folder}").YAML(typ="safe")
            names = yaml.load(about)["rosbag2_bagfile_information"]["relative_file_paths"]
            files = [folder / Path(name).name for name in dict.fromkeys(names)]
    if lost := [path.name for path in files if not path.is_file()]:
        raise InputError(f"{about} lists {lost[0]}, which is missing; copy it, or reindex the bag")
    if not files:
        raise InputError(f"{folder} is a directory, and no ROS 2 bag; name the logs in it")
    return files


def messages(path: Path, name: str) -> Iterator[Message]:
    """Every message of one file, by the format that its first bytes show."""
    with path.open("rb") as file:
        head = file.read(len(SQLITE_MARK))
    if head.startswith(ZSTD_MARK):
        return _from_packed(path, name)
    if head.startswith(MCAP_MARK):
        return _from_mcap(path, name)
    return _from_ros1(path, name) if head.startswith(ROS1_MARK) else _from_sqlite(path, name)


def _from_ros1(path: Path, name: str) -> Iterator[Message]:
    with library("rosbags.rosbag1", name).Reader(path) as bag:
        for place, chunk in bag.chunks.items():
            if chunk.decompressor.__module__ != type(bag).__module__:  # Or it has none.
                bag.chunks[place] = chunk._replace(decompressor=partial(_unpacked, name))
        topics = {c.id: Topic(c.topic, c.msgtype, "ros1", c.msgdef.data) for c in bag.connections}
        for connection, time_ns, data in bag.messages():
            yield Message(topics[connection.id], time_ns, data)


def _from_sqlite(path: Path, name: str) -> Iterator[Message]:
    bag = library("rosbags.rosbag2.storage_sqlite3", name).Sqlite3Reader(path)
    bag.open()
    with closing(bag):
        topics = {
            c.id: Topic(
                c.topic,
                c.msgtype,
                c.ext.serialization_format,
                c.msgdef.data,
                c.msgdef.format.name == "IDL",
            )
            for c in bag.connections
        }
        for connection, time_ns, data in bag.messages(bag.connections):
            yield Message(topics[connection.id], time_ns, _plain(name, data))


def _from_mcap(path: Path, name: str) -> Iterator[Message]:
    """Front to back, so that a file needs no index, which a recorder writes only at its end."""
    from mcap import records
    from mcap.stream_reader import StreamReader, breakup_chunk

    schemas: dict[int, Any] = {}
    topics: dict[int, Topic] = {}
    with path.open("rb") as file:
        outer = StreamReader(file, emit_chunks=True, record_size_limit=MAX_CHUNK_BYTES).records
        while True:
            try:
                inner = [next(outer)]
            except StopIteration:
                return
            except Exception:
                if file.read(1):
                    raise
                raise CutOff from None
            if isinstance(chunk := inner[0], records.Chunk):
                if not file.peek(1):
                    raise CutOff
                data = _unpacked(name, chunk.data) if chunk.compression else chunk.data
                inner = breakup_chunk(replace(chunk, data=data, compression=""), validate_crc=True)
            for record in inner:
                if isinstance(record, records.Message):
                    yield Message(
                        topics[record.channel_id], record.log_time, _plain(name, record.data)
                    )
                elif isinstance(record, records.Schema):
                    schemas[record.id] = record
                elif isinstance(record, records.Channel) and record.id not in topics:
                    topics[record.id] = _mcap_topic(record, schemas.get(record.schema_id))


def _mcap_topic(channel: Any, schema: Any) -> Topic:
    if schema is None:
        return Topic(channel.topic, "", "")
    definition, idl = schema.data.decode(errors="replace"), schema.encoding.endswith("idl")
    return Topic(channel.topic, schema.name, channel.message_encoding, definition, idl)


def _from_packed(path: Path, name: str) -> Iterator[Message]:
    most = UNPACKED_FREELY + MAX_PACKING * path.stat().st_size
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "bag")
        with path.open("rb") as file, plain.open("wb") as copy:
            stream = _zstd(file)
            while part := stream.read(1 << 20):
                if copy.tell() > most or (not copy.tell() and part.startswith(ZSTD_MARK)):
                    raise InputError(
                        f"{name} unpacks past the limit of {MAX_PACKING} times its size"
                    )
                copy.write(part)
        yield from messages(plain, name)


def _plain(name: str, data: bytes) -> bytes:
    """A ROS 2 recorder may pack each message."""
    return _unpacked(name, data) if data[:4] == ZSTD_MARK else data


def _unpacked(name: str, data: bytes) -> bytes:
    """The libraries would unpack a chunk whole, whatever its size."""
    import lz4.frame

    packed = io.BytesIO(data)
    opener: Any = {ZSTD_MARK: _zstd, _LZ4_MARK: lz4.frame.open}.get(bytes(data[:4]), bz2.open)
    stream, parts, size = opener(packed), [], 0
    while part := stream.read(1 << 16):
        parts.append(part)
        if (size := size + len(part)) > MAX_CHUNK_BYTES:
            raise InputError(f"{name} has a chunk past the limit of {MAX_CHUNK_BYTES >> 20} MiB")
    return b"".join(parts)


def _zstd(file: Any) -> Any:
    import zstandard

    return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
