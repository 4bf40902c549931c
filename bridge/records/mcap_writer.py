"""The recorder's writing process: it turns the recorder's items into an MCAP file.

It ends when its channel closes, for whatever reason, and completes the file first.
"""

import io
import json
import math
import os
import time
import zipfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import numpy as np
from mcap.writer import Writer

from bridge.link.states import state_fields
from bridge.process.channel import Channel
from bridge.process.helper import keep_in_background
from bridge.records.mcap_layout import HEADER_NAME, RECORDING_FORMAT, SCHEMAS, START_NAME
from rt_core.rows import Layout
from rt_core.signals import RigInfo

FLUSH_PERIOD_S = 0.4
NAP_S = 0.01
MAX_TIME_NS = 2**63 - 1


class McapWriter:
    """Turns the recorder's items into MCAP records, stamped with plant time."""

    def __init__(self, file: BinaryIO) -> None:
        self.mcap = Writer(file)
        self.mcap.start(library=f"irlrig {version('irlrig')}")
        self._encode = json.JSONEncoder(
            separators=(",", ":"), allow_nan=False, check_circular=False
        ).encode
        self._channels: dict[str, int] = {}
        self._sequence = 0
        self._ticks = -1  # Since the first sample; it goes on rising across reconnects.
        self._last_tick: int | None = None

    def start(self, header: dict[str, Any], state: bytes) -> None:
        """What replay needs before the first sample."""
        self._rig = RigInfo(**header["rig"])
        self._layout = Layout(self._rig)
        fields = {key: self._encode(value) for key, value in header.items()}
        fields["started"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        # Before the header, so that a file which has its header has its starting state too.
        if state:
            self.mcap.add_attachment(0, 0, START_NAME, "application/zip", deflated(state))
        self.mcap.add_metadata(HEADER_NAME, {"format": str(RECORDING_FORMAT), **fields})
        for kind, schema in SCHEMAS.items():
            schema_id = self.mcap.register_schema(
                f"irlrig.{kind}", "jsonschema", json.dumps(schema).encode()
            )
            self._channels[kind] = self.mcap.register_channel(f"/{kind}", "json", schema_id)
        self.mcap.flush()

    def samples(self, rows: bytearray, pace: str) -> None:
        """Some ticks. What is absent or false is left out."""
        layout = self._layout
        for row in np.frombuffer(rows).reshape(-1, layout.width).tolist():
            message = state_fields(row, layout)
            tick = message["tick"]
            if self._last_tick is None or tick > self._last_tick:
                self._ticks += 1 if self._last_tick is None else tick - self._last_tick
                self._last_tick = tick
            if row[layout.has_reference] == 1:
                message["expert"]["reference"] = row[layout.reference]
            if not math.isnan(row[layout.elapsed_s]):
                message["elapsed_s"] = row[layout.elapsed_s]
            if not math.isnan(row[layout.compute_us]):
                message.setdefault("timing", {})["compute_us"] = round(row[layout.compute_us], 1)
            if row[layout.rejected]:
                message["rejected"] = int(row[layout.rejected]) - 1
            if pace:
                message["pace"] = pace
            self._add("sample", message)

    def updates(self, packed: bytes) -> None:
        """They may come late, and each is stamped with the time of its own tick."""
        for update in msgpack.Unpacker(io.BytesIO(packed), max_buffer_size=0):
            self._add("update", update, max(0, (self._last_tick or 0) - update["tick"]))

    def progress(self, *values: Any) -> None:
        """The servo's phase, and the learner's figures as last heard."""
        named = zip(SCHEMAS["progress"]["properties"], values, strict=True)
        self._add("progress", {key: value for key, value in named if value is not None})

    def event(self, event: dict[str, Any]) -> None:
        """Something that changed the servo, or a count of dropped samples."""
        if event["event"] == "reconnect":
            self._last_tick = None
        self._add("event", event)

    def result(self, result: dict[str, Any]) -> None:
        """The result, as in result.json."""
        self._add("result", result)

    def _add(self, kind: str, message: dict[str, Any], ticks_ago: int = 0) -> None:
        try:
            text = self._encode(message)
        except ValueError:
            text = self._encode(json.loads(json.dumps(message), parse_constant=lambda _: None))
        self._sequence = (self._sequence + 1) % 2**32
        ticks = max(0, self._ticks - ticks_ago)
        time_ns = min(round(ticks * (self._rig.period_s * 1e9)), MAX_TIME_NS)
        self.mcap.add_message(self._channels[kind], time_ns, text.encode(), time_ns, self._sequence)


def deflated(archive: bytes) -> bytes:
    """The same zip archive, compressed. MCAP compresses messages, but not attachments."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(stream, "w") as target:
        for item in source.infolist():
            target.writestr(item, source.read(item), zipfile.ZIP_DEFLATED, compresslevel=1)
    return stream.getvalue()


def write(channel: Channel) -> str | None:
    """Take a path, and then items until the last. Returns what went wrong with the disk."""
    keep_in_background()
    items = _arrivals(channel)
    try:
        with Path(next(filter(None, items), os.devnull)).open("wb") as file:
            writer, flushed_s = McapWriter(file), time.monotonic()
            for item in items:
                if item == ("close",):
                    break
                if item is not None:
                    getattr(writer, item[0])(*item[1:])
                if time.monotonic() - flushed_s > FLUSH_PERIOD_S:
                    writer.mcap.flush()
                    flushed_s = time.monotonic()
            writer.mcap.finish()
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return error.strerror
    return None


def _arrivals(channel: Channel) -> Iterator[Any]:
    """Each item, or None after a nap. Napping spares the loop the cost of waking this process."""
    while not channel.closed:
        if not (items := channel.receive()):
            time.sleep(NAP_S)
        yield from items or [None]
