"""Read a recording from its start, as far as it is intact, in bounded memory."""

import heapq
import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from mcap import records
from mcap.stream_reader import StreamReader, breakup_chunk
from mcap.writer import MCAP0_MAGIC

from bridge.files.npz import Arrays, read_arrays
from bridge.link.states import whole_lateness_us
from bridge.records.mcap_layout import HEADER_NAME, RECORDING_FORMAT, START_NAME
from bridge.records.run_folder import RECORDING_NAME, RESULT_NAME, numbered_runs
from bridge.records.stored_result import parse_result, read_result
from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.methods import METHODS
from rt_core.result import Result, Update
from rt_core.settings import Settings
from rt_core.signals import Half, RigInfo, Sample

MAX_RECORD_BYTES = 256 << 20
MAX_EARLY_MESSAGES = 1_000_000  # Held back in a file that another tool has reordered.


@dataclass(slots=True)
class Tick:
    """A sample, with the timing figures of its tick."""

    sample: Sample
    timing: dict[str, float]
    pace: str = ""  # "behind" or "skipped", if the learner was so.
    rejected: int | None = None  # The learner's signal whose reading the servo did not believe.


@dataclass(frozen=True)
class Progress:
    """The controller's phase and figures. NaN is not known yet."""

    phase: str
    error_estimate: float
    excitation: float


@dataclass(frozen=True)
class Event:
    """`finding`, `reconnect`, `dropped`; or with a reason `abort`, `learner_lost`, `taken_back`."""

    name: str
    reason: str


Item = Tick | Update | Progress | Event
_Message = tuple[int, int, str, bytes]  # Its number, its time in nanoseconds, topic and payload.


class Recording:
    """A run folder or an .mcap file. Iterating gives (plant time in seconds, item) in order.

    `result`, `samples`, `dropped` and `cut` are known once an iteration has ended.
    """

    def __init__(self, place: Path) -> None:
        self.path = _locate(place)
        self.result: Result | None = None
        self.samples = self.dropped = 0
        self.cut: str | None = None  # Why the data ends early, if it does.
        self._result_note, self._before = "", (0, 0.0)  # The last tick, and the misses up to it.
        self.library = ""  # The release that wrote it.
        self._start: bytes | None = None
        header = self._read_head()
        self.format = int(header["format"])
        try:
            self.method: str = json.loads(header["method"])
            if self.method not in METHODS:
                raise ValueError(f"unknown method {self.method!r}")
            self.rig = RigInfo(**json.loads(header["rig"]))
            self.settings = Settings.read(json.loads(header["scenario"]), self.rig)
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"{self.path} has a damaged header ({error})") from None

    def start_state(self) -> Arrays | None:
        """The controller's checkpoint from before the first sample, unless it began empty."""
        try:
            return None if self._start is None else read_arrays(io.BytesIO(self._start))
        except ValueError as error:
            raise InputError(f"{self.path} has a damaged starting state ({error})") from None

    def saved_result(self) -> Result | None:
        """The run folder's result.json, if it has a sound one. `notes` names a damaged one."""
        path = self.path.with_name(RESULT_NAME)
        if self.path.name == RECORDING_NAME and path.is_file():
            try:
                return read_result(path, self.rig)
            except InputError as error:
                self._result_note = f"{error}. It was left out."
        return None

    def notes(self) -> list[str]:
        """What is missing from the recording, in sentences."""
        notes = [f"The recording {self.cut}."] if self.cut else []
        if self.dropped:
            notes.append(f"The recorder dropped {self.dropped} samples: the disk was too slow.")
        return [*notes, self._result_note] if self._result_note else notes

    def __iter__(self) -> Iterator[tuple[float, Item]]:
        self.result, self.samples, self.dropped, self.cut = None, 0, 0, None
        time_s, damaged = 0.0, False
        with self.path.open("rb") as file:
            try:
                for _, time_ns, topic, payload in _as_written(_messages(file)):
                    if topic in ("/sample", "/progress") and time_ns / 1e9 < time_s:
                        self.result = None
                        raise ValueError("the order is lost")
                    item = self._decode(topic, payload)
                    time_s = max(time_s, time_ns / 1e9)
                    if item is not None:
                        yield time_ns / 1e9, item
            except Exception:  # MCAP, zstd, JSON and NumPy each have their own for bad bytes.
                damaged = bool(file.read(1))
        if self.result is None:
            self.cut = (
                f"is damaged after {time_s:.6g} s, and was read up to there"
                if damaged
                else f"was cut short at {time_s:.6g} s, before the run's result"
            )

    def _read_head(self) -> dict[str, str]:
        header = None
        with self.path.open("rb") as file:
            if not MCAP0_MAGIC.startswith(file.read(len(MCAP0_MAGIC))):
                raise InputError(f"{self.path} is not an MCAP file; name a folder made by --out")
            file.seek(0)
            try:
                for record in _records(file):  # To the end, for MCAP allows these anywhere.
                    if isinstance(record, records.Header):
                        self.library = record.library
                    elif isinstance(record, records.Attachment) and record.name == START_NAME:
                        self._start = record.data
                    elif isinstance(record, records.Metadata) and record.name == HEADER_NAME:
                        header = record.metadata
            except Exception:  # As in __iter__, which reports damage after the header.
                if header is None:
                    raise InputError(
                        f"{self.path} is damaged or cut short before its first sample"
                    ) from None
        if header is None:
            raise InputError(f"{self.path} was not recorded by irlrig, or has lost its header")
        if header.get("format") not in ("1", "2", str(RECORDING_FORMAT)):
            raise InputError(
                f"{self.path} has recording format {header.get('format')!r}; upgrade irlrig"
            )
        return header

    def _decode(self, topic: str, payload: bytes) -> Item | None:
        if topic == "/sample":
            return self._tick(json.loads(payload))
        if topic == "/update":
            return self._update(json.loads(payload))
        if topic == "/progress":
            data = json.loads(payload)
            figures = (float(data.get(key, np.nan)) for key in ("error_estimate", "excitation"))
            return Progress(str(data["phase"]), *figures)
        if topic == "/event":
            data = json.loads(payload)
            self.dropped += int(data.get("count", 0))
            return Event(str(data["event"]), str(data.get("reason", "")))
        if topic == "/result":
            self.result = parse_result(payload.decode(), self.rig)
        return None

    def _tick(self, data: dict[str, Any]) -> Tick:
        tick, elapsed_s = data["tick"], data.get("elapsed_s")
        if type(tick) is not int or abs(tick) >= 2**63:
            raise ValueError("tick")
        sample = Sample(
            tick,
            self._half(data.get("expert")),
            self._half(data.get("learner")),
            bool(data.get("restart")),
            None if elapsed_s is None else float(elapsed_s),
        )
        timing = data.get("timing", {})
        figures = {key: float(timing[key]) for key in timing if timing[key] is not None}
        if self.format < 3 and figures.get("lateness_us"):  # It was only that within the slot.
            missed = figures.get("missed", 0.0)
            skipped = min(tick - self._before[0] - 1, missed - self._before[1]) * bool(self.samples)
            late_us, self._before = figures["lateness_us"], (tick, missed)
            figures["lateness_us"] = whole_lateness_us(late_us, skipped, self.rig.period_s)
        self.samples += 1
        rejected = range(self.rig.n).index(data["rejected"]) if "rejected" in data else None
        return Tick(sample, figures, str(data.get("pace", "")), rejected)

    def _half(self, data: dict[str, Any] | None) -> Half | None:
        if data is None:
            return None
        rig = self.rig
        return Half(
            _array(data["x"], rig.n),
            _array(data["u"], rig.m),
            _array(data["d"], rig.z) if "d" in data else None,
            _array(data["e"], rig.m) if "e" in data else None,
            bool(data.get("saturated")),
            _array(data["reference"], rig.n) if "reference" in data else None,
        )

    def _update(self, data: dict[str, Any]) -> Update:
        # The state may be derived from the rig's signals, or be that of a model of any order.
        m = self.rig.m
        n = len(data["K"]) // m
        return Update(
            tick=int(data["tick"]),
            index=int(data["index"]),
            K=_array(data["K"], m, n),
            L=_array(data["L"], -1, n) if "L" in data else None,
            P=_array(data["P"], n, n),
            Q=_array(data["Q"], n, n),
            R=_array(data["R"], m, m),
            **{
                key: None if data.get(key) is None else float(data[key])
                for key in ("error_estimate", "excitation")
            },
        )


