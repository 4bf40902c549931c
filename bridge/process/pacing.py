"""The realtime clock's slots: absolute deadlines, with missed ones skipped."""


class Pacer:
    """Tick k is due at `start_s + k period_s`, on whichever monotonic clock the caller reads."""

    def __init__(self, period_s: float, start_s: float) -> None:
        self._period_s, self._start_s = period_s, start_s
        self._next = 0
        self.deadline_s = start_s  # When the next tick is due.

    def resume(self, due_s: float) -> None:
        """Make the next tick due at `due_s`, as if the clock had stood still."""
        self._start_s, self.deadline_s = due_s - self._next * self._period_s, due_s

    def claim(self, now_s: float) -> tuple[int, float]:
        """The tick whose slot holds `now_s`, and the seconds since the deadline that was awaited.

        Slots that have passed are never claimed, so no burst follows a stall.
        """
        tick = max(self._next, int((now_s - self._start_s) / self._period_s))
        self._next, lateness_s = tick + 1, now_s - self.deadline_s
        self.deadline_s = self._start_s + self._next * self._period_s
        return tick, max(0.0, lateness_s)
