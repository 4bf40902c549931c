"""The machine's cores: which a loop may have to itself, and moving it there. Linux only."""

import contextlib
import math
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

AT_START = frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ())
START_PATIENCE_S = 2.0
_claims: dict[int, socket.socket] = {}
_carriers: set[int] = set()


def claim() -> int | None:
    """A core that no other plant has, until this process ends. The first is left for learning."""
    for core in sorted(AT_START)[:0:-1]:
        if core not in _claims:
            # Only one process can bind an abstract name, and it leaves nothing behind.
            token = socket.socket(socket.AF_UNIX)
            try:
                token.bind(f"\0irlrig-core-{core}")
            except OSError:
                token.close()
                continue
            _claims[core] = token
        return core
    return None


@contextlib.contextmanager
def carriers() -> Iterator[None]:
    """ZeroMQ's threads that start inside carry a loop's messages, and are scheduled with it.

    Each sets its own priority as it starts, and aborts the process if ours came first. It takes
    its name after that, so the name is waited for.
    """
    before = _threads()
    yield
    new, deadline_s = _threads() - before, time.monotonic() + START_PATIENCE_S
    while not all(map(_is_zeromq, new & _threads())) and time.monotonic() < deadline_s:
        time.sleep(0.001)
    _carriers.update(filter(_is_zeromq, new))


def carrier_threads() -> list[int]:
    """The ids of the `carriers` that still run."""
    return [thread for thread in list(_carriers) if os.path.exists(f"/proc/self/task/{thread}")]


def pin(core: int) -> None:
    """Move this thread and the `carriers` to `core`. A driver's threads stay where they are."""
    os.sched_setaffinity(0, {core})
    for thread in carrier_threads():
        with contextlib.suppress(OSError):
            os.sched_setaffinity(thread, {core})


def stand_aside(pid: int = 0) -> None:
    """Keep a process that only watches a run on the first core, which no plant claims."""
    if AT_START:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(pid, {min(AT_START)})


def idle_s(core: int) -> float:
    """For how long `core` has had nothing to do, since the machine started."""
    with contextlib.suppress(OSError, IndexError):
        times = Path("/proc/stat").read_text().split(f"\ncpu{core} ")[1].split(maxsplit=5)
        return (int(times[3]) + int(times[4])) / os.sysconf("SC_CLK_TCK")
    return 0.0


def quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time the control groups allow this process."""
    least, mount = math.inf, root / "sys/fs/cgroup"
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                least = min(least, _quota_of(mount / controllers / folder))
    return least


def _threads() -> set[int]:
    return {int(task.name) for task in Path("/proc/self/task").glob("*")}


def _is_zeromq(thread: int) -> bool:
    with contextlib.suppress(OSError):
        return Path(f"/proc/self/task/{thread}/comm").read_text().startswith("ZMQ")
    return False


def _quota_of(folder: Path) -> float:
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):  # Versions 2 and 1.
        with contextlib.suppress(OSError, ValueError):
            allowed, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if allowed > 0:
                return allowed / period
    return math.inf
