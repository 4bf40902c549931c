"""The helpers of `irlrig run` and `irlrig latency`. Each gets a job, and later a reason to stop."""

import gc
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from bridge.process.channel import Channel
from bridge.process.stopping import StopRequest

GRACE_S = 30.0  # To finish a recording.
GC_THRESHOLD = 200_000  # At the default, collections take a tenth of the time that imports do.
# The first kernel to load makes numba set itself up, which takes half as long as importing it.
_SHARED = (
    "scipy.linalg",
    "rt_core.servo.probing",
    "irlrig.launch.controller_process",
    "irlrig.launch.plant_process",
)


def load_for_forking() -> bool:
    """Import what the children share; False if this process cannot safely be copied.

    That takes Linux and a single thread. With NumPy already loaded, BLAS may have started others.
    """
    if sys.platform != "linux" or "numpy" in sys.modules:
        return False
    gc.set_threshold(GC_THRESHOLD)
    for name in _SHARED:
        import_module(name)
    gc.freeze()  # Or a collection in a child would copy every page.
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


class _Orders:
    """Follows the launcher from a thread, so that a child can be stopped while it compiles."""

    def __init__(self, channel: Channel) -> None:
        gc.set_threshold(GC_THRESHOLD)
        self.jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.stop, self.needs_grace = StopRequest(), threading.Event()
        threading.Thread(target=self._follow, args=[iter(channel)], daemon=True).start()

    def _follow(self, messages: Iterator[Any]) -> None:
        if (job := next(messages, None)) is not None:
            self.jobs.put(job)
            self.stop.reason = next(messages, "the launcher died")
        if self.needs_grace.is_set():
            time.sleep(GRACE_S)
        os._exit(1)


def be_plant(channel: Channel) -> str:
    """Load the simulator while the launcher checks the scenario, and then do a `PlantJob`."""
    orders = _Orders(channel)
    from irlrig.launch.plant_process import load_simulator, serve

    simulator, job = load_simulator(), orders.jobs.get()
    with orders.stop.on_signals():
        return serve(lambda: simulator(job.document), job, orders.stop, lambda text: None).cause


def be_controller(channel: Channel) -> dict[str, Any]:
    """Likewise, for a `ControllerJob`."""
    orders = _Orders(channel)
    from irlrig.launch.controller_process import control, load_controller

    load_controller()
    job = orders.jobs.get()
    with orders.stop.on_signals():
        return control(job, orders.stop, on_ready=orders.needs_grace.set)


def do_task(channel: Channel) -> Any:
    """The job is any function of a `StopRequest`."""
    orders = _Orders(channel)
    task = orders.jobs.get()
    orders.needs_grace.set()
    with orders.stop.on_signals():
        return task(orders.stop)
