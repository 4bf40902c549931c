"""What a loop's process asks of Python and the operating system, and what it was granted."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from bridge.process import cores
from bridge.process.memory import lock_memory
from bridge.process.priority import Governor
from bridge.process.spinning import Spinner

SPIN_PERIOD_S = 0.002  # Up to this period a plant spins.
NOTABLE_MISSED_PERCENT = 0.5
_PR_SET_TIMERSLACK = 29


@dataclass(frozen=True)
class RealtimeOptions:
    """The user's requests."""

    cpu: int | None = None
    fifo: int | None = None  # SCHED_FIFO priority
    lock_memory: bool = False
    share_cpus: bool = False  # Take neither a core nor priority, and never spin.


def tune_process(options: RealtimeOptions, warn: Callable[[str], None]) -> dict[str, Any]:
    """Make the requests, and return what is in force. A refused one only warns.

    Call it after importing NumPy and SciPy, and before opening a socket: ZeroMQ's I/O thread then
    inherits the priority, whereas asking ZeroMQ for it aborts if it is refused.
    """
    threadpool_limits(1)
    if sys.platform == "linux":  # By default a sleep may run 50 us over.
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    in_force: dict[str, Any] = {"gc": True, "blas_threads": 1, "cpu": None, "fifo": None}
    in_force |= {"lock_memory": False, "share_cpus": options.share_cpus, "spin": False}
    if sys.platform == "linux":  # It may have been started by chrt.
        in_force["fifo"] = os.sched_getparam(0).sched_priority or None
    if options.cpu is not None:
        with _request("--cpu", "choose a CPU that this process may use", warn):
            cores.pin(options.cpu)
            in_force["cpu"] = options.cpu
    if options.fifo is not None:
        with _request("--fifo", "it needs CAP_SYS_NICE or a higher `ulimit -r`", warn):
            _schedule_fifo(options.fifo)
            in_force["fifo"] = options.fifo
    if options.lock_memory:
        fix = "it needs CAP_IPC_LOCK or `ulimit -l unlimited`"
        with _request("--lock-memory", fix, warn):
            if not lock_memory():
                warn(f"--lock-memory holds only the memory in use now; for the rest {fix}.")
            in_force["lock_memory"] = True
    return in_force


def settle_plant(in_force: dict[str, Any], period_s: float, clock: str) -> Spinner | None:
    """Give a plant a core, and let it spin if its period is short, where the machine allows."""
    if in_force["share_cpus"] or clock == "lockstep" or min(len(cores.AT_START), cores.quota()) < 2:
        return None
    if in_force["cpu"] is None:
        _move(in_force, cores.claim())
    # The kernel throttles a SCHED_FIFO task that never sleeps.
    if in_force["cpu"] is not None and in_force["fifo"] is None:
        in_force["spin"] = clock == "realtime" and period_s <= SPIN_PERIOD_S
    return Spinner() if in_force["spin"] else None


def join_plant(in_force: dict[str, Any], core: int | None) -> None:
    """Move the servo to a local plant's `core`, so that no message waits for a core to wake."""
    if in_force["cpu"] is None and not in_force["share_cpus"] and core in cores.AT_START:
        _move(in_force, core)


def governed(
    role: str, in_force: dict[str, Any], clock: str, spinner: Spinner | None = None
) -> contextlib.AbstractContextManager[None]:
    """Run the "plant" or the "servo" inside. Unless the user has chosen, it gets a `Governor`."""
    chosen = in_force["share_cpus"] or in_force["fifo"] is not None
    if chosen or clock == "lockstep" or sys.platform != "linux":
        return contextlib.nullcontext()
    return Governor(role, in_force, spinner)


def priority_advice(missed_percent: float, *in_force: dict[str, Any] | None) -> list[str]:
    """A warning, if ticks were missed by processes that were denied real-time priority."""
    denied = any(each and each.get("priority_denied") for each in in_force)
    if missed_percent <= NOTABLE_MISSED_PERCENT or not denied:
        return []
    return [
        f"{missed_percent:.1f}% of ticks were missed, and real-time priority is not permitted; to "
        "grant it, run this in the shell that starts irlrig: sudo prlimit --rtprio=50 --pid $$"
    ]


@contextlib.contextmanager
def ordinary_scheduling(in_force: dict[str, Any]) -> Iterator[None]:
    """Inside, new threads and processes keep off the loop's core, and lack its priority."""
    with contextlib.ExitStack() as restore:
        if (core := in_force["cpu"]) is not None:
            os.sched_setaffinity(0, cores.AT_START - {core} or cores.AT_START)
            restore.callback(os.sched_setaffinity, 0, {core})
        if in_force["fifo"] is not None:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            restore.callback(_schedule_fifo, in_force["fifo"])
        yield


def describe_tuning(in_force: dict[str, Any]) -> str:
    """What is in force, in words."""
    cpu, fifo = in_force.get("cpu"), in_force.get("fifo")
    return ", ".join(
        (
            "any CPU" if cpu is None else f"CPU {cpu}",
            "spins between ticks" if in_force.get("spin") else "sleeps between ticks",
            "normal priority" if fifo is None else f"SCHED_FIFO {fifo}",
            "memory locked" if in_force.get("lock_memory") else "memory not locked",
        )
    )


@contextlib.contextmanager
def _request(flag: str, fix: str, warn: Callable[[str], None]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        warn(f"{flag} was refused ({error.strerror}): {fix}. Going on without it.")
    except (AttributeError, TypeError, ImportError):
        warn(f"{flag} is not available on this system. Going on without it.")


def _move(in_force: dict[str, Any], core: int | None) -> None:
    if core is not None:
        with contextlib.suppress(OSError):
            cores.pin(core)
            in_force["cpu"] = core


def _schedule_fifo(priority: int) -> None:
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
