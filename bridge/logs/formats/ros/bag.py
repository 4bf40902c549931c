"""A bag's topics as signals, such as `/joint_states.position[0]`."""

from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path

import numpy as np

from bridge.logs.arrays import ArrayLog, Loaded, Variable
from bridge.logs.formats.records import Records
from bridge.logs.formats.ros.decoding import Flattener, decoder
from bridge.logs.formats.ros.storage import CutOff, Message, messages
from bridge.logs.limits import MAX_LOADED_BYTES, library, reading, too_large
from bridge.logs.source import fold
from rt_core.errors import InputError

MAX_MESSAGE_BYTES = 2**14  # Larger messages are images or clouds, and their topics are left out.
FREE_MESSAGES = 2**18  # Beyond these, a packed file has a byte or more for each.
_HELD_BYTES = 200  # What Python adds to each message kept.
_STAMPS = (".header.stamp", ".stamp")


class BagLog(ArrayLog):
    """A topic is decoded when it is named. `log_time` is when the recorder received a message."""

    def __init__(self, name: str, files: Sequence[Path]) -> None:
        self.name = name
        library("rosbags", f"the ROS bag {name}")
        self._messages: dict[str, list[Message]] = {}
        self._decoded: dict[str, dict[str, Loaded]] = {}
        self._topics: dict[str, str] = {}  # Of each signal decoded so far.
        self._held_bytes = 0
        fix = "if its recorder was cut off, reindex it"
        for path in files:
            with reading(name, "a ROS bag", fix):
                self._read(path)

    def names(self, wanted: str | None = None) -> list[str]:
        names: list[str] = []
        for topic in self._messages:
            if wanted is None:
                with self.passing_over():
                    self._decode(topic)
                names += self._decoded.get(topic, [topic])
            elif fold(topic).lstrip("/") == fold(wanted).lstrip("/").split(".")[0].split("[")[0]:
                names += self._decode(topic)
        return names

    def readings(self, name: str) -> list[list[str]]:
        topic = f"/{name}".split(".")[0].split("[")[0]
        return super().readings(f"/{name}" if topic in self._messages else name)

    def has(self, name: str) -> bool:
        return name in self._topics

    def variable(self, name: str) -> Variable:
        arrays = self._decode(self._topics.get(name, name))
        return self.sliced(name, arrays.get(name, Loaded(np.array(None))))

    def own_clocks(self, columns: Sequence[str]) -> list[str | None]:
        """The messages' stamps if all have one. They may be simulated, so the kinds never mix."""
        topics = [self._topics[column] for column in columns]
        stamps = [self._stamp(topic) for topic in topics]
        return stamps if all(stamps) else [f"{topic}.log_time" for topic in topics]

    def release(self) -> None:
        self._messages.clear()
        self._decoded.clear()

    def _stamp(self, topic: str) -> str | None:
        for name in (topic + field for field in _STAMPS):
            stamps = self._decoded[topic].get(name, Loaded(np.empty(0))).array
            if stamps.dtype.kind == "M" and (stamps[1:] > stamps[:-1]).mean() > 0.8:
                return name
        return None

    def _read(self, path: Path) -> None:
        large, most = set(), FREE_MESSAGES + path.stat().st_size
        try:
            for count, message in enumerate(messages(path, self.name)):
                if count > most:
                    raise InputError(f"{self.name} is past the limit of one message for each byte")
                if len(message.data) > MAX_MESSAGE_BYTES:
                    large.add(message.topic.name)
                if message.topic.name not in large:
                    self._messages.setdefault(message.topic.name, []).append(message)
                    self._held_bytes += len(message.data) + _HELD_BYTES
                if self._held_bytes > MAX_LOADED_BYTES:
                    raise too_large(self.name, "the bag, without its images,")
        except CutOff:
            self.damage = "was cut off, and is read as far as it goes"
        for topic in large:
            self._messages.pop(topic, None)

    def _decode(self, topic: str) -> dict[str, Loaded]:
        if topic not in self._decoded:
            received = sorted(self._messages[topic], key=attrgetter("time_ns"))
            records, flattener = Records(f"{self.name}: {topic!r}", len(received)), Flattener()
            with reading(f"{self.name}: {topic!r}", "of the type that it states"):
                decoders = {kind: decoder(kind, self.name) for kind in {m.topic for m in received}}
                for message in received:
                    records.add(flattener.flat(decoders[message.topic](message.data)))
                columns = {".log_time": np.array([m.time_ns for m in received], "M8[ns]")}
                for field, values in records.columns().items():
                    columns[field] = _dates(values) if values.dtype.kind == "O" else values
            self._decoded[topic] = {topic + field: Loaded(columns[field]) for field in columns}
            self._topics |= dict.fromkeys(self._decoded[topic], topic)
        return self._decoded[topic]


def _dates(stamps: np.ndarray) -> np.ndarray:
    return np.array([stamp[0] if type(stamp) is tuple else "NaT" for stamp in stamps], "M8[ns]")
