"""Feed a recording to a new controller: as it was, or with other settings."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bridge.records.mcap_layout import MATRICES, RECORDING_FORMAT
from bridge.records.recording_reader import Event, Progress, Recording, Tick
from rt_core.arrays import plain
from rt_core.controller import Controller
from rt_core.errors import InputError
from rt_core.result import Result, Update

CHOSEN_KEYS = ("format", "duration", "learner", "model")
MAX_UPDATES_AHEAD = 50_000  # More than the learner's queue holds samples.
# Releases round differently, and word their reasons differently. So an earlier one's run is held
# only to these fields, and to its matrices within this share of their size.
OUTCOMES = ("status", "deployed", "handover_seconds")
ROUNDING = 1e-6

OnTime = Callable[[float], None]


@dataclass
class Replay:
    """What a replay gave. `matches` is None where there is no stored result to compare with."""

    result: Result
    matches: bool | None = None
    differences: list[str] = field(default_factory=list)  # Fields of the result, or an update.
    updates_compared: int = 0
    relearned: bool = False


def as_recorded(recording: Recording, on_time: OnTime = lambda _: None) -> Replay:
    """`reproduce`, or else learn an earlier release's run anew and keep its account of the run."""
    if recording.format > 1:
        replay = reproduce(recording, on_time)
        if recording.format == RECORDING_FORMAT or replay.matches is not False:
            return replay
    replay = relearn(recording, recording.settings.document, recording.method, on_time)
    result = replay.result
    result.warnings.append(
        "an earlier release made this recording, so it was relearned by this one's method and not "
        "compared bit for bit; the hand-over and the plant's figures are those of the recorded run"
    )
    if (stored := recording.saved_result() or recording.result) is not None:
        result.handover_seconds, result.extras = stored.handover_seconds, dict(stored.extras)
        result.deployed = stored.deployed and result.status == stored.status
    return replay


def reproduce(recording: Recording, on_time: OnTime = lambda _: None) -> Replay:
    """Repeat the run, and compare every update and the result: this release's, bit for bit.

    The learner here is never late, so each of its findings waits for its recorded tick.
    """
    document, earlier = recording.settings.document, recording.format < RECORDING_FORMAT
    if earlier:  # Those releases had no watch.
        document = {**document, "safety": {**document.get("safety", {}), "watch": False}}
    controller = _controller(recording, document, recording.method)
    servo, reports = controller.servo, controller.learner.reports
    updates: deque[Update] = deque(maxlen=MAX_UPDATES_AHEAD)
    differences: list[str] = []
    compared, learner_lost = 0, False
    fields_apart = _findings_apart if earlier else _fields_apart
    for time_s, item in recording:
        if isinstance(item, Tick):
            if (update := controller.learn_ahead(item.sample, item.pace)) is not None:
                updates.append(update)
        elif isinstance(item, Update):
            while updates and updates[0].index < item.index:
                updates.popleft()
            compared += 1
            if not differences and fields_apart(plain(item), plain(updates[0]) if updates else {}):
                differences.append(f"update {item.index}")
        elif isinstance(item, Progress):
            on_time(time_s)
        elif item.name == "finding" and reports:
            servo.adopt(reports.popleft())
        elif item.name == "learner_lost":
            learner_lost = True
            servo.lose_learner(item.reason)
        elif item.name == "reconnect":
            controller.reconnect()
        elif item.name == "abort":
            controller.abort(item.reason)
    if recording.cut and controller.phase == "learning":
        controller.abort("the recording ends before a verdict")
    # What a lost learner had not reported was lost with it.
    result = servo.result() if learner_lost else controller.result()
    # Without the end of the data, a result.json of the whole run is no fair comparison.
    stored = [] if recording.cut else [recording.result, recording.saved_result()]
    for original in filter(None, stored):
        # The loop may add warnings of its own, about the link or the disk.
        added = [text for text in original.warnings if text not in result.warnings]
        candidate = replace(result, warnings=[*result.warnings, *added], extras=original.extras)
        if original.reason.removeprefix(f"{result.reason}; ") in added:  # Or give one as a cause.
            candidate.reason = original.reason
        apart = fields_apart(original.to_dict(), candidate.to_dict())
        differences += [key for key in apart if key not in differences]
    if differences or not stored:
        return Replay(result, False if differences else None, differences, compared)
    return Replay(original if earlier else candidate, True, [], compared)


def relearn(
    recording: Recording, scenario: Mapping[str, Any], method: str, on_time: OnTime = lambda _: None
) -> Replay:
    """Learn from the probed part of the run, with the `CHOSEN_KEYS` of `scenario`.

    The seed and `[probe]` stay as recorded, for the learner regenerates its probing from them.
    Nothing is driven, so `[safety]` does not apply and no gain counts as deployed.
    """
    recorded = recording.settings.document
    document = {key: recorded[key] for key in ("seed", "probe") if key in recorded}
    document |= {key: scenario[key] for key in CHOSEN_KEYS if key in scenario}
    controller = _controller(recording, document, method)
    probed = True
    for time_s, item in recording:
        if isinstance(item, Tick) and probed and controller.phase == "learning":
            controller.learn(item.sample)
        elif isinstance(item, Progress):
            probed = probed and item.phase == "learning"
            on_time(time_s)
        elif isinstance(item, Event) and item.name == "reconnect":
            controller.reconnect()
    result = replace(controller.conclude(), deployed=False, handover_seconds=None)
    return Replay(result, relearned=True)


def _controller(recording: Recording, scenario: Mapping[str, Any], method: str) -> Controller:
    controller = Controller(recording.rig, scenario, method)
    if (start := recording.start_state()) is not None:
        try:
            controller.restore(start)
        except InputError as error:
            raise InputError(
                f"this run began from a checkpoint or a log, of which {recording.path} holds only "
                f"the sums, and they do not fit these settings: {error}"
            ) from None
    return controller


def _fields_apart(recorded: Mapping[str, Any], replayed: Mapping[str, Any]) -> list[str]:
    return [key for key in recorded if recorded[key] != replayed.get(key)]


def _findings_apart(recorded: Mapping[str, Any], replayed: Mapping[str, Any]) -> list[str]:
    def close(key: str) -> bool:
        old, new = (np.array(result.get(key), np.float64) for result in (recorded, replayed))
        limit = ROUNDING * np.linalg.norm(old)
        return old.shape == new.shape and bool(np.linalg.norm(new - old) <= limit)

    apart = _fields_apart(recorded, replayed)
    return [key for key in apart if key in OUTCOMES or (key in MATRICES and not close(key))]
