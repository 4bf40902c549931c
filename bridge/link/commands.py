"""A command in its two forms, a row and a map. Both get the same checks."""

import struct
from collections.abc import Sequence
from math import hypot, isnan

import msgpack

from bridge.link.wire import VERSION, BadMessage, Message, Run, kind_in_run, read_flag, read_tick
from rt_core.rows import MAX_TICK
from rt_core.signals import MAX_MAGNITUDE

_ROW = "<4d{m}d"  # tick, run, probing, handed_over, and u
_FLAG, _MAX_TICK = (0.0, 1.0), float(MAX_TICK)

# A tuple, because making an object takes longer than all the checks: the tick; u, or None if the
# state had no learner; and `probing` and `handed_over`. A flag may be 0 or 1.
Command = tuple[float, list[float] | None, tuple[float, float]]


class CommandWriter:
    """Packs the commands of one run: as rows if that has a number, and otherwise as maps."""

    def __init__(self, m: int, run: Run) -> None:
        self._pack, self._numbers = msgpack.Packer().pack, struct.Struct(_ROW.format(m=m)).pack
        self._head, self._number = {"v": VERSION, "type": "command", "run": run.name}, run.number

    def pack(self, tick: float, u: Sequence[float], probing: bool, handed_over: bool) -> bytes:
        """The frame that answers the state of `tick`. If that had no learner, `u` is all NaN."""
        if self._number is not None:
            return self._pack(self._numbers(tick, self._number, probing, handed_over, *u))
        fields = {"tick": int(tick), "u": None if all(map(isnan, u)) else list(u)}
        return self._pack(self._head | fields | {"probing": probing, "handed_over": handed_over})


class CommandReader:
    """The inverse of a `CommandWriter`. Even in a run of rows, a command may come as a map."""

    def __init__(self, m: int, run: Run) -> None:
        self._m, self._name, self._unpack = m, run.name, struct.Struct(_ROW.format(m=m)).unpack
        self._number = run.number

    def read_row(self, data: bytes) -> Command:
        """From the bytes of a row."""
        try:
            tick, run, probing, handed_over, *u = self._unpack(data)
        except struct.error:
            raise BadMessage(f"a row is not {4 + self._m} numbers") from None
        if run != self._number:
            raise BadMessage("run is not the current run's number")
        if not (0.0 <= tick <= _MAX_TICK and tick.is_integer()):
            raise BadMessage("tick is not a whole number from 0 to 2^53")
        if probing not in _FLAG or handed_over not in _FLAG:
            raise BadMessage("a flag is neither 0 nor 1")
        if not hypot(*u) <= MAX_MAGNITUDE:
            return tick, None if all(map(isnan, u)) else self._vector(u), (probing, handed_over)
        return tick, u, (probing, handed_over)

    def read_map(self, message: Message) -> Command:
        """From a map of type `command`."""
        kind_in_run(message, self._name)
        u = None if message.get("u") is None else self._vector(message["u"])
        flags = read_flag(message, "probing"), read_flag(message, "handed_over")
        return read_tick(message), u, flags

    def _vector(self, u: object) -> list[float]:
        if type(u) is not list or len(u) != self._m:
            raise BadMessage(f"u is not an array of {self._m} numbers")
        for value in u:
            if not ((type(value) is float and abs(value) <= MAX_MAGNITUDE) or type(value) is int):
                raise BadMessage("u holds something other than a finite number up to 1e100")
        return list(map(float, u))
