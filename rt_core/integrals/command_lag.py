"""Find out how many ticks a command takes to become the applied input.

A device that applies each command at its next tick has a longer loop than the plant's dynamics
show. The stability check has to know.
"""

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel

MAX_LAG_TICKS = 8


@kernel("void(f8[:, ::1], f8[:, ::1], b1[::1], f8[:, ::1], i8[::1])")
def _vote(applied: Array, commands: Array, follows: Array, recent: Array, votes: Array) -> None:
    for k in range(len(applied)):
        best, least = -1, np.inf
        for lag in range(len(recent) if follows[k] else 0):
            miss = 0.0
            for i in range(recent.shape[1]):
                miss += (applied[k, i] - recent[lag, i]) ** 2
            if miss < least:
                best, least = lag, miss
        if best >= 0:
            votes[best] += 1
        for i in range(recent.shape[1]):
            for lag in range(len(recent) - 1, 0, -1):
                recent[lag, i] = recent[lag - 1, i] if follows[k] else np.nan
            recent[0, i] = commands[k, i]


class CommandLag:
    """Each tick votes for the recent command that is nearest the input applied."""

    def __init__(self, m: int) -> None:
        self._recent = np.full((MAX_LAG_TICKS + 1, m), np.nan)
        self._votes = np.zeros(MAX_LAG_TICKS + 1, dtype=np.int64)

    def add(self, applied: Array, commands: Array, follows: Array) -> None:
        """Take rows of the input over the last period, and of the command for the next."""
        _vote(applied, commands, follows, self._recent, self._votes)

    @property
    def ticks(self) -> int:
        """The median lag; 0 when a command acts in the period that it was computed for."""
        return int(np.searchsorted(self._votes.cumsum(), self._votes.sum() / 2))
