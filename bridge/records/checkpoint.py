"""Save what a controller has accumulated, so that a restarted one goes on learning.

A checkpoint is a NumPy .npz file: the controller's arrays, and a JSON header with the format and
the rig.
"""

import dataclasses
import json
import os
import queue
import threading
import time
from pathlib import Path

import numpy as np

from bridge.files.npz import Arrays, read_arrays, write_arrays
from bridge.files.whole_file import whole_file
from rt_core.controller import Controller
from rt_core.errors import InputError
from rt_core.learner import Learner
from rt_core.signals import RigInfo

CHECKPOINT_FORMAT = 2  # The methods restore the arrays of format 1 too.
MIN_SAVE_PERIOD_S, MAX_SAVE_PERIOD_S = 1.0, 10.0
SAVED_BYTES_PER_S = 4 << 20  # Within those periods, larger checkpoints are saved less often.
STALL_LIMIT_S = 30.0
_HEADER = "irlrig_checkpoint"


class Checkpointer:
    """Keeps the file at `path` up to date. A thread writes, so a slow disk holds up no learning."""

    def __init__(self, path: Path, learner: Learner) -> None:
        self.path = Path(os.path.realpath(path))
        self.problem: str | None = None
        if not (self.path.parent.is_dir() and os.access(self.path.parent, os.W_OK)):
            raise InputError(f"cannot write the checkpoint {path}; name one in a writable folder")
        self._learner = learner
        self._due_s = time.monotonic() + MIN_SAVE_PERIOD_S
        self._saving = False
        self._saved_ticks: int | None = None
        self._queue: queue.SimpleQueue[Arrays | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._save_each, name="checkpoint", daemon=True)
        self._thread.start()

    def maybe_save(self) -> None:
        """Once a period, copy the learner's arrays if they have changed."""
        now_s, ticks = time.monotonic(), self._learner.ticks
        outdated = ticks != self._saved_ticks or self.problem
        if outdated and now_s >= self._due_s and not self._saving:
            arrays = self._learner.checkpoint()
            period_s = sum(array.nbytes for array in arrays.values()) / SAVED_BYTES_PER_S
            self._due_s = now_s + min(max(MIN_SAVE_PERIOD_S, period_s), MAX_SAVE_PERIOD_S)
            self._saved_ticks, self._saving = ticks, True
            self._queue.put(arrays)

    def close(self) -> None:
        """Save once more, and wait for it. Check `problem` afterwards."""
        self._queue.put(self._learner.checkpoint())
        self._queue.put(None)
        self._thread.join(STALL_LIMIT_S)
        if self._thread.is_alive():
            self.problem = f"the checkpoint {self.path} is out of date: the disk does not answer"

    def _save_each(self) -> None:
        while (arrays := self._queue.get()) is not None:
            try:
                write_checkpoint(self.path, self._learner.rig, arrays)
                self.problem = None
            except OSError as error:
                self.problem = f"the checkpoint {self.path} is out of date: {error.strerror}"
            del arrays  # So that the next copy reuses its pages.
            self._saving = False


def write_checkpoint(path: Path, rig: RigInfo, arrays: Arrays) -> None:
    """Replace `path` in one step. Raises OSError, and the earlier file then stands."""
    header = json.dumps({"format": CHECKPOINT_FORMAT, "rig": dataclasses.asdict(rig)})
    with whole_file(path, replace=True) as file:
        write_arrays(file, {_HEADER: np.frombuffer(header.encode(), np.uint8), **arrays})


def restore_checkpoint(path: Path, controller: Controller) -> None:
    """Load `path` into a new controller. Raises InputError for a damaged file or another rig."""
    advice = "name another checkpoint file, or remove this one to start afresh"
    try:
        if not path.is_file():
            raise ValueError("it is not a file")
        arrays = read_arrays(path)
        if _HEADER not in arrays:
            raise ValueError("it has no header")
        header = json.loads(arrays.pop(_HEADER).tobytes())
        newer = header["format"] > CHECKPOINT_FORMAT
        rig = None if newer else RigInfo(**header["rig"])
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(f"{path} is damaged or is no checkpoint ({error}); {advice}") from None
    if rig is None:
        raise InputError(f"{path} has checkpoint format {header['format']}; upgrade irlrig")
    for key, saved in dataclasses.asdict(rig).items():
        if saved != (live := getattr(controller.rig, key)):
            raise InputError(
                f"{path} is from a different rig: its {key} is {saved!r}, "
                f"and this rig's is {live!r}; {advice}"
            )
    try:
        controller.restore(arrays)
    except InputError as error:
        raise InputError(f"{path} does not fit this run: {error}; {advice}") from None
