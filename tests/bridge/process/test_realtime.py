import json
import subprocess
import sys

import pytest

from bridge.process.cores import AT_START

TUNE = """
import json, os, numpy, threadpoolctl
from bridge.process.realtime import *
def refuse(*_): raise PermissionError(1, "Operation not permitted")
os.sched_setscheduler, warnings, before = refuse, [], sorted(os.sched_getaffinity(0))
granted = tune_process(RealtimeOptions(cpu=before[0], fifo=50), warnings.append)
with ordinary_scheduling(granted):
    inside = sorted(os.sched_getaffinity(0))
threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
print(json.dumps([granted, warnings, before, inside, sorted(os.sched_getaffinity(0)), threads]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux scheduling calls")
def test_a_granted_request_is_in_force_and_a_refused_one_warns(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    output = subprocess.check_output([sys.executable, "-c", TUNE])
    granted, warnings, before, inside, after, threads = json.loads(output)
    assert after == [granted["cpu"]] == before[:1] and inside == (before[1:] or before)
    assert granted["fifo"] is None and len(warnings) == 1 and "--fifo was refused" in warnings[0]
    assert set(threads) == {1}


SETTLE = """
import json, os, sys
from bridge.link.endpoints import private_endpoint
from bridge.link.sockets import PlantSocket
from bridge.process import cores, realtime
cores.claim = lambda: max(cores.AT_START)
cores.quota = lambda: {quota}
in_force = realtime.tune_process(realtime.RealtimeOptions(share_cpus={share}), print)
with PlantSocket(private_endpoint()) as socket:
    socket.spinner = realtime.settle_plant(in_force, {period_s}, "{clock}")
    threads = [len(os.sched_getaffinity(int(t))) for t in os.listdir("/proc/self/task")]
    print(json.dumps([in_force, socket.spinner is not None, max(threads)]))
"""


@pytest.mark.skipif(len(AT_START) < 2, reason="needs two cores, on Linux")
@pytest.mark.parametrize(
    ("change", "pinned", "spins"),
    [
        ({}, True, True),
        ({"period_s": 0.01}, True, False),
        ({"clock": "device"}, True, False),
        ({"clock": "lockstep"}, False, False),
        ({"share": True}, False, False),
        ({"quota": 1.5}, False, False),
    ],
)
def test_a_plant_takes_a_core_and_spins_only_where_that_helps(change, pinned, spins):
    case = {"quota": 8, "share": False, "period_s": 0.001, "clock": "realtime"} | change
    output = subprocess.check_output([sys.executable, "-c", SETTLE.format(**case)])
    in_force, has_spinner, widest = json.loads(output)
    assert (in_force["cpu"] is not None, widest == 1) == (pinned, pinned)
    assert in_force["spin"] == has_spinner == spins
