"""Run a scenario as two processes, and leave nothing behind."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bridge.process import cores
from bridge.process.helper import Helper
from bridge.process.realtime import RealtimeOptions
from bridge.process.stopping import StopRequest
from irlrig.launch.child import be_controller, be_plant
from irlrig.scenario.document import Source, load_document
from rt_core.errors import InputError, IrlrigError
from rt_core.methods import METHODS

if TYPE_CHECKING:
    from irlrig.launch.controller_process import ControllerJob
    from plant_sim.scenario import Scenario
    from rt_core.result import Result

WATCHDOG_S = 1.0  # A simulated plant takes no harm from a laptop's pauses.
SILENCE_S = 10.0
POLL_S = 0.05
STOP_PATIENCE_S = 12.0  # Longer than a recorder waits for a stalled disk.


@dataclass(frozen=True)
class Launch:
    """The choices of `irlrig run`. A pair is for the plant and the controller."""

    method: str = "direct"
    clock: str = "realtime"
    out: Path | None = None
    expert_log: tuple[Path, Path] | None = None
    telemetry: str | None = None
    watchdog_ticks: int | None = None
    transport: str = "ipc"
    tuning: tuple[RealtimeOptions, ...] = (RealtimeOptions(), RealtimeOptions())
    show: bool = False


def run(
    scenario: Source = "paper",
    method: str = "direct",
    clock: str = "realtime",
    duration: float | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
) -> "Result":
    """Learn a scenario (a path, a built-in name or a mapping) in two processes, as `irlrig run`.

    `extras` of the result holds `imitation_index`, `truth` and `link`, whose `failed` is true if
    the link broke. Raises InputError for a bad scenario, and LinkError if there is no result.
    """
    from rt_core.result import Result

    document = load_document(scenario, duration=duration, seed=seed)
    choices = Launch(method, clock, None if out is None else Path(out))
    return Result.from_dict(launch(lambda: document, choices, StopRequest())[0])


def launch(
    read: Callable[[], Mapping[str, Any]], choices: Launch, stop: StopRequest, fork: bool = False
) -> tuple[dict[str, Any], Path | None]:
    """The result of a run as plain data, and the folder that it was recorded in.

    `read` gives the scenario. It is called only once the children exist, so that a controller
    made by `fork` inherits nothing of the plant or the expert.
    """
    with contextlib.ExitStack() as cleanup:
        controller, plant = (
            cleanup.enter_context(contextlib.closing(Helper(name, main, fork)))
            for name, main in (("controller", be_controller), ("plant", be_plant))
        )
        # Only now: a process that has loaded NumPy by itself is not forked.
        from irlrig.scenario.fmu_plant import unpacked

        scenario = check_scenario(cleanup.enter_context(unpacked(read())), choices)
        job = _hand_out_jobs(scenario, choices, plant, controller)
        if fork and not choices.tuning[0].share_cpus:  # Only the command's own process is moved.
            cores.stand_aside()
        result = _supervise(plant, controller, job, stop)

    from irlrig.launch.controller_process import save_result
    from plant_sim.truth import score
    from rt_core.arrays import plain
    from rt_core.result import Result

    result["truth"] = plain(score(scenario, Result.from_dict(result)))
    if job.folder is not None:
        save_result(job.folder, result)
    return result, job.folder


def check_scenario(document: Mapping[str, Any], choices: Launch) -> "Scenario":
    """The scenario, or the InputError that says why it cannot be run in two processes."""
    from bridge.link.faults import FaultSettings
    from plant_sim.scenario import Scenario
    from rt_core.settings import scenario_table

    for name, value, known in (
        ("method", choices.method, METHODS),
        ("clock", choices.clock, ("realtime", "lockstep")),
    ):
        if value not in known:
            raise InputError(f"the {name} is {value!r}; choose {' or '.join(known)}")
    scenario = Scenario.read(document)
    FaultSettings.read(scenario_table(document), scenario.rig)
    if scenario.settings.K is None:
        raise InputError("learner.K is missing; give a gain that stabilises the learner")
    return scenario


def _hand_out_jobs(
    scenario: "Scenario", choices: Launch, plant: Helper, controller: Helper
) -> "ControllerJob":
    from bridge.controller.loop import ControllerOptions
    from bridge.link.endpoints import private_endpoint
    from bridge.plant.guard import WATCHDOG_TICKS
    from bridge.records import run_folder
    from irlrig.launch.controller_process import ControllerJob
    from irlrig.launch.plant_process import PlantJob
    from rt_core.arrays import plain

    folder = None if choices.out is None else run_folder.claim(choices.out)
    endpoint, tuning = private_endpoint(choices.transport), choices.tuning
    watchdog_ticks = (
        choices.watchdog_ticks
        or scenario.settings.safety.watchdog_ticks
        or max(WATCHDOG_TICKS, math.ceil(WATCHDOG_S / scenario.rig.period_s))
    )
    document = plain(scenario.document)
    plant.send(PlantJob(endpoint, document, choices.clock, watchdog_ticks, True, tuning=tuning[0]))
    job = ControllerJob(
        endpoint,
        scenario.settings.document,
        choices.method,
        folder,
        expert_log=choices.expert_log,
        view_endpoint=private_endpoint() if choices.show else None,
        telemetry=choices.telemetry,
        launched=True,
        options=ControllerOptions(silence_s=SILENCE_S),
        tuning=tuning[1],
    )
    controller.send(job)
    return job


def _supervise(
    plant: Helper, controller: Helper, job: "ControllerJob", stop: StopRequest
) -> dict[str, Any]:
    """Wait for the controller's result; if the plant dies or we are stopped, ask for it now."""
    from irlrig.display.live_view import LiveView, name_processes

    heading = name_processes(plant.pid, controller.pid, job.endpoint)
    view = None if job.view_endpoint is None else LiveView(job.view_endpoint, heading)
    failure, deadline_s = None, math.inf
    try:
        while not (stop.reason or failure or controller.ends_within(POLL_S)):
            if view is not None:
                view.refresh(0.0)
            if deadline_s == math.inf and plant.ends_within(0.0):
                deadline_s = time.monotonic() + STOP_PATIENCE_S
                failure = answer if isinstance(answer := plant.answer(), IrlrigError) else None
            if time.monotonic() > deadline_s:
                break
    finally:
        if view is not None:
            view.refresh(0.0)
            view.close()
        controller.send(str(stop.reason or failure or "stopped by the user"))
        controller.ends_within(min(STOP_PATIENCE_S, deadline_s - time.monotonic()))
    result = controller.answer()
    if isinstance(result, IrlrigError):
        raise KeyboardInterrupt if stop.reason else failure or result
    if failure is not None:
        result["link"].update(ended="lost", reason=str(failure), failed=True)
    return dict(result)
