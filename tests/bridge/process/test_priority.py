"""The priority that a loop takes by itself. The system's answers are scripted, not timed."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from bridge.process import cores, priority, realtime
from bridge.process.spinning import Spinner
from processes import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux scheduling calls")


@pytest.fixture
def system(monkeypatch):
    """A clock, the shares of it that the loop uses and that its core idles, and what was asked."""
    system = SimpleNamespace(used=0.0, idle=0.0, permitted=True, priority=None, reviews=0)
    system.spinner, system.spun_with_priority = Spinner(), False
    loop, totals = threading.get_native_id(), {"used": 0.0, "idle": 0.0}

    def clock():
        system.reviews += 1
        for key in totals:
            totals[key] += getattr(system, key)
        system.spun_with_priority |= bool(system.priority and system.spinner.active)
        return system.reviews

    def schedule(thread, policy, parameters):
        if parameters.sched_priority and not system.permitted:
            raise PermissionError
        if thread == loop:
            system.priority = parameters.sched_priority or None

    monkeypatch.setattr(os, "sched_setscheduler", schedule)
    monkeypatch.setattr(priority, "REVIEW_S", 0.001)
    monkeypatch.setattr(priority, "LATER_REVIEW_S", 0.001)
    monkeypatch.setattr(priority, "perf_counter", clock)
    monkeypatch.setattr(priority, "process_time", lambda: totals["used"])
    monkeypatch.setattr(cores, "idle_s", lambda core: totals["idle"])
    return system


def in_force(**changes):
    return {"cpu": 1, "fifo": None, "share_cpus": False} | changes


def test_a_plant_has_the_priority_beside_a_busy_program_and_never_while_it_spins(system):
    with realtime.governed("plant", told := in_force(), "realtime", spinner := system.spinner):
        for _ in range(3):
            until(lambda: system.priority and told["fifo"] and not told["spin"])
            system.idle = 0.9
            until(lambda: told["spin"] and told["fifo"] is None)
            assert spinner.active and system.priority is None
            system.idle, spinner.active = 0.0, False
            spinner.crowded.set()
    assert system.priority is None and not system.spun_with_priority


@pytest.mark.parametrize(("role", "modest", "much"), [("plant", 0.5, 0.6), ("servo", 0.25, 0.35)])
def test_a_loop_loses_the_priority_while_it_takes_much_of_its_core(system, role, modest, much):
    with realtime.governed(role, in_force(), "device"):
        for system.used, granted in ((modest, True), (much, False), (modest, True)):
            until(lambda granted=granted: bool(system.priority) == granted)


@pytest.mark.parametrize(
    ("change", "clock"), [({"share_cpus": True}, "realtime"), ({}, "lockstep")]
)
def test_sharing_and_lockstep_ask_for_nothing(system, change, clock):
    with realtime.governed("plant", told := in_force(**change), clock):
        assert "priority_denied" not in told
    assert (system.reviews, system.priority, told["fifo"]) == (0, None, None)


def test_where_it_is_denied_missed_ticks_bring_the_command_that_grants_it(system):
    system.permitted = False
    with realtime.governed("plant", told := in_force(), "realtime"):
        until(lambda: system.reviews > 3)
    assert told["fifo"] is None and "sudo prlimit --rtprio" in realtime.priority_advice(2, told)[0]
    assert realtime.priority_advice(0.1, told) == realtime.priority_advice(2, in_force()) == []


NEW_THREADS = """
import os, zmq
from bridge.process import cores
os.sched_setaffinity(0, {min(cores.AT_START)})
os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # No new thread runs before this one.
for _ in range(20):
    with zmq.Context() as context:
        with cores.carriers():
            socket = context.socket(zmq.ROUTER)
        names = [open(f"/proc/self/task/{t}/comm").read() for t in cores.carrier_threads()]
        assert len(names) >= 2 and all(name.startswith("ZMQ") for name in names), names
        socket.close()
"""


def test_zeromqs_threads_have_set_their_own_priority_before_they_get_ours():
    subprocess.run([sys.executable, "-c", NEW_THREADS], check=True, timeout=120)
