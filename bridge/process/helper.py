"""The one way to start another process: it runs one function, with a `Channel` to its parent.

A helper has a process group of its own, so the terminal's signals reach only its parent. It stays
in the parent's session, within which alone Linux lets a plant yield its core to a servo.
`multiprocessing` is not used, because it would import the user's script a second time.
"""

import contextlib
import ctypes
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NoReturn

from bridge.process.channel import Channel
from rt_core.errors import IrlrigError, LinkError

KILL_PATIENCE_S = 3.0  # A process that waits for a stalled disk cannot be killed.
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL")}
_PR_SET_PDEATHSIG = 1


class Helper(Channel):
    """Runs `main(channel)`, a module's function that must end when its channel closes.

    What it returns, or the IrlrigError that it raises, is its last message. With `fork` it starts
    as a copy of this process, whose other threads must hold no lock that it needs. That spares it
    loading the libraries, and two copies that take turns on a core also run faster.
    """

    def __init__(self, name: str, main: Callable[[Channel], Any], fork: bool = False) -> None:
        self.name = name
        (inbox, sink), (source, outbox) = os.pipe(), os.pipe()
        start = _fork if fork and sys.platform == "linux" else _spawn
        self.pid = start(name, f"{main.__module__}:{main.__name__}", inbox, outbox)
        os.close(inbox)
        os.close(outbox)
        super().__init__(source, sink)
        self._last: list[Any] = []
        self._status: int | None = None  # Once it is reaped: 0, more, or minus the fatal signal.

    def receive(self, timeout_s: float | None = 0.0) -> list[Any]:
        """As `Channel.receive`, after a `flush`."""
        self.flush()
        messages = super().receive(timeout_s)
        self._last = messages[-1:] or self._last
        return messages

    def ends_within(self, seconds: float) -> bool:
        """Wait that long at most for it to exit. Its messages are dropped, all but the answer."""
        deadline_s = time.monotonic() + seconds
        while not self.closed:
            self.receive(max(0.0, deadline_s - time.monotonic()))
            if time.monotonic() >= deadline_s:
                break
        return self.closed

    def answer(self) -> Any:
        """What `main` returned or raised. Failing both, a LinkError that says why."""
        if not self.closed:
            return LinkError(f"the {self.name} process stopped responding")
        if (status := self._reap()) == 0 and self._last:
            return self._last[0]
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return LinkError(f"the {self.name} process died ({how})")

    def kill(self) -> None:
        """End it now, if it still runs."""
        if self._status is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def close(self) -> None:
        """Kill it, and release its pipes."""
        self.kill()
        if self.ends_within(KILL_PATIENCE_S):
            self._reap()
        super().close()

    def _reap(self) -> int:
        if self._status is None:
            self._status = 0
            with contextlib.suppress(ChildProcessError):  # Where SIGCHLD is ignored.
                self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self._status


def keep_in_background() -> None:
    """Make this helper one that never preempts a loop, and that ends only when its channel does.

    A service manager signals every process at once, and the loop still has its last words to send.
    """
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGTTOU):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":
        # A stopped process would never see its channel close.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _spawn(name: str, main: str, inbox: int, outbox: int) -> int:
    words = [sys.executable, "-P", "-m", __name__, name, main]
    pipes = [(os.POSIX_SPAWN_DUP2, inbox, 0), (os.POSIX_SPAWN_DUP2, outbox, 1)]
    environment = os.environ | _ONE_THREAD
    return os.posix_spawn(words[0], words, environment, file_actions=pipes, setpgroup=0)


def _fork(name: str, main: str, inbox: int, outbox: int) -> int:
    """Leave the copy what a spawned process would get: no handlers, and no private descriptors."""
    if pid := os.fork():
        return pid
    try:
        gc.freeze()  # The parent's objects must not close descriptors that are reused here.
        os.setpgid(0, 0)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)
        os.dup2(inbox, 0)
        os.dup2(outbox, 1)
        for descriptor in map(int, os.listdir("/proc/self/fd")):
            with contextlib.suppress(OSError):
                if descriptor > 2 and not os.get_inheritable(descriptor):
                    os.close(descriptor)
        _run(name, main)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _run(name: str, main: str) -> NoReturn:
    channel = Channel(os.dup(0), os.dup(1))
    os.dup2(2, 1)  # What a model prints must reach neither the channel nor the command's JSON.
    with contextlib.suppress(OSError):
        Path("/proc/self/comm").write_text(f"irl-{name}")
    try:
        answer = resolve_name(main)(channel)
    except IrlrigError as error:
        answer = error
    except KeyboardInterrupt:
        answer = LinkError(f"the {name} process was interrupted")
    channel.send(answer)
    channel.drain()
    os._exit(0)  # Unloading numba takes longer than a short run.


if __name__ == "__main__":
    _run(*sys.argv[1:])
