"""The terminal view of a live run. It reads telemetry, and never runs in a loop's process."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from bridge.learner.telemetry import Subscriber
from bridge.process import cores
from bridge.process.channel import Channel
from bridge.process.helper import Helper, keep_in_background
from irlrig.display import frame
from irlrig.display.notices import say
from irlrig.display.summary import printable

LINE_PERIOD_S = 1.0
POLL_S = 0.05
CLOSE_PATIENCE_S = 5.0


def name_processes(plant_pid: int | None, controller_pid: int, endpoint: str) -> str:
    """The view's heading. A plant that was started apart has no known process id."""
    plant = "plant" if plant_pid is None else f"plant (process {plant_pid})"
    link = "Unix socket" if endpoint.startswith("unix") else "ZeroMQ"
    return f"{plant} <-- {link} --> controller (process {controller_pid})\nat {printable(endpoint)}"


class LiveView:
    """A table that redraws itself on a terminal, and a plain line a second elsewhere."""

    def __init__(self, endpoint: str, heading: str) -> None:
        self._subscriber, self._heading = Subscriber(endpoint, "progress"), heading
        self._distances: list[float] = []  # To the expert's gain, each time that it changed.
        self._redraws = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._live: Any = None
        self._problems: set[str] = set()
        self._phase, self._line_due_s = "", 0.0

    def refresh(self, timeout_s: float = POLL_S) -> None:
        """Show the progress that has come in, waiting at most `timeout_s` for some."""
        while (progress := self._subscriber.receive(timeout_s)) is not None:
            timeout_s = 0.0
            for problem in set(progress["problems"]) - self._problems:
                self._problems.add(problem)
                self.note(problem)
            with contextlib.suppress(OSError):
                (self._redraw if self._redraws else self._print_line)(progress)

    def note(self, text: str) -> None:
        """Print a notice that stays, above the table."""
        if self._live is None:
            say(text)
        else:
            self._live.console.out(f"irlrig: {printable(text)}", highlight=False)

    def close(self) -> None:
        """Stop redrawing. The last table stays, as a short run leaves no time to read it."""
        self._subscriber.close()
        if self._live is not None:
            with contextlib.suppress(OSError):
                self._live.stop()

    def _print_line(self, progress: dict[str, Any]) -> None:
        now_s, phase = time.monotonic(), progress["phase"]
        if self._heading and not self._phase:
            say(self._heading.replace("\n", " "))
        if now_s >= self._line_due_s or phase != self._phase:
            self._phase, self._line_due_s = phase, now_s + LINE_PERIOD_S
            say(f"{phase}: " + ", ".join(map(" ".join, frame.figures(progress))))

    def _redraw(self, progress: dict[str, Any]) -> None:
        from rich.console import Console
        from rich.live import Live

        distance = frame.distance(progress)
        if distance is not None and self._distances[-1:] != [distance]:
            self._distances.append(distance)
        if self._live is None:
            console = Console(stderr=True)
            self._live = Live(console=console, auto_refresh=False, redirect_stdout=False)
            self._live.start()
        ascii_only = self._live.console.options.ascii_only
        drawn = frame.draw(self._heading, progress, self._distances, ascii_only)
        self._live.update(drawn, refresh=True)


@contextlib.contextmanager
def view_in_own_process(
    endpoint: str, share_cpus: bool, heading: str
) -> Iterator[Callable[[str], None]]:
    """Draw the view from a process that ends with this one; yields the way to show a notice."""
    with contextlib.closing(Helper("view", _follow)) as viewer:
        viewer.send((endpoint, heading))
        if not share_cpus:
            cores.stand_aside(viewer.pid)
        try:
            yield viewer.send
        finally:
            viewer.send(None)
            viewer.ends_within(CLOSE_PATIENCE_S)


def _follow(channel: Channel) -> None:
    """The first message is the view's arguments. Notices follow, and None ends them."""
    keep_in_background()
    notes: list[Any] = []
    while not (notes or channel.closed):
        notes = channel.receive(None)
    if not notes:
        return
    with contextlib.closing(LiveView(*notes.pop(0))) as view:
        while True:
            for note in filter(None, notes):
                view.note(note)
            view.refresh()
            if None in notes or channel.closed:
                return
            notes = channel.receive(0.0)
