"""One plant, from a rig and a scenario to its exit: what `plant`, `bridge` and `run` start."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from bridge.link.faults import FaultSettings
from bridge.link.keys import PlantKeys
from bridge.link.sockets import PlantSocket
from bridge.plant.loop import PlantLoop, PlantOptions, PlantOutcome
from bridge.plant.output_relay import unblocked_output
from bridge.process import realtime
from bridge.process.stopping import StopRequest
from bridge.rigs.checked_rig import describe_rig, explain_failure
from irlrig.display.notices import compile_notice, say
from rt_core.errors import LinkError
from rt_core.settings import SafetySettings, scenario_table
from rt_core.signals import Rig


@dataclasses.dataclass(frozen=True)
class PlantJob:
    """Where and how to serve a rig. `document` gives `[safety]` and `[faults]`."""

    endpoint: str
    document: Mapping[str, Any]
    clock: str = "realtime"
    watchdog_ticks: int | None = None
    once: bool = False
    keys: PlantKeys | None = None
    insecure: bool = False
    tuning: realtime.RealtimeOptions = dataclasses.field(default_factory=realtime.RealtimeOptions)


def load_simulator() -> Callable[[Mapping[str, Any]], Rig]:
    """Import the simulator, which compiles or loads its kernels; returns its factory."""
    from plant_sim.scenario import Scenario

    with compile_notice("simulator"):
        from irlrig.scenario.fmu_plant import make_simulator
    return lambda document: make_simulator(Scenario.read(document))


def serve(
    make_rig: Callable[[], Rig],
    job: PlantJob,
    stop: StopRequest,
    tell: Callable[[str], None] = say,
) -> PlantOutcome:
    """Bind, and only then make the rig: a plant that is refused must not touch the hardware."""
    # The relay's threads come first, so that they get neither the loop's core nor its priority.
    with unblocked_output():
        in_force = realtime.tune_process(job.tuning, say)
        with PlantSocket(job.endpoint, job.keys, job.insecure) as socket:
            rig = make_rig()
            try:
                info, top = describe_rig(rig), scenario_table(job.document)
                faults, safety = FaultSettings.read(top, info), SafetySettings.read(top, info)
                socket.spinner = realtime.settle_plant(in_force, info.period_s, job.clock)
                options = PlantOptions(
                    job.clock, job.watchdog_ticks, faults, job.once, in_force, tell
                )
                loop = PlantLoop(rig, socket, safety, options, stop)
                about = f"n = {info.n}, m = {info.m}, {1 / info.period_s:g} Hz, {job.clock}"
                injected = ", with injected faults" if faults else ""
                tell(f"serving {info.name} ({about}) at {job.endpoint}{injected}")
                governor = realtime.governed("plant", in_force, job.clock, socket.spinner)
                with stop.on_every_signal(), governor:
                    outcome = loop.run()
            except BaseException:
                with contextlib.suppress(Exception):
                    rig.go_safe()
                with contextlib.suppress(LinkError):
                    _close(rig)
                raise
            _close(rig)
        tell(realtime.describe_tuning(in_force))
    return outcome


def _close(rig: Rig) -> None:
    if hasattr(rig, "close"):
        try:
            rig.close()
        except Exception as error:
            raise LinkError(explain_failure(error)) from error
