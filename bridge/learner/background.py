"""A controller for a real-time loop of one's own."""

from typing import Any, Self

import numpy as np

from bridge.learner.dispatch import Dispatcher
from bridge.learner.host import LearnerJob
from bridge.learner.workers import Apart
from bridge.records.recording import start_state
from rt_core.controller import Controller
from rt_core.errors import InputError
from rt_core.result import Result
from rt_core.signals import Sample


class BackgroundController(Controller):
    """A `Controller` whose learner runs in a process of its own, inside a `with` block.

    No call in the block waits for learning. A finding is adopted when it arrives, so the tick of
    the hand-over varies from run to run. `preload` and `restore` come before the block.
    """

    _dispatcher: Dispatcher | None = None
    _open = False

    def __enter__(self) -> Self:
        self._not_started("a second `with` block")
        job = LearnerJob(self.rig, self.settings.document, self.method, start_state(self))
        self._dispatcher, self._open = Dispatcher(self, Apart(job)), True
        return self

    def __exit__(self, *_: object) -> None:
        dispatcher, self._open = self._running(), False
        dispatcher.close()

    @property
    def analysis_ticks(self) -> int:
        """As last heard from the learner."""
        return self._dispatcher.analysis_ticks if self._dispatcher else 0

    def learn(self, sample: Sample) -> None:
        """Queue `sample` for the learner, and adopt any finding that has come."""
        dispatcher, row = self._running(), self.servo.layout.row(sample)
        if self.advance(row):
            dispatcher.add(row.data)

    def reconnect(self) -> None:
        """Expect ticks to start anew."""
        self._running().reconnect()

    def progress(self) -> dict[str, Any]:
        """The figures of a live view, as last heard from the learner."""
        return super().progress() | (self._dispatcher.figures if self._dispatcher else {})

    def result(self) -> Result:
        """The verdict; `aborted` while there is none. A failure of the learner is a warning."""
        if self._dispatcher is None:
            return super().result()
        result = self.servo.result()
        result.warnings += self._dispatcher.problems()
        return result

    def conclude(self) -> Result:
        """Only before the block: after that, the data is in the learner's process."""
        self._not_started("conclude")
        return super().conclude()

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Only before the block, as `conclude`."""
        self._not_started("checkpoint")
        return super().checkpoint()

    def _running(self) -> Dispatcher:
        if self._dispatcher is None or not self._open:
            raise InputError("a BackgroundController learns only inside its `with` block")
        return self._dispatcher

    def _not_started(self, what: str) -> None:
        if self._dispatcher is not None:
            raise InputError(f"{what} needs the data, which went to the learner's process")
