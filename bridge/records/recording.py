"""Record a run without holding up its loop.

The servo only offers each item to a pipe. A process of its own, `mcap_writer`, encodes and writes,
so that a recording outlives the learner and a slow disk holds up neither.
"""

import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgpack

from bridge.files.npz import Arrays, write_arrays
from bridge.process.helper import Helper
from bridge.records.mcap_writer import write
from bridge.records.run_folder import RECORDING_NAME
from rt_core.arrays import plain
from rt_core.controller import Controller
from rt_core.errors import InputError
from rt_core.result import Update

MAX_BACKLOG_BYTES = 64 << 20
PROGRESS_PERIOD_S = 0.1
STALL_LIMIT_S = 10.0


class Recorder:
    """Writes `folder`/run.mcap. Make it after any preload or restore.

    With `lossless` (for a lockstep clock) a full backlog makes the loop wait. Otherwise samples
    are then dropped, and `problem` and the file both say so. No failure of the disk raises.
    """

    def __init__(self, folder: Path, controller: Controller, *, lossless: bool = False) -> None:
        self.path = folder / RECORDING_NAME
        self.problem: str | None = None
        self._servo, self._lossless = controller.servo, lossless
        # Where waiting is harmless, a shorter backlog makes `close` quicker.
        self._limit_bytes = MAX_BACKLOG_BYTES // 16 if lossless else MAX_BACKLOG_BYTES
        self._dropped = 0  # Since the file last said so.
        self._phase, self._until_progress = "", 0
        self._progress_ticks = controller.rig.ticks(PROGRESS_PERIOD_S)
        self._writer: Helper | None = None
        try:
            self.path.touch(exist_ok=False)
            self._writer = Helper("recorder", write)
            self._writer.send(self.path)
        except FileExistsError:
            raise InputError(f"another run is recording to {folder}; choose another") from None
        except OSError as error:
            self.problem = f"nothing is recorded in {self.path}: {error.strerror}"
        header = {
            "method": controller.method,
            "rig": dataclasses.asdict(controller.rig),
            "scenario": controller.settings.document,
        }
        stream = io.BytesIO()
        if (arrays := start_state(controller)) is not None:
            write_arrays(stream, arrays)
        self._send("start", plain(header), stream.getvalue())
        if self._writer is not None:
            self._writer.drain(0, STALL_LIMIT_S)

    def samples(self, rows: bytearray, pace: str, phase: str, figures: Mapping[str, Any]) -> None:
        """Rows that the servo has stepped on, as a `Dispatcher` gives them to the learner."""
        count = len(rows) // (8 * self._servo.layout.width)
        if self._is_full():
            self._dropped += count
            self.problem = f"the disk is too slow, so samples are missing from {self.path}"
            return
        self._mark_dropped()
        if self._until_progress <= 0 or phase != self._phase:
            self._progress(phase, figures)
        self._until_progress -= count
        self._send("samples", rows, pace)

    def updates(self, packed: bytes) -> None:
        """Any number of updates, each from `pack_update`."""
        if not self._is_full():
            self._send("updates", packed)

    def event(self, name: str, **fields: Any) -> None:
        """Something other than a sample that is about to change the servo."""
        self._send("event", {"event": name, **fields})

    def close(self, result: Mapping[str, Any]) -> None:
        """Store `result`, and wait until the file is complete. Check `problem` afterwards."""
        self._mark_dropped()
        self._progress(self._servo.phase, result)
        self._send("result", plain(result))
        self._stop_writer()

    def _stop_writer(self, patience_s: float = STALL_LIMIT_S) -> None:
        writer, self._writer = self._writer, None
        if writer is None:
            return
        writer.send(("close",))
        ended = writer.drain(0, patience_s) and writer.ends_within(patience_s)
        cause = writer.answer() if ended else "the disk stopped taking data"
        writer.close()
        if cause is not None:
            self.problem = f"the recording {self.path} stops early: {cause}"

    def _send(self, *item: Any) -> None:
        if self._writer is not None:
            self._writer.send(item)
            if self._writer.broken:
                self._stop_writer()

    def _is_full(self) -> bool:
        if self._writer is None or len(self._writer.backlog) <= self._limit_bytes:
            return False
        if not self._lossless:
            self._writer.flush()
        elif not self._writer.drain(self._limit_bytes, STALL_LIMIT_S):
            self._stop_writer(patience_s=0.1)
        return not self._lossless

    def _mark_dropped(self) -> None:
        if self._dropped:
            self.event("dropped", count=self._dropped)
            self._dropped = 0

    def _progress(self, phase: str, figures: Mapping[str, Any]) -> None:
        self._phase, self._until_progress = phase, self._progress_ticks
        self._send("progress", phase, figures.get("error_estimate"), figures.get("excitation"))


def pack_update(update: Update) -> bytes:
    """An update for `Recorder.updates`, with its matrices flattened row by row."""
    item = {key: value for key, value in vars(update).items() if value is not None}
    return bytes(msgpack.packb(item, default=lambda array: array.ravel().tolist()))


def start_state(controller: Controller) -> Arrays | None:
    """What was preloaded or restored, if anything was."""
    return controller.checkpoint() if any(controller.result().samples.values()) else None
