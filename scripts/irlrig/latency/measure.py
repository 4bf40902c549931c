"""One measurement: start its processes, wait for them, and put their figures together."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bridge.controller.loop import ControllerOptions
from bridge.link.commands import CommandWriter
from bridge.link.endpoints import private_endpoint
from bridge.link.states import StateWriter
from bridge.link.wire import Run
from bridge.process.helper import Helper
from bridge.process.realtime import RealtimeOptions, priority_advice
from bridge.process.stopping import StopRequest
from irlrig.latency.controller_side import control_and_time
from irlrig.latency.echo import answer_echoes
from irlrig.latency.plant_side import take_turns
from irlrig.latency.ticks import PERCENTILES
from irlrig.launch.child import do_task
from irlrig.launch.controller_process import ControllerJob
from plant_sim.scenario import Scenario
from rt_core.arrays import plain
from rt_core.errors import InputError, IrlrigError
from rt_core.rows import Layout
from rt_core.signals import RigInfo

MAX_TICKS = 20_000_000  # The times of each are kept until the end.
POLL_S = 0.25
PATIENCE_S = 60.0
STOP_PATIENCE_S = 3.0  # Enough for an outside plant to confirm its safe state.

Figures = dict[str, Any]
Task = Callable[[StopRequest], Any]


@dataclass(frozen=True)
class Setup:
    """How to measure. `tuning` is for the plant's side and the controller's."""

    duration_s: float
    method: str = "direct"
    transport: str = "ipc"
    tuning: tuple[RealtimeOptions, RealtimeOptions] = (RealtimeOptions(), RealtimeOptions())
    fork: bool = False  # Start the processes as copies of this one, as `irlrig run` does.
    folder: Path | None = None  # To record in.


def measure(scenario: Scenario, setup: Setup, stop: StopRequest) -> Figures:
    """Run the loop and the echo by turns, each for the duration; see docs/guides/latency.md."""
    slots = scenario.rig.ticks(setup.duration_s)
    if slots > MAX_TICKS:
        raise InputError(f"that is more than {MAX_TICKS:,} ticks; shorten --duration")
    state_bytes, command_bytes = message_sizes(scenario.rig)
    endpoints = private_endpoint(setup.transport), private_endpoint(setup.transport)
    job = ControllerJob(
        *(endpoints[0], scenario.settings.document, setup.method, setup.folder),
        launched=True,
        options=ControllerOptions(silence_s=math.inf),
        tuning=setup.tuning[1],
    )
    serving = plain(scenario.document), endpoints, slots, state_bytes, setup.tuning[0]
    tasks: dict[str, Task] = {
        "timed plant": partial(take_turns, *serving),
        "timed controller": partial(control_and_time, job, None),
        "echo": partial(answer_echoes, endpoints[1], command_bytes, setup.tuning[1]),
    }
    plant, figures, _ = _run(tasks, setup.fork, stop)
    loop = figures["loop"] = plant["loop"] | figures["loop"]
    echo = figures["baseline"] = plant["baseline"]
    figures["ratio"] = {
        key.removesuffix("_us"): loop[key] / echo[key] if loop[key] and echo[key] else None
        for key in PERCENTILES
    }
    figures["message_bytes"] = {"state": state_bytes, "command": command_bytes}
    figures["realtime"]["plant"] = plant["realtime"]
    figures["warnings"] = list(dict.fromkeys(plant["warnings"] + figures["warnings"]))
    return _completed(figures, setup)


def measure_outside(job: ControllerJob, setup: Setup, stop: StopRequest) -> Figures:
    """Control someone's plant for the duration, and give the timing that it reports."""
    task = partial(control_and_time, job, setup.duration_s)
    (figures,) = _run({"timed controller": task}, setup.fork, stop)
    if figures["loop"]["p50_us"] is None or figures["loop"]["missed"] is None:
        figures["warnings"].append(
            "the plant's states lack timing.round_trip_us or timing.missed, so those figures are "
            "unknown; see the protocol's state message"
        )
    return _completed(figures | dict.fromkeys(("message_bytes", "baseline", "ratio")), setup)


def message_sizes(rig: RigInfo) -> tuple[int, int]:
    """The bytes in a state and in a command, as rows."""
    layout, run = Layout(rig), Run("", 0)
    state = StateWriter(layout, run).pack([0.0] * layout.sent)
    return len(state), len(CommandWriter(rig.m, run).pack(0, [0.0] * rig.m, True, False))


def _run(tasks: dict[str, Task], fork: bool, stop: StopRequest) -> Sequence[Any]:
    """Do each task in a process of its own. When one ends, the rest are asked to."""
    with contextlib.ExitStack() as cleanup:
        children = [
            cleanup.enter_context(contextlib.closing(Helper(name, do_task, fork))) for name in tasks
        ]
        for child, task in zip(children, tasks.values(), strict=True):
            child.send(task)
        ended: list[Helper] = []
        while not (ended or stop.reason):
            time.sleep(POLL_S)
            ended = [child for child in children if child.ends_within(0.0)]
        for child in ended:
            if isinstance(answer := child.answer(), IrlrigError):
                raise answer
        for child in children:
            child.send("stopped by the user")
        deadline_s = time.monotonic() + (STOP_PATIENCE_S if stop.reason else PATIENCE_S)
        for child in children:
            child.ends_within(deadline_s - time.monotonic())
        if stop.reason is not None:
            raise KeyboardInterrupt
        answers = [child.answer() for child in children]
    for answer in answers:
        if isinstance(answer, IrlrigError):
            raise answer
    return answers


def _completed(figures: Figures, setup: Setup) -> Figures:
    missed_percent = figures["loop"]["missed_percent"] or 0.0
    figures["warnings"] += priority_advice(missed_percent, *figures["realtime"].values())
    return figures | {"duration_s": setup.duration_s, "search": None}
