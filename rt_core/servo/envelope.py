"""Watch the learner's measurements against `safety.envelope`."""

from collections.abc import Sequence
from typing import Any

from rt_core.arrays import Array
from rt_core.settings import SafetySettings

CONFIRMING_TICKS = 3  # One outlier must not stop a run.
# An oscillation leaves only briefly, but often. A tick outside adds one to a level, and a tick
# inside takes a little off.
TRIP_LEVEL, DRAIN = 6.0, 0.05


def breach(s: Any, x: Sequence[float] | Array, elapsed_ticks: int) -> int:
    """The index of the signal at fault, or -1. Ticks missed while outside count as such.

    `s` is an `Envelope`, or the servo's record, for which this is compiled.
    """
    for i in range(s.n):
        error, turn = abs(x[i] - s.reference[i]), s.turns[i]
        if (min(error % turn, -error % turn) if turn else error) > s.envelope[i]:
            ticks = elapsed_ticks if s.in_a_row else 1
            s.in_a_row += ticks
            s.level = min(s.level + ticks, TRIP_LEVEL)
            return i if s.in_a_row >= CONFIRMING_TICKS or s.level == TRIP_LEVEL else -1
    if s.level:
        s.in_a_row, s.level = 0, max(s.level - DRAIN, 0.0)
    return -1


class Envelope:
    """Trips when the state stays outside, or keeps going outside."""

    def __init__(self, safety: SafetySettings) -> None:
        self.reference, self.envelope = safety.reference.tolist(), safety.envelope.tolist()
        self.turns = safety.turns.tolist()
        self.n, self.in_a_row, self.level = len(self.envelope), 0, 0.0

    def breach(self, x: Sequence[float] | Array, elapsed_ticks: int = 1) -> int | None:
        """The index of the signal at fault, or None."""
        signal = breach(self, x, elapsed_ticks)
        return None if signal < 0 else signal
