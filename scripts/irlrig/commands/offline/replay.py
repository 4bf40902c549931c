"""`irlrig replay`: reproduce a recorded run, or relearn it with other settings."""

import argparse
import sys
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from irlrig.commands.offline.recorded_run import add_run_argument, open_run
from irlrig.display.summary import print_result, printable
from irlrig.scenario.document import load_document
from rt_core.errors import InputError
from rt_core.methods import METHODS

if TYPE_CHECKING:
    from bridge.records.recording_reader import Recording
    from bridge.records.replay import Replay


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    group = parser.add_argument_group("relearning", "any of these learns afresh from the samples")
    group.add_argument("--method", choices=METHODS, help="default: as recorded")
    group.add_argument(
        "--scenario", metavar="FILE", help="take duration, [learner] and [model] from it"
    )
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change duration or a learner key, as in learner.tolerance=0.001; repeatable",
    )


def run(args: argparse.Namespace) -> int:
    changes = dict(map(_change, args.set))
    recording = open_run(args.run)

    from bridge.records.replay import as_recorded, relearn
    from rt_core.settings import scenario_table

    with _status_line() as on_time:
        if args.method or args.scenario or changes:
            scenario = load_document(args.scenario or recording.settings.document, **changes)
            scenario_table(scenario)
            replay = relearn(recording, scenario, args.method or recording.method, on_time)
        else:
            replay = as_recorded(recording, on_time)
    replay.result.warnings += recording.notes()
    replay.result.extras["replay"] = {
        "relearned": replay.relearned,
        "matches": replay.matches,
        "differences": replay.differences,
        "updates_compared": replay.updates_compared,
        "samples": recording.samples,
        "dropped_samples": recording.dropped,
        "complete": recording.cut is None,
    }
    if replay.relearned and (stored := recording.saved_result() or recording.result):
        replay.result.extras["replay"]["recorded"] = stored.to_dict()
    status = print_result(replay.result.to_dict(), args.json)
    outcome = _outcome(replay, recording)
    print(printable(outcome), file=sys.stderr if args.json else sys.stdout)
    return 1 if replay.matches is False else status


def _change(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and value):
        raise InputError(f"--set {text!r} is not KEY=VALUE, as in learner.tolerance=0.001")
    if key != "duration" and not key.startswith("learner."):
        raise InputError(
            f"--set cannot change {key!r}: the samples are already taken, "
            "so only duration and learner.* apply"
        )
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value  # A word whose quotes the shell took; the settings check it.


@contextmanager
def _status_line() -> Iterator[Callable[[float], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console

    with Console(stderr=True).status("Replaying") as status:
        yield lambda time_s: status.update(f"Replaying: {time_s:.0f} s of plant time")


def _outcome(replay: "Replay", recording: "Recording") -> str:
    from bridge.records.mcap_layout import RECORDING_FORMAT

    if replay.relearned:
        return "Relearned from the recorded samples. No plant ran under this gain."
    if replay.matches:
        how = "exactly" if recording.format == RECORDING_FORMAT else "to rounding"
        return (
            f"The replay matches the run {how}: {replay.updates_compared} updates and the result."
        )
    if replay.matches is None:
        return (
            "The recording holds no result to compare with. "
            f"Of its {replay.updates_compared} updates, none differs."
        )
    cause = (
        "Samples are missing from the recording."
        if recording.dropped
        else f"It was recorded by {recording.library}; an exact match needs the same irlrig, "
        "NumPy and processor, and unedited files."
    )
    return f"The replay differs from the run in {', '.join(replay.differences)}. {cause}"