def _array(values: list[float | None], *shape: int) -> Array:
    """Null becomes NaN. A wrong size raises, because compiled code would not check it."""
    return np.array(values, np.float64).reshape(shape)


def _records(file: BinaryIO) -> Iterator[records.McapRecord]:
    return StreamReader(file, emit_chunks=True, record_size_limit=MAX_RECORD_BYTES).records


def _messages(file: BinaryIO) -> Iterator[_Message]:
    topics: dict[int, str] = {}
    for outer in _records(file):
        if isinstance(outer, records.Chunk) and outer.uncompressed_size > MAX_RECORD_BYTES:
            raise ValueError("oversized chunk")
        for record in breakup_chunk(outer, True) if isinstance(outer, records.Chunk) else [outer]:
            if isinstance(record, records.Channel):
                topics[record.id] = record.topic
            elif isinstance(record, records.Message):
                yield record.sequence, record.log_time, topics[record.channel_id], record.data


def _as_written(messages: Iterator[_Message]) -> Iterator[_Message]:
    """The recorder numbers its messages from 1. One that comes early waits for those before it."""
    early, due = list[_Message](), 1
    for message in messages:
        heapq.heappush(early, message)
        while early and (early[0][0] <= due or len(early) > MAX_EARLY_MESSAGES):
            due = max(due, early[0][0] + 1)
            yield heapq.heappop(early)
    yield from sorted(early)


def _locate(place: Path) -> Path:
    if place.is_file():
        return place
    if not place.is_dir():
        raise InputError(f"{place} is not a folder or a file; name one that --out made")
    if (place / RECORDING_NAME).is_file():
        return place / RECORDING_NAME
    inner = [path for path in numbered_runs(place).values() if (path / RECORDING_NAME).is_file()]
    advice = f"its latest run is {inner[-1]}" if inner else "record one with irlrig run --out DIR"
    raise InputError(f"{place} holds no {RECORDING_NAME}; {advice}")
