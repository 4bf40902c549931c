"""Real-time priority that nobody asked for: only while a loop sleeps, and takes a modest share.

A thread of its own decides, so that it also reins in a driver that never returns.
"""

import contextlib
import os
import threading
from time import perf_counter, process_time
from typing import Any

from bridge.process import cores
from bridge.process.spinning import Spinner

PRIORITY = 10  # Above every ordinary program, and below the kernel's interrupt threads at 50.
REVIEW_S = 0.1  # After a start or a spin.
LATER_REVIEW_S = 0.4  # On a slow machine, each review can cost a tick.
# Of a core, by role. A plant also reads its rig, and takes about twice as much as its servo.
# Together they leave 15% of it, or more.
MOST_SHARE = {"plant": 0.55, "servo": 0.3}
FREE_SHARE = 0.1  # A core that idles for this share of the time has no busy program on it.


class Governor:
    """Inside, the calling thread and its carriers have the priority whenever that is harmless.

    It keeps `in_force` current. It also lets a `spinner` spin whenever its core is free.
    """

    def __init__(self, role: str, in_force: dict[str, Any], spinner: Spinner | None) -> None:
        self._most_share, self._in_force, self._spinner = MOST_SHARE[role], in_force, spinner
        self._wake = threading.Event() if spinner is None else spinner.crowded
        self._loop, self._running = threading.get_native_id(), True
        self._thread = threading.Thread(target=self._govern, daemon=True)

    def __enter__(self) -> None:
        if self._spinner is not None:
            self._spinner.active = False  # Until its core is seen to be free.
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._running = False
        self._wake.set()
        self._thread.join()
        self._prefer(False)

    def _govern(self) -> None:
        spinner, modest, wait_s = self._spinner, True, REVIEW_S
        self._in_force["priority_denied"] = not _schedule(0, PRIORITY + 1)
        while self._running:
            spinning = spinner is not None and spinner.active
            self._in_force.update(spin=spinning, fifo=self._prefer(modest and not spinning))
            start_s, used_s, idle_s = perf_counter(), process_time(), self._idle_s()
            if self._wake.wait(None if spinning else wait_s):
                self._wake.clear()
                wait_s = REVIEW_S
                continue
            window_s, wait_s = perf_counter() - start_s, LATER_REVIEW_S
            modest = process_time() - used_s < self._most_share * window_s
            if spinner and (self._idle_s() - idle_s > FREE_SHARE * window_s or not modest):
                self._prefer(False)
                spinner.active = True

    def _idle_s(self) -> float:
        return 0.0 if self._spinner is None else cores.idle_s(self._in_force["cpu"])

    def _prefer(self, wanted: bool) -> int | None:
        """The priority that the loop then has."""
        priority = PRIORITY if wanted and not self._in_force["priority_denied"] else None
        for thread in (self._loop, *cores.carrier_threads()):
            _schedule(thread, priority)
        return priority


def _schedule(thread: int, priority: int | None) -> bool:
    """No thread or process that it starts inherits the priority."""
    policy = os.SCHED_OTHER if priority is None else os.SCHED_FIFO
    with contextlib.suppress(OSError):
        os.sched_setscheduler(
            thread, policy | os.SCHED_RESET_ON_FORK, os.sched_param(priority or 0)
        )
        return True
    return False
