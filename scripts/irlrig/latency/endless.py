"""Turn a scenario into one that learns for ever, at a chosen rate."""

import math
from collections.abc import Mapping
from typing import Any

from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from rt_core.arrays import plain
from rt_core.errors import InputError
from rt_core.settings import MAX_INTERVAL_TICKS

UNREACHABLE_TOLERANCE = 1e-12
FOR_EVER_S = 1e9
NYQUIST_SHARE = 0.5


def endless(document: Mapping[str, Any]) -> dict[str, Any]:
    """A copy that never converges or runs out of time, and so never deploys a gain."""
    changes = {"learner.tolerance": UNREACHABLE_TOLERANCE, "learner.deploy_nearest": False}
    return load_document(document, duration=FOR_EVER_S, **changes)


def at_rate(scenario: Scenario, rate_hz: float) -> Scenario:
    """`scenario` with another period, and its interval and band brought within what that allows."""
    period_s, settings = 1 / rate_hz, scenario.settings
    document = plain(scenario.document)
    changes: dict[str, Any] = {"plant.dt": period_s}
    if "interval" in document.get("learner", {}):
        interval_s = settings.interval_ticks * scenario.rig.period_s
        longest_s = MAX_INTERVAL_TICKS * period_s
        changes["learner.interval"] = min(max(interval_s, 2 * period_s), longest_s)
    low, high = settings.probe.band_rad_s
    top = NYQUIST_SHARE * math.pi * rate_hz
    if "band" in document.get("probe", {}) and high > top and period_s > scenario.rig.period_s:
        changes["probe.band"] = [min(low, top / 10), top]
    try:
        return Scenario.read(load_document(document, **changes))
    except InputError as error:
        raise InputError(f"at {rate_hz:g} Hz, {error}") from None
