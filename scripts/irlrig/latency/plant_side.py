"""The plant's process in a measurement: the real loop and the echo take turns."""

from collections.abc import Mapping
from typing import Any

from bridge.link.sockets import PlantSocket
from bridge.link.wire import Welcome
from bridge.plant.loop import PlantLoop, PlantOptions
from bridge.process.realtime import RealtimeOptions, governed, settle_plant, tune_process
from bridge.process.stopping import StopRequest
from irlrig.latency.echo import EchoSource
from irlrig.latency.ticks import Ticks
from irlrig.launch.plant_process import load_simulator
from rt_core.settings import SafetySettings, scenario_table

TURN_S = 0.5
NO_WATCHDOG_TICKS = 10**9  # Misses are what is measured, and the plant is simulated.


def take_turns(
    document: Mapping[str, Any],
    endpoints: tuple[str, str],
    slots: int,
    state_bytes: int,
    tuning: RealtimeOptions,
    stop: StopRequest,
) -> dict[str, Any]:
    """Serve the simulator for `slots` ticks, and the echo for as many, at their `endpoints`.

    Plant time stands still during the echo's turns, so the learner sees one unbroken run.
    """
    rig = load_simulator()(document)
    info, warnings = rig.describe(), list[str]()
    in_force = tune_process(tuning, warnings.append)
    ticks, turn = Ticks(1e6 * info.period_s), info.ticks(TURN_S)

    def on_tick(lateness_us: float, round_trip_us: float, skipped: int) -> None:
        ticks.add(lateness_us, round_trip_us, skipped)
        if ticks.slots >= min(echo.ticks.slots + turn, slots):
            echo.run_until(min(ticks.slots, slots))
            loop.resume_clock()
        if ticks.slots >= slots:
            stop.reason = stop.reason or "measured"

    with PlantSocket(endpoints[0]) as socket, PlantSocket(endpoints[1]) as echo_socket:
        socket.spinner = settle_plant(in_force, info.period_s, "realtime")
        echo_socket.spinner = socket.spinner
        welcome = Welcome("echo", info, "realtime", NO_WATCHDOG_TICKS, None, in_force["cpu"])
        echo = EchoSource(echo_socket, welcome, state_bytes, stop)
        options = PlantOptions(
            watchdog_ticks=NO_WATCHDOG_TICKS, once=True, tuning=in_force, on_tick=on_tick
        )
        safety = SafetySettings.read(scenario_table(document), info)
        loop = PlantLoop(rig, socket, safety, options, stop)
        with governed("plant", in_force, "realtime", socket.spinner):
            outcome = loop.run()
    if outcome.cause != "shutdown":
        warnings.append(f"the loop ended early: {outcome.reason}")
    figures = {"loop": ticks.figures(), "baseline": echo.ticks.figures()}
    return figures | {"realtime": in_force, "warnings": warnings}
