"""The slow half of a controller: it accumulates samples, analyses them, and reports findings."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rt_core.analysis.driver import Finding, analyse
from rt_core.analysis.handover import UNDECIDED
from rt_core.analysis.results import Totals, build_result
from rt_core.arrays import Array, plain
from rt_core.causes.cause import Cause
from rt_core.causes.handover import NOT_DEPLOYED
from rt_core.cost.question import Question
from rt_core.errors import InputError
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import Estimates
from rt_core.intake import Intake
from rt_core.integrals.first_order import copy_arrays
from rt_core.methods.method import choose
from rt_core.result import Result, Update
from rt_core.rows import TICK
from rt_core.servo import watch_model
from rt_core.servo.servo import Report
from rt_core.settings import Settings
from rt_core.signals import RigInfo
from rt_core.verdict.verdict import Verdict

# An analysis is due when the data has grown by this share, within these gaps (in intervals).
GROWTH = 0.15
LEAST_GAP, LONGEST_GAP = 12, 250
STEP_S = 0.001  # The plant time of one of a method's steps, unless a tick is longer.


class Learner:
    """The data and the latest finding. The same calls always give the same reports."""

    def __init__(self, rig: RigInfo, settings: Settings, method: str) -> None:
        self.rig, self._settings, self._name = rig, settings, method
        self.method = choose(method, settings)
        self.data = Data(settings, self.method.integrals)
        self.intake = Intake(rig, settings, self.data)
        self.reports: deque[Report] = deque()  # For the servo to take.
        self.updates = self.analysis_ticks = 0
        self.ticks = 0  # Live plant time, gaps included.
        self.over = False  # The verdict has been given.
        self._finding = Finding(Estimates(settings), Verdict("aborted", Cause("")))
        self._analysis: Iterator[Finding] | None = None  # One that is under way.
        self._tick: int | None = None
        self._last_ticks = rig.ticks(settings.duration_s)
        self._due = self._analysed = self._reconnections = 0

    def learn_rows(self, rows: Array, behind: bool = False) -> list[Update]:
        """Take rows (count, width) whose ticks rise, and analyse wherever that is due.

        While the learner is `behind`, an analysis waits for twice the data of the last.
        """
        updates = []
        while len(rows) and not self.over:
            last = int(rows[0, TICK]) if self._tick is None else self._tick
            waits = behind and self._analysis is None
            due = min(max(self._due, 2 * self._analysed * waits), self._last_ticks)
            count = int(rows[:, TICK].searchsorted(last + due - self.ticks)) + 1
            taken, rows = rows[:count], rows[count:]
            self.intake.take(taken)
            self._tick = int(taken[-1, TICK])
            self.ticks = min(self.ticks + self._tick - last, self._last_ticks)
            self.data.out_of_time = self.ticks >= self._last_ticks
            if self.ticks >= due:
                if (finding := self._step()).update is not None:
                    updates.append(finding.as_update(self._tick, self.updates))
                if finding.done:
                    self._report()
        return updates

    @property
    def idle_ticks(self) -> int:
        """How many of the next ticks will only be accumulated."""
        return 0 if self.over else min(self._due, self._last_ticks) - self.ticks - 1

    def conclude(self) -> None:
        """Analyse all the data now, and report that as the verdict, with nothing to deploy."""
        self._analysis = None
        while not self._step().done:
            pass
        self.over = True
        self.reports.append(Report(self.standing(), None, True, self._reconnections))

    def reconnect(self) -> None:
        """Expect ticks to start anew. A gain must be confirmed again, which gets its own time."""
        self._reconnections += 1
        if self.over:
            self._last_ticks = self.ticks + self.rig.ticks(self._settings.duration_s)
        self._start_afresh()

    def standing(self, *warnings: Cause) -> Result:
        """The latest result, with the totals so far."""
        intake = self.intake
        intake.flush()
        expert, learner = self.data.expert.counts(), self.data.learner.counts()
        samples = {key: expert[key] + learner[key] for key in expert}
        samples["rejected"] = intake.rejected
        seconds = intake.logged_s + self.ticks * self.rig.period_s
        faults, logged = intake.faults.most_common(), intake.logged_s > 0
        limited = self.method.takes is not None
        totals = Totals(self.updates, seconds, samples, faults, logged, limited, warnings)
        return build_result(self._name, Question.of(self._settings), self._finding, totals)

    def progress(self) -> dict[str, Any]:
        """Its figures for a live view, as plain data, even in the middle of an iteration."""
        latest = vars(self.standing())
        keys = "updates", "tolerance", "excitation", "error_estimate", "expert_gain", *"KPLQ"
        return {key: plain(latest[key]) for key in keys}

    def checkpoint(self) -> dict[str, np.ndarray]:
        """A copy of what was accumulated."""
        self.intake.flush()
        totals = self.intake.logged_s, self.ticks, self.updates, self.intake.rejected
        arrays = {name: array.copy() for name, array in self.data.arrays().items()}
        return {"totals": np.array([*totals, self.data.expert.references]), **arrays}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Continue from a `checkpoint`."""
        self.intake.flush()
        totals = np.zeros(5)
        copy_arrays(saved, {"totals": totals})
        if totals.min() < 0 or totals.max() >= 2**53:
            raise InputError("the saved data is damaged: its totals are out of range")
        self.data.restore(saved, bool(totals[-1]))
        self.intake.logged_s = float(totals[0])
        self.ticks, self.updates, self.intake.rejected = (int(count) for count in totals[1:4])
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._tick, self.over = None, False
        self.intake.break_off()
        if self.data.learner.samples:
            self.intake.fresh = Data(self._settings, self.method.integrals)
            self._analysis = None  # It would gate its gain on the plant as it was.
        # However little of the duration is left, fresh samples get their chance.
        duration_ticks = self.rig.ticks(self._settings.duration_s)
        least_ticks = min(LONGEST_GAP * self._settings.interval_ticks, duration_ticks)
        self._last_ticks = max(self._last_ticks, self.ticks + least_ticks)
        self._due = min(self._due, self.ticks)

    def _step(self) -> Finding:
        """Start an analysis, or go on with the one under way."""
        self.intake.flush()
        if self._analysis is None:
            fresh = self.intake.fresh or (self.data if self.intake.logged_s else None)
            self._analysis, self._analysed = analyse(self.method, self.data, fresh), self.ticks
        self._finding = finding = next(self._analysis)
        self.analysis_ticks += 1
        self.updates += finding.update is not None
        self._due = self.ticks + self.rig.ticks(STEP_S)
        if finding.done:
            interval = self._settings.interval_ticks
            gap = min(max(GROWTH * self._analysed, LEAST_GAP * interval), LONGEST_GAP * interval)
            self._analysis, self._due = None, self._analysed + int(gap)
        return finding

    def _report(self) -> None:
        settings, finding = self._settings, self._finding
        handover = finding.handover if settings.K is not None else None
        refusal = handover and handover.refusal
        # With forgetting, no finding is the last.
        settled = finding.verdict.final and refusal not in UNDECIDED and settings.memory_s is None
        self.over = settled or self.data.out_of_time
        result = self.standing(*([NOT_DEPLOYED(cause=refusal)] if refusal and self.over else []))
        report = Report(result, None, self.over, self._reconnections)
        if handover and handover.plant and not refusal:
            watch = watch_model.design(handover.plant, settings)
            report = report._replace(law=handover.law, watch=watch)
        self.reports.append(report)
