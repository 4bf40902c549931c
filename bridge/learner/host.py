"""A learner with its checkpoint and telemetry, driven by the servo's messages.

The messages are `("samples", rows, frames, pace, progress)`, `("reconnect",)` and `("close",)`.
The rows are bytes, and the frames are those to be published. Each message gets a reply.
"""

from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from bridge.files.npz import Arrays
from bridge.learner.telemetry import Publisher
from bridge.link.states import timing_of
from bridge.records.checkpoint import Checkpointer
from bridge.records.recording import pack_update
from rt_core.arrays import plain
from rt_core.learner import Learner
from rt_core.rows import TICK, Layout
from rt_core.settings import Settings
from rt_core.signals import RigInfo

PROGRESS_PERIOD_S = 0.05

Reply = dict[str, Any]


@dataclass(frozen=True)
class LearnerJob:
    """All that a learner is told."""

    rig: RigInfo
    scenario: dict[str, Any]
    method: str
    start: Arrays | None  # What was preloaded or restored.
    checkpoint: Path | None = None
    addresses: tuple[str, ...] = ()  # For telemetry.
    publish_all: bool = False  # States and updates too, not only progress.
    records: bool = False  # Replies carry the updates.


class Host:
    """Raises InputError or LinkError if the checkpoint or the telemetry cannot be set up."""

    def __init__(self, job: LearnerJob) -> None:
        self._job, self._width = job, Layout(job.rig).width
        self._learner = Learner(job.rig, Settings.read(job.scenario, job.rig), job.method)
        if job.start is not None:
            self._learner.restore(job.start)
        self._publisher = Publisher(*job.addresses) if job.addresses else None
        self._checkpointer = job.checkpoint and Checkpointer(job.checkpoint, self._learner)
        self._phase, self._progress_due_s = "", 0.0

    def handle(self, kind: str, *fields: Any) -> Reply:
        """Act on one message."""
        reply: Reply = getattr(self, f"_{kind}")(*fields)
        if self._checkpointer:
            reply["problem"] = self._checkpointer.problem
        return reply

    def _samples(
        self, data: bytearray, frames: list[bytes], pace: str, progress: dict[str, Any]
    ) -> Reply:
        learner, job, publisher = self._learner, self._job, self._publisher
        rows, analysed = np.frombuffer(data).reshape(-1, self._width), learner.analysis_ticks
        learning = progress["phase"] == "learning"
        updates = learner.learn_rows(rows, pace == "behind") if learning else []
        if publisher and job.publish_all:
            for frame in frames:
                publisher.forward(b"state", frame)
            for update in updates:
                publisher.publish("update", plain(update))
        reply: Reply = {"samples": len(rows)}
        if learner.analysis_ticks > analysed:
            reply |= {"figures": learner.progress(), "analysis_ticks": learner.analysis_ticks}
            reply["reports"] = list(learner.reports)
            reply["updates"] = b"".join(map(pack_update, updates)) if job.records else b""
            learner.reports.clear()
        if self._checkpointer:
            self._checkpointer.maybe_save()
        phase, now_s = progress["phase"], perf_counter()
        if publisher and (phase != self._phase or now_s > self._progress_due_s):
            self._phase, self._progress_due_s = phase, now_s + PROGRESS_PERIOD_S
            last = rows[-1].tolist()
            link = {"tick": int(last[TICK]), "missed": timing_of(last).get("missed")}
            publisher.publish("progress", progress | learner.progress() | link)
        return reply

    def _reconnect(self) -> Reply:
        self._learner.reconnect()
        return {}

    def _close(self) -> Reply:
        if self._checkpointer:
            self._checkpointer.close()
        if self._publisher:
            self._publisher.close()
        return {"standing": self._learner.standing()}
