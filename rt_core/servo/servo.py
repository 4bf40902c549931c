"""The fast half of a controller: it answers each tick, and takes over what the learner finds.

learning -> handover -> imitating -> fallback -> ended
    |                                   |
    +-> ended (no gain to deploy)       +-> unsafe (also from each phase before)
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import fill
from rt_core.law import Law
from rt_core.result import Result
from rt_core.rows import Layout
from rt_core.sensing.angles import whole_turns
from rt_core.servo.alarms import Alarm, read_alarm
from rt_core.servo.envelope import Envelope
from rt_core.servo.policy import NEVER, Policy
from rt_core.servo.state import STATE
from rt_core.servo.tick import CHECK, EVENT, LOOK, step
from rt_core.servo.watch_model import WatchModel
from rt_core.settings import Settings
from rt_core.signals import RigInfo


class Report(NamedTuple):
    """A finding, as the learner gives it to the servo."""

    result: Result
    law: Law | None  # To be deployed.
    last: bool  # Learning is over, and `result` is the verdict.
    reconnections: int  # Before the samples that it rests on.
    watch: WatchModel | None = None  # Goes with `law`.


class Servo:
    """Drives the learner's plant, watches it, and knows the phase of the run."""

    def __init__(self, rig: RigInfo, settings: Settings, standing: Result) -> None:
        self.standing = standing  # The newest that is known of the learner's work.
        self.layout, self.state = Layout(rig), np.zeros(1, STATE)
        fill(self.state, m=rig.m, period_s=rig.period_s, command_at=self.layout.command.start)
        fill(self.state, **vars(Envelope(settings.safety)), rejected_at=self.layout.rejected)
        self._unnamed_turns = (
            whole_turns(rig) * (settings.safety.turns == 0) * settings.safety.watch
        )
        self.state["lowest"], self.state["highest"] = np.inf, -np.inf
        self.state["finest_step"] = np.inf
        self._watch_with(None)
        self._ticks_run = self.state["ticks_run"]
        self._imitated_ticks = self.state["imitated_ticks"]
        self.taken_back: str | None = None  # Why the learned gain was, the first time.
        self.probing = True
        self.overdue = False  # The duration is up, and the learner has not given its verdict.
        self._rig, self._safety = rig, settings.safety
        sensing = settings.sensing
        K = np.zeros((rig.m, len(sensing.state))) if settings.K is None else settings.K
        self._own_law = sensing.law(K, settings.safety.trim + K @ sensing.rest)
        self.policy = Policy(self.state, settings, self._own_law)
        self._duration_ticks = rig.ticks(settings.duration_s)
        self._recovered_by: int | None = None  # In `ticks_run`, after a learned gain has failed.
        self._reconnections = 0
        self._verdict: Result | None = None
        self._stopped: str | None = None  # Why the run counts as aborted.
        self._in_charge: Array | None = None  # The learned gain that drives the learner.
        self._handover_s: float | None = None
        self._first_fault: dict[str, Any] = dict.fromkeys(("taken_back_seconds", "signal", "cause"))
        self._enter("learning", self._duration_ticks)
        # numba takes milliseconds to type the first call's arguments, which no tick can spare.
        step(self.state.copy(), self.layout.blank(1)[0], LOOK)

    @property
    def tick(self) -> int | None:
        """The plant's newest tick; None before the first, and after a reconnection."""
        return int(self.state["tick"][0]) if self.state["started"][0] else None

    @property
    def ticks_run(self) -> int:
        """The length of the run, over all its connections."""
        return int(self._ticks_run.item())

    @property
    def imitated_ticks(self) -> int:
        """For how long the learned gain has been fully in charge."""
        return int(self._imitated_ticks.item())

    def step(self, row: Array, mode: int = CHECK) -> int:
        """Answer a row of `layout` in place, and move past it; see `rt_core.servo.tick`."""
        outcome: int = step(self.state, row, mode)
        if outcome >= EVENT:
            self.react()
            return outcome - EVENT
        return outcome

    def react(self) -> None:
        """Act on what the newest tick had to report, if anything."""
        if self.state["alarm"][0] and not self.finished:
            self._sound(read_alarm(self.state, self._rig))
        if self.ticks_run >= self.state["phase_end"][0]:
            self._time_is_up()

    def adopt(self, report: Report) -> None:
        """Act on a finding, from the next tick on."""
        self.standing = report.result
        if self.phase != "learning" or report.reconnections != self._reconnections:
            return
        if report.law is not None:
            self._switch(report.law, self.probing and not report.last)
            self._watch_with(report.watch)
            self._in_charge = report.result.K
            if self._handover_s is None:
                self._handover_s = ((self.tick or 0) + 1) * self._rig.period_s
        if report.last:
            self._verdict = report.result
            if report.law is None:
                self._enter("ended")
            else:
                self._enter("handover", self.ticks_run + 1 + self.policy.fade_ticks)

    def lose_learner(self, reason: str) -> None:
        """No more findings will come. Stop probing, and keep the law that is in charge."""
        if self.phase != "learning":
            return
        self._stopped = reason
        self._switch(self.policy.law, False)
        if self._in_charge is None:
            self._enter("fallback", self._duration_ticks)
        else:
            self._enter("handover", self.ticks_run + 1 + self.policy.fade_ticks)

    def abort(self, reason: str) -> None:
        """Stop. A verdict stands; without one the status is `aborted`."""
        if self._verdict is None:
            self._stopped = self._stopped or reason
        if not self.finished:
            self._enter("ended")

    def reconnect(self) -> None:
        """Expect ticks to start anew. The rig may have changed, so `learner.K` takes over."""
        fill(self.state, started=False, answered=0, settled_tick=NEVER)
        self._reconnections += 1
        if self.finished or self.phase == "fallback":
            return
        self._in_charge = None
        self._watch_with(None)
        self._switch(self._own_law, self._stopped is None)
        if self._stopped is None:
            self._enter("learning", self.ticks_run + self._duration_ticks)
        else:
            self._enter("fallback", self._duration_ticks)

    def result(self) -> Result:
        """The verdict; `aborted`, with what was learned, while there is none."""
        result = self._verdict
        if result is None or self._stopped is not None:
            reason = self._stopped or "stopped before a verdict"
            result = replace(self.standing, status="aborted", reason=reason)
        K = self._in_charge
        deployed = K is not None and result.K is not None and np.array_equal(K, result.K)
        counts = zip(self._rig.state_names, self.state["rejections"][0].tolist(), strict=False)
        watch = {"on": self._watching, "rejected": {name: count for name, count in counts if count}}
        return replace(
            result,
            watch=watch | self._first_fault,
            deployed=deployed,
            handover_seconds=self._handover_s,
            warnings=list(result.warnings),
            extras={},
            law=result.law if deployed or result.status != "aborted" else None,
        )

    def _watch_with(self, model: WatchModel | None) -> None:
        """From the next tick on. Without a model, only a jump of a whole turn is caught."""
        state, self._watching = self.state, model is not None
        state["reach"] = np.inf
        fill(state, **{"order": 0} if model is None else model._asdict(), observing=False)
        rates = np.isin(range(len(self._unnamed_turns)), [] if model is None else model.rate_at)
        fill(state, whole_turn=self._unnamed_turns * ~rates)  # A knock may give a speed any jump.

    def _switch(self, law: Law, probing: bool, smooth: bool = True) -> None:
        self.probing = probing
        self.policy.switch(law, probing, smooth)

    def _enter(self, phase: str, end: float = math.inf) -> None:
        self.phase, self.overdue = phase, False
        fill(self.state, phase_end=end, imitating=phase == "imitating")
        self.handed_over, self.finished = phase == "imitating", phase in ("ended", "unsafe")
        if self.finished:
            self._switch(self.policy.law, False, smooth=False)

    def _time_is_up(self) -> None:
        if self.phase == "learning":
            self._enter("learning")
            self.overdue = True
            self._switch(self.policy.law, False)
        else:
            self._enter("imitating" if self.phase == "handover" else "ended")

    def _sound(self, alarm: Alarm) -> None:
        """Go back to `learner.K` if that can help, and else to the safe state."""
        signal, law, learned = self._rig.state_names[alarm.signal], self._own_law, self._in_charge
        unused = not (law.K[:, alarm.signal].any() or (law.C @ law.G)[:, alarm.signal].any())
        may_help = alarm.cause == "envelope" or (alarm.cause == "sensor" and unused)
        if learned is not None and may_help:
            self._fall_back(f"{alarm.text} under the learned gain; learner.K took over again")
            if alarm.cause == "sensor":  # From now on, only an input at its limit is suspect.
                self.state["rate_at"], self.state["borne"], self.state["still"] = -1, np.inf, 0
                self.state["last_step"][0, alarm.signal] = 0.0
        elif alarm.cause != "envelope":
            self._go_safe(f"{alarm.text}, so the plant was sent to its safe state")
        elif self._recovered_by is None:
            self._go_safe(
                f"{alarm.text} under learner.K, so the plant was sent to its safe state; probe "
                "more gently, or widen the envelope"
            )
        elif self.ticks_run >= self._recovered_by:
            self._go_safe(
                f"learner.K did not bring {signal} back into safety.envelope after the learned "
                "gain was taken back, so the plant was sent to its safe state"
            )
        if self._first_fault["cause"] is None:
            time_s = None if learned is None else (self.tick or 0) * self._rig.period_s
            self._first_fault.update(taken_back_seconds=time_s, signal=signal, cause=alarm.cause)
            self.taken_back = None if learned is None else self._stopped

    def _fall_back(self, reason: str) -> None:
        recovery_ticks = self._rig.ticks(self._safety.recovery_s)
        self._in_charge, self._recovered_by = None, self.ticks_run + recovery_ticks
        self._stopped = reason
        self._switch(self._own_law, False, smooth=False)
        self._enter("fallback", max(self._recovered_by + recovery_ticks, self._duration_ticks))

    def _go_safe(self, reason: str) -> None:
        self._in_charge, self._stopped = None, reason
        self._enter("unsafe")
