"""A servo and a learner in step with each other: a sample goes in, a command comes out."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.learner import Learner
from rt_core.result import Result, Update
from rt_core.rows import ANSWERED, HAS_LEARNER, RESTART, STALE, TICK
from rt_core.servo.servo import Servo
from rt_core.servo.tick import LOOK, TAKE
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo, Sample


class Controller:
    """Learns the expert's cost from samples, and drives the learner. It has no socket or clock.

    `scenario` is a scenario's tables, of which `[plant]`, `[expert]` and `[faults]` are not read.
    The same samples always give the same result.
    """

    def __init__(self, rig: RigInfo, scenario: Mapping[str, Any], method: str = "direct") -> None:
        self.rig = rig
        self.method = method
        self.settings = Settings.read(scenario, rig)
        self.learner = Learner(rig, self.settings, method)
        self.servo = Servo(rig, self.settings, self.learner.standing())
        self._u = self.settings.safety.trim.copy()
        self._asked, self._row = self.servo.layout.blank(2)

    @property
    def phase(self) -> str:
        """`learning`, `handover`, `imitating`, `fallback`, `ended` or `unsafe`."""
        return self.servo.phase

    @property
    def probing(self) -> bool:
        """Whether the expert should be probed."""
        return self.servo.probing

    @property
    def handed_over(self) -> bool:
        """Whether learning is over and the learned gain is fully in charge."""
        return self.servo.handed_over

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to do, so that the plant should go safe."""
        return self.servo.finished

    @property
    def analysis_ticks(self) -> int:
        """How many calls of `learn` did an analysis, or an iteration, as well as the integrals."""
        return self.learner.analysis_ticks

    def command(self, tick: int, x: Array, restart: bool = False) -> Array:
        """The learner's input for state `x`, or the last one again if that is not finite.

        It changes no state; the array is reused.
        """
        if self.settings.K is None:
            raise InputError("learner.K is missing; give a gain that stabilises the learner")
        row, layout = self._asked, self.servo.layout
        row[TICK], row[RESTART], row[HAS_LEARNER] = tick, bool(restart), True
        layout.put(row, layout.learner.x, x, "x")
        if self.servo.step(row, LOOK) == ANSWERED:
            self._u[:] = row[layout.command]
        return self._u

    def learn(self, sample: Sample) -> Update | None:
        """Accumulate a sample, and analyse if that is due; the update made, if any."""
        update = self.learn_ahead(sample)
        self.adopt()
        return update

    def adopt(self) -> None:
        """Give the servo the findings that wait."""
        while self.learner.reports:
            self.servo.adopt(self.learner.reports.popleft())

    def step(self, sample: Sample) -> Array | None:
        """`command`, then `learn`. Returns the learner's input, or None without a learner."""
        half = sample.learner
        u = None if half is None else self.command(sample.tick, half.x, sample.restart).copy()
        self.learn(sample)
        return u

    def preload(self, samples: Iterable[Sample | Block], probed: bool = True) -> None:
        """Take the expert's samples from a log, before any live one.

        Without `probed`, their e is known to depend on the state, and says nothing of the plant.
        """
        self.learner.intake.preload(samples, probed)

    def conclude(self) -> Result:
        """Analyse the data to the end now, unless there is a verdict already, and give it."""
        if self.phase == "learning":
            self.learner.conclude()
            self.servo.adopt(self.learner.reports.pop())
        return self.result()

    def abort(self, reason: str) -> None:
        """Stop. A verdict stands; without one the status is `aborted`, with what was learned."""
        self.servo.abort(reason)

    def reconnect(self) -> None:
        """Expect ticks to start anew. A learned gain waits for fresh samples to confirm it."""
        self.servo.reconnect()
        self.learner.reconnect()

    def checkpoint(self) -> dict[str, np.ndarray]:
        """A copy of the accumulated data."""
        return self.learner.checkpoint()

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Resume from a `checkpoint`, before the first tick. InputError if it does not fit."""
        self.learner.restore(arrays)

    def progress(self) -> dict[str, Any]:
        """The figures of a live view, as plain data."""
        time_s = self.learner.intake.logged_s + self.servo.ticks_run * self.rig.period_s
        return {"phase": self.phase, "time_s": time_s, **self.learner.progress()}

    def result(self) -> Result:
        """The verdict; `aborted` while there is none."""
        self.servo.standing = self.learner.standing()
        return self.servo.result()

    def learn_ahead(self, sample: Sample | Array, pace: str = "") -> Update | None:
        """As `learn`, but findings wait in `learner.reports`, as they do in a real-time run.

        `sample` may be a row. `pace` is "behind" or "skipped" where such a run's learner was so.
        """
        row = self.servo.layout.row(sample, self._row) if isinstance(sample, Sample) else sample
        if self.advance(row) and self.phase == "learning" and pace != "skipped":
            return next(iter(self.learner.learn_rows(row[None], pace == "behind")), None)
        return None

    def advance(self, row: Array) -> bool:
        """Move the servo past `row`, which gets its command. False if it is too late for that."""
        return not self.servo.finished and self.servo.step(row, TAKE) != STALE
