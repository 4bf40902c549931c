"""Each check against a plant that breaks its rule, and only that one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bridge.conform.checks import Examination, Plan
from bridge.conform.client import State
from bridge.conform.evidence import measured_period_s
from bridge.conform.findings import CHECKS
from bridge.link.sockets import ControllerSocket
from peers.faulty_plant import faulty_plant

AMPLITUDE = 0.5
FAULTS = {
    "no period": "handshake",
    "delimiter": "format",
    "short x": "dimensions",
    "nan": "dimensions",
    "any version": "refusals",
    "tick falls": "ticks",
    "slow": "period",
    "swapped": "applied input",
    "delayed": "applied input",
    "any tick": "stale commands",
    "any run": "foreign commands",
    "any peer": "foreign commands",
    "any size": "bad messages",
    "never busy": "one controller",
    "no watchdog": "watchdog",
    "no latch": "safe state",
    "keeps input": "safe state",
    "ignores stop": "stop",
    "rows unasked": "format",
    "rows too short": "dimensions",
    "rows with odd flags": "dimensions",
    "rows swapped": "applied input",
    "rows of any run": "foreign commands",
    "rows with any flag": "bad messages",
}
REALTIME = ("slow", "no watchdog", "any peer", "any tick")


def examine(fault):
    with (
        faulty_plant(fault, "realtime" if fault in REALTIME else "lockstep") as plant,
        ControllerSocket(plant.endpoint) as one,
        ControllerSocket(plant.endpoint) as two,
    ):
        examination = Examination(one, two, timeout_s=3.0)
        if examination.greet() is not None:
            examination.examine(Plan(AMPLITUDE, 60, lambda tick, x: np.zeros(2), rearm=False))
    return {found.check: found.status for found in examination.found.listed()}, plant


@pytest.fixture(scope="module")
def outcomes():
    """All at once, because each spends most of its time waiting."""
    faults = [*FAULTS, None, "rows", "no learner"]
    with ThreadPoolExecutor(len(faults)) as pool:
        return {fault: pool.submit(examine, fault) for fault in faults}


@pytest.mark.parametrize("kind", [None, "rows"])
def test_a_sound_plant_passes_and_is_left_safe(outcomes, kind):
    statuses, plant = outcomes[kind].result()
    assert statuses == dict.fromkeys(CHECKS, "passed")
    assert np.abs(plant.inputs).max() == AMPLITUDE
    assert (plant.holder, plant.safe, plant.u) == (None, "stopped", [0.0, 0.0])


def test_every_check_has_a_faulty_plant():
    assert set(FAULTS.values()) == set(CHECKS)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails_its_own_check(outcomes, fault):
    statuses, _ = outcomes[fault].result()
    failed = {check for check, status in statuses.items() if status == "failed"}
    assert FAULTS[fault] in failed
    if fault not in REALTIME:
        assert failed == {FAULTS[fault]}


def test_what_could_not_be_seen_is_skipped_and_not_passed(outcomes):
    statuses, _ = outcomes["no learner"].result()
    unseen = {"applied input", "stale commands", "foreign commands", "bad messages", "safe state"}
    assert statuses == {check: "skipped" if check in unseen else "passed" for check in CHECKS}


def test_stalls_at_either_end_do_not_bias_the_period():
    ticks = np.delete(np.arange(300), slice(100, 130))
    arrived_s = 0.002 * ticks + np.random.default_rng(0).exponential(2e-4, len(ticks))
    arrived_s[:40], arrived_s[-20:] = arrived_s[40], arrived_s[-1] + 0.1
    states = [State(*pair, None, None, False) for pair in zip(ticks, arrived_s, strict=True)]
    assert measured_period_s(states) == pytest.approx(0.002, rel=2e-3)
