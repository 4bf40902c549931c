"""One controller, from its settings to its result: what `controller` and `run` both start."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Any

from bridge.controller.link import ControllerLink, Ending
from bridge.controller.loop import ControllerLoop, ControllerOptions
from bridge.link.endpoints import is_local
from bridge.link.keys import ControllerKeys
from bridge.link.wire import read_text
from bridge.process import realtime
from bridge.process.stopping import StopRequest
from bridge.records import run_folder
from irlrig.display.notices import compile_notice, say
from rt_core.errors import LinkError

if TYPE_CHECKING:
    from rt_core.controller import Controller

_NO_FAILURE = ("finished", "stopped", "envelope")


@dataclass(frozen=True)
class ControllerJob:
    """All that a controller process is told. `document` has only the controller's keys."""

    endpoint: str
    document: dict[str, Any]
    method: str = "direct"
    folder: Path | None = None  # Already claimed.
    checkpoint: Path | None = None
    expert_log: tuple[Path, Path] | None = None  # The log, and its mapping.
    view_endpoint: str | None = None
    telemetry: str | None = None
    keys: ControllerKeys | None = None
    launched: bool = False  # The launcher has started its plant, so waiting needs no notice.
    connect_s: float = math.inf
    options: ControllerOptions = field(default_factory=ControllerOptions)
    tuning: realtime.RealtimeOptions = field(default_factory=realtime.RealtimeOptions)


def load_controller(tell: Callable[[str], None] = say) -> type["Controller"]:
    """Import the controller, which compiles its kernels or loads them from the cache."""
    with compile_notice("controller", tell):
        from rt_core.controller import Controller
    return Controller


def control(
    job: ControllerJob,
    stop: StopRequest,
    tell: Callable[[str], None] = say,
    on_ready: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """Do `job` and return the result as plain data. `on_ready` comes before any file is made."""
    with connected(job, stop, tell, tell, on_ready) as (loop, in_force):
        ending = loop.run()
    result, dispatcher = _with_extras(loop, ending, in_force), loop.dispatcher
    if dispatcher.recorder:
        dispatcher.recorder.close(result | {"warnings": result["warnings"] + dispatcher.problems()})
    result["warnings"] += dispatcher.problems()
    if job.folder is not None:
        save_result(job.folder, result)
    return result


@contextlib.contextmanager
def connected(
    job: ControllerJob,
    stop: StopRequest,
    tell: Callable[[str], None],
    warn: Callable[[str], None],
    on_ready: Callable[[], None] = lambda: None,
) -> Iterator[tuple[ControllerLoop, dict[str, Any]]]:
    """Inside, this process is a servo on the plant's core, with its learner and recorder off it."""
    make_controller = load_controller(tell)
    from bridge.learner.dispatch import Dispatcher
    from bridge.learner.host import LearnerJob
    from bridge.learner.workers import Apart, InPlace
    from bridge.records.recording import Recorder, start_state

    in_force = realtime.tune_process(job.tuning, warn)
    with contextlib.ExitStack() as cleanup:
        link = cleanup.enter_context(contextlib.closing(ControllerLink(job.endpoint, job.keys)))
        welcome = link.greet(job.connect_s, stop, (lambda text: None) if job.launched else tell)
        if welcome is None:
            raise KeyboardInterrupt
        if welcome.safe is not None and not job.options.rearm:
            raise LinkError(link.refusal({"cause": "safe", "reason": welcome.safe}))
        realtime.join_plant(in_force, welcome.cpu if is_local(job.endpoint) else None)
        lockstep = welcome.clock == "lockstep"
        with realtime.ordinary_scheduling(in_force):
            controller = make_controller(welcome.rig, job.document, job.method)
            warnings = _take_stored_data(job, controller, tell)
            on_ready()
            task = LearnerJob(
                *(welcome.rig, job.document, job.method, start_state(controller), job.checkpoint),
                addresses=tuple(filter(None, (job.view_endpoint, job.telemetry))),
                publish_all=job.telemetry is not None,
                records=job.folder is not None,
            )
            worker = InPlace(task) if lockstep else Apart(task, fork=True)
            dispatcher = Dispatcher(controller, worker, None, _aside(warn), task.publish_all)
            cleanup.callback(dispatcher.close)
            dispatcher.warnings += warnings
            if job.folder is not None:
                dispatcher.recorder = Recorder(job.folder, controller, lossless=lockstep)
        del controller, task  # The servo has no use for the data.
        with realtime.governed("servo", in_force, welcome.clock):
            yield ControllerLoop(dispatcher, link, welcome, job.options, stop, tell), in_force


def _aside(tell: Callable[[str], None]) -> Callable[[str], None]:
    """A paused terminal must not hold up the servo. The view's `tell` never waits."""
    return (lambda text: Thread(target=say, args=[text]).start()) if tell is say else tell


def _take_stored_data(
    job: ControllerJob, controller: "Controller", tell: Callable[[str], None]
) -> list[str]:
    """Restore the checkpoint, or else preload the expert's log. Returns any warnings."""
    if job.checkpoint is not None and job.checkpoint.exists():
        from bridge.records.checkpoint import restore_checkpoint

        restore_checkpoint(job.checkpoint, controller)
        unread = ", which stands in for --expert-log" if job.expert_log else ""
        tell(f"resuming from {job.checkpoint}{unread}")
    elif job.expert_log is not None:
        from bridge.logs.samples import preload_expert

        return preload_expert(controller, *job.expert_log)
    return []


def _with_extras(loop: ControllerLoop, ending: Ending, in_force: dict[str, Any]) -> dict[str, Any]:
    result, plant = loop.dispatcher.servo.result(), ending.section("counts")
    tuning = {"plant": ending.section("realtime") or None, "controller": in_force}
    counts = {"states": loop.states, "stale": loop.stale, "dropped": loop.dispatcher.dropped}
    result.warnings += ending.warnings()
    with contextlib.suppress(KeyError, TypeError, ZeroDivisionError):  # A plant may count nothing.
        missed_percent = 100 * plant["missed"] / plant["ticks"]
        result.warnings += realtime.priority_advice(missed_percent, *tuning.values())
    if result.status == "undetermined" and (cause := read_text(ending.message, "left_out")):
        result.reason += f"; {cause}"
    result.extras = ending.section("report")
    result.extras.pop("truth", None)  # Only the launcher knows it.
    if not isinstance(result.extras.get("imitation_index"), float | int):
        result.extras["imitation_index"] = None
    result.extras["link"] = {
        "ended": ending.cause,
        "reason": ending.reason,
        "failed": ending.cause not in _NO_FAILURE,
        "plant": plant or None,
        "controller": counts | {"rejected": loop.link.rejected},
        "clock": loop.welcome.clock,
    }
    result.extras["realtime"] = tuning
    return result.to_dict()


def save_result(folder: Path, result: dict[str, Any]) -> None:
    """Write result.json. If the disk refuses, the result gains a warning and is not lost."""
    try:
        run_folder.write_result(folder, result)
    except OSError as error:
        warning = f"{folder / run_folder.RESULT_NAME} was not written: {error.strerror}"
        if warning not in result["warnings"]:
            result["warnings"].append(warning)
