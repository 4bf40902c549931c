"""The servo's side of the learner and the recording: samples go out, and findings come back."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from bridge.learner.host import Reply
from bridge.learner.workers import Apart, InPlace
from bridge.records.recording import Recorder
from rt_core.controller import Controller

BATCH_S, MAX_BATCH_BYTES = 0.01, 32 << 10  # Rows go out together, which spares system calls.
BEHIND_S = 0.1  # From this lag in plant time, the learner analyses less often.
FAR_BEHIND_S = 2.0  # From this lag, the user is told.
SILENCE_S = 30.0  # Once the duration is up, a learner that is silent for so long is given up.
CLOSE_PATIENCE_S = 5.0


class Dispatcher:
    """Stands in for `controller`'s own learner, and records each thing that changes its servo."""

    def __init__(
        self,
        controller: Controller,
        worker: Apart | InPlace,
        recorder: Recorder | None = None,
        say: Callable[[str], None] = lambda text: None,
        forwards: bool = False,
    ) -> None:
        self.servo, self.worker, self.recorder = controller.servo, worker, recorder
        self.forwards = forwards  # Whether the states' frames go to subscribers.
        self.figures = controller.learner.progress()
        self.warnings: list[str] = []
        self.dropped = 0  # Samples that the learner had no room for.
        self.rejected = 0  # Frames that broke the protocol, for telemetry.
        self.analysis_ticks = 0
        self._rig, self._say = controller.rig, say
        self._logged_s = controller.learner.intake.logged_s
        self._row_bytes = 8 * self.servo.layout.width
        most = min(self._rig.ticks(BATCH_S), MAX_BATCH_BYTES // self._row_bytes)
        self._batch = 1 if worker.waits else most
        self._rows, self._frames = bytearray(), list[bytes | None]()
        self._quiet_bytes = 0  # Until so many wait, a row needs nothing more.
        self._phase = self.servo.phase  # Of those rows.
        self._taken_back = self.servo.taken_back
        self._unanswered = 0
        self._heard_s = perf_counter()
        self._lost: str | None = None
        self._problem: str | None = None  # With the checkpoint.
        self._closed = False

    def add(self, row: "memoryview[Any]", frame: bytes | None = None) -> None:
        """Take the row that the servo has just stepped on, and the frame that it came in."""
        servo = self.servo
        if servo.phase == self._phase and len(self._rows) < self._quiet_bytes:
            self._rows += row
            return
        if servo.phase != self._phase:
            self._send()
            self._phase = servo.phase
        self._rows += row
        if self.forwards:
            self._frames.append(frame)
        waiting, half = len(self._rows) // self._row_bytes, (self._batch + 1) // 2
        if not self.forwards:
            self._quiet_bytes = ((half if waiting < half else self._batch) - 1) * self._row_bytes
        if servo.taken_back is not self._taken_back:
            self._taken_back = servo.taken_back
            self._event("taken_back", reason=servo.taken_back, tick=servo.tick)
        if waiting >= self._batch:
            self._send()
        if waiting == half:  # On another tick, to spread the work.
            self._collect()

    def exchange(self) -> None:
        """Send the samples that wait, and adopt what the learner has found."""
        self._send()
        self._collect()

    def reconnect(self) -> None:
        """As `Controller.reconnect`."""
        self._event("reconnect")
        self.servo.reconnect()
        if self._lost is None:
            self.worker.send(("reconnect",))
        else:
            self._lose(self._lost)

    def abort(self, reason: str) -> None:
        """As `Controller.abort`."""
        self._event("abort", reason=reason)
        self.servo.abort(reason)

    def progress(self) -> dict[str, Any]:
        """The servo's share of `Controller.progress`; `figures` is the learner's."""
        time_s = self._logged_s + self.servo.ticks_run * self._rig.period_s
        return {"phase": self.servo.phase, "time_s": time_s}

    def problems(self) -> list[str]:
        """What has gone wrong with the learner or the disk. Control goes on regardless."""
        troubles = (self._problem, self.recorder and self.recorder.problem)
        return self.warnings + [text for text in troubles if text]

    def close(self) -> None:
        """Let the learner finish its queue and its checkpoint, take its last totals, and end it."""
        self._send()
        deadline_s = perf_counter() + CLOSE_PATIENCE_S
        try:
            if self._lost is None and not self._closed:
                self.worker.send(("close",))
            while self._lost is None and not self._closed:
                for reply in self.worker.receive(0.01):
                    self._take(reply, adopt=False)
                if not self._closed and perf_counter() > deadline_s:
                    self._lose("did not finish its queue")
        finally:
            self.worker.close()

    def _send(self) -> None:
        rows, frames, count = self._rows, self._frames, len(self._rows) // self._row_bytes
        self._rows, self._frames, self._quiet_bytes = bytearray(), [], 0
        if not rows:
            return
        lag_s, pace = (self._unanswered - self._batch) * self._rig.period_s, ""
        if self._lost is not None:
            pace = "skipped"
        elif self.worker.full:
            pace = "skipped"
            self.dropped += count
            self._warn("the learner's queue was full, so it missed samples")
        elif lag_s > BEHIND_S:
            pace = "behind"
            if lag_s > FAR_BEHIND_S:
                self._warn(f"the learner fell {FAR_BEHIND_S:g} s behind; the servo kept its law")
        if pace != "skipped":
            link = {"phase": self._phase, "rejected": self.rejected, "problems": self.problems()}
            self.worker.send(("samples", rows, frames, pace, self.progress() | link))
            self._unanswered += count
        if self.recorder:
            self.recorder.samples(rows, pace, self._phase, self.figures)

    def _collect(self) -> None:
        if self._lost is None:
            for reply in self.worker.receive():
                self._take(reply, adopt=True)
            if not self._unanswered:
                self._heard_s = perf_counter()
            elif self.servo.overdue and perf_counter() - self._heard_s > SILENCE_S:
                self._lose("stopped answering")

    def _take(self, reply: Reply, adopt: bool) -> None:
        if "lost" in reply:
            self._lose(reply["lost"])
            return
        self._heard_s, self._problem = perf_counter(), reply.get("problem")
        self._unanswered -= reply.get("samples", 0)
        if "standing" in reply:
            self.servo.standing, self._closed = reply["standing"], True
        elif "figures" in reply:
            self.figures, self.analysis_ticks = reply["figures"], reply["analysis_ticks"]
            if self.recorder:
                self.recorder.updates(reply["updates"])
            for report in reply["reports"] if adopt else ():
                self._event("finding", tick=self.servo.tick)
                self.servo.adopt(report)

    def _lose(self, how: str) -> None:
        self._lost, reason = how, f"the learner process {how}; the servo kept its last safe law"
        self._event("learner_lost", reason=reason)
        self.servo.lose_learner(reason)
        self._warn(reason)

    def _event(self, name: str, **fields: Any) -> None:
        self._send()
        if self.recorder:
            self.recorder.event(name, **fields)

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._say(text)
