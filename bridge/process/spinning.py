"""Wait without sleeping, for as long as the core is the loop's own.

A core that sleeps comes back late, above all in a virtual machine. But beside a busy program a
task that spins loses whole time slices, whereas one that sleeps is woken ahead of it.
"""

import os
import threading
from time import perf_counter

HORIZON_S = 0.005  # A longer wait is not for a tick.
LOST_S = 0.001  # Neither the servo nor a socket's thread keeps the core for this long.
# So many such losses in quick succession show a rival. A stall of the whole machine does not.
LOSSES, SUCCESSION_S = 3, 0.01


class Spinner:
    """Spins until other programs take the core, and then sets `crowded`."""

    def __init__(self) -> None:
        self.active, self.crowded = True, threading.Event()
        self._back_s, self._losses = 0.0, 0

    def spin(self, now_s: float, deadline_s: float) -> bool:
        """Let whatever shares the core have its turn. False if the caller should sleep instead."""
        if not self.active or deadline_s - now_s > HORIZON_S:
            return False
        os.sched_yield()
        if (back_s := perf_counter()) - now_s > LOST_S:
            self._losses = 1 + self._losses * (now_s - self._back_s < SUCCESSION_S)
            self._back_s = back_s
            if self._losses >= LOSSES:
                self.active = False
                self.crowded.set()
        return True
