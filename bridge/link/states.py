"""A state in its two forms, a row and a map. Either end makes a row of it, and keeps to that.

Only a bad x of the learner refuses a state. Any other bad number in a map reads as NaN, so that
the learner sets that half aside and control goes on.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any

from msgpack import Packer, unpackb

from bridge.link.wire import VERSION, BadMessage, Message, Run, kind_in_run, read_tick
from rt_core.rows import LATENESS_US, MAX_TICK, MISSED, RESTART, ROUND_TRIP_US, RUN, TICK, Layout
from rt_core.signals import MAX_MAGNITUDE

TIMINGS = {"lateness_us": LATENESS_US, "round_trip_us": ROUND_TRIP_US, "missed": MISSED}


class StateWriter:
    """Packs the states of one run: as rows if that has a number, and otherwise as maps."""

    def __init__(self, layout: Layout, run: Run) -> None:
        self._layout, self._run = layout, run
        self._pack, self._numbers = Packer().pack, struct.Struct(f"<{layout.sent}d").pack

    def pack(self, row: list[float]) -> bytes:
        """The frame of a plant's part of a row."""
        if (number := self._run.number) is None:
            head = {"v": VERSION, "type": "state", "run": self._run.name}
            return self._pack(head | state_fields(row, self._layout))
        row[RUN] = number
        return self._pack(self._numbers(*row))


class StateReader:
    """Puts each state of one run into the same `row`. The servo checks its tick and its x."""

    def __init__(self, layout: Layout, run: Run) -> None:
        self.row = layout.blank(1)[0]
        self.values = self.row.data.cast("B").cast("d")  # Much quicker to index than the array.
        self._layout, self._run = layout, run
        self._sent, self._blank = self.values[: layout.sent].cast("B"), self.row.tolist()

    def read_row(self, frame: bytes | None) -> bool:
        """Take `frame` if it is a row of this run, with the right length."""
        try:
            self._sent[:] = unpackb(frame)
        except Exception:  # `wire.decode` will say what else it is.
            return False
        return self.values[RUN] == self._run.number

    def read_map(self, message: Message) -> None:
        """Take a map of type `state`."""
        kind_in_run(message, self._run.name)
        layout, row = self._layout, self._blank.copy()
        row[TICK], row[RESTART] = read_tick(message), message.get("restart") is True
        for name, at in (("learner", layout.learner), ("expert", layout.expert)):
            if (half := message.get(name)) is None:
                continue
            half = half if type(half) is dict else {}
            row[at.present], row[at.saturated] = True, half.get("saturated") is True
            for key, columns in (("x", at.x), ("u", at.u), ("d", at.d), ("e", at.e)):
                values, size = half.get(key), columns.stop - columns.start
                if type(values) is list and len(values) == size:
                    row[columns] = map(_number, values)
                elif (name, key) == ("learner", "x"):
                    raise BadMessage(f"the learner's x is not an array of {size} numbers")
                elif values is not None or key in "xu":
                    row[columns] = [math.nan] * size
        if type(timing := message.get("timing")) is dict:
            for key, column in TIMINGS.items():
                row[column] = _number(timing.get(key))
        self.row[:] = row

    def fault(self) -> BadMessage:
        """Why the servo has refused the row."""
        layout = self._layout
        for name, value in zip(layout.rig.state_names, self.values[layout.learner.x], strict=True):
            if self.values[layout.learner.present] == 1 and not abs(value) <= MAX_MAGNITUDE:
                return BadMessage(f"the learner's {name} is not a finite number up to 1e100")
        return BadMessage("tick is not a whole number from 0 to 2^53")


def state_fields(row: list[float], layout: Layout) -> dict[str, Any]:
    """A plant's part of a row under the protocol's keys. What is absent or false is left out."""
    fields: dict[str, Any] = {"tick": int(row[TICK])}
    for name, at in (("learner", layout.learner), ("expert", layout.expert)):
        if row[at.present] == 1:
            half = fields[name] = dict[str, Any](x=row[at.x], u=row[at.u])
            if d := row[at.d]:
                half["d"] = d
            if name == "expert" or any(row[at.e]):
                half["e"] = row[at.e]
            if row[at.saturated] == 1:
                half["saturated"] = True
    if row[RESTART] == 1:
        fields["restart"] = True
    if timing := timing_of(row):
        fields["timing"] = timing
    return fields


def timing_of(row: Sequence[float]) -> dict[str, float]:
    """The usable figures of a state's timing, all of which are optional."""
    timing = {key: row[column] for key, column in TIMINGS.items() if 0 <= row[column] <= MAX_TICK}
    if "missed" in timing:
        timing["missed"] = int(timing["missed"])
    return timing


def whole_lateness_us(lateness_us: float, skipped: float, period_s: float) -> float:
    """A plant may tell only how far into its slot a tick was. This adds the slots it skipped."""
    stall_us = 1e6 * skipped * period_s
    return lateness_us + stall_us if lateness_us < min(stall_us, 1e6 * period_s) else lateness_us


def _number(value: object) -> float:
    return value if type(value) is float or type(value) is int else math.nan
