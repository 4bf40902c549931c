"""Asking a loop to stop between two ticks, from a signal or another thread."""

import contextlib
import ctypes
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator

GRACE_S = 0.5  # After a signal, a rig's call that lasts this long is broken off.
FLUSH_S = 0.05  # For the last messages to leave, before the process stands still.
_SUSPENDING = ("SIGTSTP", "SIGTTIN", "SIGTTOU")
_HARMLESS = ("SIGCHLD", "SIGCONT", "SIGURG", "SIGWINCH", "SIGINFO")
# No code of the process can run after these: a handler would return to the faulty instruction.
_FATAL = ("SIGKILL", "SIGSTOP", "SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL")
# The address of a signal's handler, or 0. `signal.getsignal` sees only what Python installed.
_address = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_addresses: dict[int, int] = {}  # As they were when a handler of ours was last installed.


class Overdue(BaseException):
    """Raised in whatever keeps a plant's loop from hearing a signal."""


class StopRequest:
    """A loop ends in good order soon after `reason` is set."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self.suspending = False  # The loop is to make its rig safe, and then call `suspend`.
        self._alarm_set = False

    @property
    def pending(self) -> bool:
        """Whether the loop is wanted for either."""
        return self.reason is not None or self.suspending

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """Inside, Ctrl-C, SIGTERM and SIGHUP set `reason`. A second Ctrl-C interrupts at once."""
        with _handled(_usual_signals(), self._handle):
            yield

    @contextlib.contextmanager
    def on_every_signal(self) -> Iterator[None]:
        """Inside, all signals that would end or suspend the process become requests.

        Those that are ignored, or that a driver handles, are left alone. A loop that has not
        called `heard` within `GRACE_S` gets `Overdue`.
        """
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers = set(map(int, signal.valid_signals())) - _numbers((*_HARMLESS, *_FATAL))
        ours = [n for n in numbers if not _address(n) or signal.getsignal(n) == self._handle]
        with _handled(ours, self._handle_in_time):
            try:
                yield
            finally:
                self.heard()

    def heard(self) -> None:
        """The loop is making the rig safe, which may take as long as it needs."""
        if self._alarm_set:
            signal.setitimer(signal.ITIMER_REAL, 0)
            self._alarm_set = False

    def suspend(self) -> None:
        """Stand still until the process is continued."""
        time.sleep(FLUSH_S)
        os.kill(os.getpid(), signal.SIGSTOP)
        self.heard()
        self.suspending = False

    def _handle(self, number: int, _frame: object) -> None:
        if number != signal.SIGINT:
            self.reason = self.reason or f"stopped by {_name(number)}"
        elif self.reason is None:
            self.reason = "stopped by the user"
        else:
            raise KeyboardInterrupt

    def _handle_in_time(self, number: int, frame: object) -> None:
        alarms = _numbers(["SIGALRM"])
        if self._alarm_set and number in alarms:
            self._alarm_set = False
            raise Overdue
        if not self.pending and any(_still_has(n, self._handle_in_time) for n in alarms):
            self._alarm_set = True
            signal.setitimer(signal.ITIMER_REAL, GRACE_S)
        if number in _numbers(_SUSPENDING):
            self.suspending = True
        else:
            self._handle(number, frame)


def _usual_signals() -> set[int]:
    hang_up = {n for n in _numbers(["SIGHUP"]) if signal.getsignal(n) != signal.SIG_IGN}  # nohup
    return {signal.SIGINT, signal.SIGTERM} | hang_up


def _numbers(names: Iterable[str]) -> set[int]:
    """Of those signals that this system has."""
    return {getattr(signal, name) for name in names if hasattr(signal, name)}


def _name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")


def _still_has(number: int, handler: Callable[[int, object], None]) -> bool:
    """Whether no driver has put its own in place of `handler`."""
    return signal.getsignal(number) == handler and _address(number) == _addresses.get(number)


@contextlib.contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers}
    _addresses.update({number: _address(number) for number in previous})
    try:
        yield
    finally:
        for number, old in previous.items():
            if _still_has(number, handler):
                signal.signal(number, old)
