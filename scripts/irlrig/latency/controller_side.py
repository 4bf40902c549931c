"""The controller's process in a measurement: the real loop, with its work timed."""

from array import array
from dataclasses import replace
from typing import Any

from bridge.process.stopping import StopRequest
from irlrig.display.notices import say
from irlrig.latency.endless import endless
from irlrig.latency.ticks import ReportedTicks, distribution
from irlrig.launch.controller_process import ControllerJob, connected
from rt_core.errors import LinkError


def control_and_time(
    job: ControllerJob, duration_s: float | None, stop: StopRequest
) -> dict[str, Any]:
    """Learn without end until the plant stops, or for `duration_s` from an outside plant."""
    warnings, compute_us, timing = list[str](), array("f"), dict[str, Any]()
    job = replace(job, document=endless(job.document))
    with connected(job, stop, say, warnings.append) as (loop, in_force):
        rig = loop.welcome.rig
        if duration_s is None:
            loop.run(compute_us.append)
        else:
            reported, slots = ReportedTicks(loop.welcome), rig.ticks(duration_s)

            def follow(spent_us: float) -> None:
                compute_us.append(spent_us)
                reported.add(loop.reader.values)
                if reported.ticks.slots >= slots:
                    stop.reason = stop.reason or "the latency was measured"

            if (ending := loop.run(follow)).cause != "stopped":
                raise LinkError(f"{ending.reason}, after {reported.ticks.slots} ticks")
            if stop.reason is None:
                warnings.append(f"the loop ended early: {ending.reason}")
            timing = reported.figures()
    share = 100 * loop.dispatcher.analysis_ticks / len(compute_us) if compute_us else None
    return {
        "rig": {"name": rig.name, "n": rig.n, "m": rig.m, "z": rig.z},
        "method": job.method,
        "rate_hz": round(1 / rig.period_s, 6),
        "transport": job.endpoint.partition(":")[0],
        "loop": timing | {"compute": distribution(compute_us), "analysis_percent": share},
        "realtime": {"plant": None, "controller": in_force},
        "warnings": warnings,
    }
