"""A real plant process: its signals, and output that nobody reads."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from peers.link_peers import Peer
from processes import PATIENCE_S, PATIENT, private_endpoint, until

RIGS = """
import os, time
import numpy as np
from irlrig import Half, RigInfo, Sample

def note(word):
    with open("calls", "a") as calls:
        print(word, file=calls)

class Quiet:
    driven = False
    def describe(self):
        return RigInfo(1, 1, 0, 0.005)
    def read(self, tick):
        return Sample(tick, learner=Half(np.ones(1), np.zeros(1)))
    def write(self, u):
        self.driven = True
        note("write")
    def go_safe(self):
        note("safe")

class Hanging(Quiet):
    def read(self, tick):
        if self.driven:
            note("hang")
            time.sleep(1000)
        return super().read(tick)

class Chatty(Quiet):
    def write(self, u):
        print("o" * 50_000, flush=True)
        os.write(2, b"e" * 50_000)
        super().write(u)
"""


@pytest.fixture(autouse=True)
def heeded_signals():
    """A shell may start the tests with these ignored, and a plant would then leave them alone."""
    before = {n: signal.signal(n, signal.SIG_DFL) for n in (signal.SIGQUIT, signal.SIGTSTP)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@contextlib.contextmanager
def driven(rig, folder):
    """A plant with a safe gain, once it has written. Yields it, its peer, and its rig's calls."""
    (folder / "rigs.py").write_text(RIGS)
    (folder / "rig.toml").write_text("[safety]\nsafe_gain = 1.0\n")
    (folder / "calls").touch()
    endpoint, pipe = private_endpoint(), subprocess.PIPE
    words = ["plant", "rig.toml", "--rig", f"rigs:{rig}", "--endpoint", endpoint, "--share-cpus"]
    command = [sys.executable, "-P", "-m", "irlrig", *words, *PATIENT]

    def calls():
        return (folder / "calls").read_text().split()

    with subprocess.Popen(command, cwd=folder, stdout=pipe, stderr=pipe) as plant:
        try:
            with Peer(endpoint) as peer:
                peer.take()
                peer.send("stop")
                peer.receive("end")
                until(lambda: "write" in calls())
                yield plant, peer, calls
        finally:
            plant.kill()


@pytest.mark.parametrize(
    ("name", "rig"),
    [("SIGQUIT", "Quiet"), ("SIGALRM", "Quiet"), ("SIGABRT", "Quiet"), ("SIGTERM", "Hanging")],
)
def test_a_signal_that_ends_the_plant_makes_the_rig_safe_first(tmp_path, name, rig):
    with driven(rig, tmp_path) as (plant, _, calls):
        until(lambda: rig != "Hanging" or "hang" in calls())
        plant.send_signal(getattr(signal, name))
        said = plant.communicate(timeout=PATIENCE_S)[1].decode()
    assert calls()[-1] == "safe" and plant.returncode == 0 and f"stopped by {name}" in said


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_suspended_plant_is_safe_and_comes_back_latched(tmp_path):
    with driven("Quiet", tmp_path) as (plant, peer, calls):
        peer.take(rearm=True)
        plant.send_signal(signal.SIGTSTP)
        assert "suspended" in peer.receive("end")["reason"]
        until(lambda: ") T " in Path(f"/proc/{plant.pid}/stat").read_text())
        assert calls()[-1] == "safe"
        os.kill(plant.pid, signal.SIGCONT)
        until(lambda: calls()[-1] == "write")
        assert peer.take()["cause"] == "safe"


DRIVER = """
import ctypes, os, signal
from bridge.process.stopping import StopRequest
libc, heard, stop = ctypes.CDLL(None), [], StopRequest()
handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(heard.append)
early, late = [signal.SIGUSR1, signal.SIGPROF], [signal.SIGUSR2, signal.SIGALRM]
[libc.signal(number, handler) for number in early]
with stop.on_signals(), stop.on_every_signal():
    [libc.signal(number, handler) for number in late]
    signal.signal(signal.SIGIO, lambda number, _: heard.append(number))
    list(map(signal.raise_signal, early + late))
    assert stop.reason is None
    signal.raise_signal(signal.SIGTERM)
    assert stop.reason and signal.getitimer(signal.ITIMER_REAL) == (0, 0)
list(map(signal.raise_signal, [*early, *late, signal.SIGIO]))
assert heard == [*early, *late] * 2 + [signal.SIGIO]
"""


def test_a_drivers_handlers_and_timer_survive_whenever_and_however_it_installs_them():
    subprocess.run([sys.executable, "-c", DRIVER], check=True, timeout=PATIENCE_S)


def test_full_pipes_do_not_stop_the_safe_gain(tmp_path):
    with driven("Chatty", tmp_path) as (plant, _, calls):
        until(lambda: len(calls()) > 200)
        plant.terminate()
        said = plant.communicate(timeout=PATIENCE_S)[1]
    assert b"output was dropped" in said and len(said) < 6e6
