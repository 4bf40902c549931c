"""Seeded faults on the link, from a scenario's `[faults]` table.

They are counted in ticks, not timed, so a lockstep run with faults is still deterministic.
"""

import random
from dataclasses import dataclass

from rt_core.signals import RigInfo
from rt_core.tables import Table

RATES = ("loss", "corrupt", "duplicate", "reorder", "delay")
FAULT_KEYS = (*RATES, "delay_time", "stall_at", "stall_time")
MAX_DELAY_TICKS = 500
MAX_STALL_S = 60.0


@dataclass(frozen=True)
class FaultSettings:
    """The chance of each fault per state and per command, and when the plant stalls."""

    seed: int
    rates: dict[str, float]
    delay_ticks: int
    stall_at_ticks: tuple[int, ...]
    stall_ticks: int

    @classmethod
    def read(cls, top: Table, rig: RigInfo) -> "FaultSettings | None":
        """From `[faults]`; None without that table."""
        if "faults" not in top:
            return None
        table = top.table("faults", FAULT_KEYS)
        rates = {key: table.number(key, 0.0, zero=True, high=1.0) for key in RATES}
        if sum(rates.values()) > 1 + 1e-9:
            raise table.error(max(RATES, key=rates.__getitem__), "brings the rates' sum above 1")
        times_s = table.matrix("stall_at").ravel().tolist() if "stall_at" in table else []
        if any(time_s < 0 for time_s in times_s):
            raise table.error("stall_at", "has a negative entry; give seconds from the start")
        for key, needs in (("delay_time", "delay"), ("stall_time", "stall_at")):
            if key in table and needs not in table:
                raise table.error(key, f"does nothing without faults.{needs}; add that")
        delay_s = table.number("delay_time", 3 * rig.period_s, high=MAX_DELAY_TICKS * rig.period_s)
        return cls(
            seed=top.integer("seed", 0),
            rates=rates,
            delay_ticks=rig.ticks(delay_s),
            stall_at_ticks=tuple(sorted(rig.ticks(time_s) for time_s in times_s)),
            stall_ticks=rig.ticks(table.number("stall_time", 0.05, high=MAX_STALL_S)),
        )


class FaultyLine:
    """One direction of the link. Each frame meets at most one fault."""

    def __init__(self, settings: FaultSettings, direction: str) -> None:
        self.injected = 0
        self._settings = settings
        self._random = random.Random(f"{settings.seed} {direction}")
        self._overtaken: list[bytes] = []
        self._delayed: list[bytes] = []
        self._blocked_until = -1.0

    def carry(self, tick: float, frame: bytes) -> list[bytes]:
        """Put the frame of `tick` on the line, and return those that come out now, in order."""
        fault = self._draw()
        self.injected += fault is not None
        if fault == "reorder":
            self._overtaken.append(frame)
        else:
            copies = {"loss": 0, "duplicate": 2}.get(fault or "", 1)
            self._delayed += [self._damage(frame) if fault == "corrupt" else frame] * copies
            self._delayed += self._overtaken
            self._overtaken = []
        if fault == "delay" and tick > self._blocked_until:
            self._blocked_until = tick + self._settings.delay_ticks
        del self._overtaken[:-MAX_DELAY_TICKS]
        if tick < self._blocked_until:
            return []
        out, self._delayed = self._delayed, []
        return out

    def _draw(self) -> str | None:
        chance = self._random.random()
        for fault, rate in self._settings.rates.items():
            chance -= rate
            if chance < 0:
                return fault
        return None

    def _damage(self, frame: bytes) -> bytes:
        cut = self._random.randrange(1, len(frame))
        return frame[:cut] if self._random.random() < 0.5 else b"\xc1" + frame[cut:]
