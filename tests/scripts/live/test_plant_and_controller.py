"""`irlrig plant`, `irlrig controller` and `irlrig keygen`, each in a process of its own."""

import signal

import numpy as np
import pytest

from processes import PATIENT, Irlrig, free_tcp_endpoint, irlrig, private_endpoint, until

CONTROLLER = """
[learner]
K = [1.2129, 2.2812]
gamma = 40
[probe]
amplitude = 1
band = [0.7, 30]
"""
# The simulator behind a log of what reaches its actuator. It never finishes.
RIG = """
from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator

class Rig(Simulator):
    def __init__(self, scenario):
        super().__init__(Scenario.read(load_document("paper", **{"plant.dt": 0.004})))
        self.log = open("log", "w", buffering=1)
    def read(self, tick):
        self.log.write("read\\n")
        return super().read(tick)
    def write(self, u):
        self.log.write("write\\n")
        super().write(u)
    def go_safe(self):
        self.log.write("safe\\n")
        super().go_safe()
    def notify(self, probing, handed_over):
        super().notify(probing, False)
    def close(self):
        self.log.write("close\\n")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "controller.toml").write_text(CONTROLLER)
    # With forgetting, learning goes on for the whole duration.
    (tmp_path / "endless.toml").write_text(
        "duration = 1e4\n" + CONTROLLER.replace("gamma = 40", "gamma = 40\nmemory = 1e4")
    )
    (tmp_path / "my_rig.py").write_text(RIG)
    return tmp_path


def is_the_papers_gain(result):
    return np.linalg.norm(np.subtract(result["K"], [[1.9869, 3.5779]])) < 0.01


def test_a_controller_that_starts_first_learns_over_curve_from_its_own_tables():
    assert [irlrig("keygen", f"keys/{name}").status for name in ("rig", "lab", "rig")] == [0, 0, 2]
    link = ("--endpoint", free_tcp_endpoint())
    keys = ("--key", "keys/lab.key_secret", "--plant-key", "keys/rig.key")
    with Irlrig("controller", "controller.toml", *link, *keys, "--wait", "--json") as controller:
        controller.says("waiting for a plant")
        keys = ("--key", "keys/rig.key_secret", "--allow", "keys")
        assert irlrig("plant", "paper", *link, *keys, "--clock", "lockstep").status == 0
        assert controller.wait() == 0
    assert is_the_papers_gain(controller.json) and "truth" not in controller.json


def test_a_users_rig_is_held_for_a_time_and_closed_safe(folder):
    link = ("--endpoint", "ipc://rig")
    with Irlrig("plant", "--rig", "my_rig:Rig", *link, "--clock", "lockstep") as plant:
        plant.says("serving")
        second = irlrig("plant", "--rig", "builtins:dict", *link)
        assert second.status == 3 and "ipc://rig is already in use" in second.stderr
        controller = irlrig("controller", "controller.toml", *link, "--hold", "1", "--json")
        assert (controller.status, plant.wait()) == (0, 0)
    result = controller.json
    assert is_the_papers_gain(result) and result["deployed"]
    assert 1 < 0.004 * result["link"]["plant"]["ticks"] - result["handover_seconds"] < 2
    assert (folder / "log").read_text().split()[-2:] == ["safe", "close"]
    assert not (folder / "rig").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_killed_or_frozen_controller_leaves_the_plant_safe_within_20_ticks(number, folder):
    def log():
        return (folder / "log").read_text().split()

    link = ("--endpoint", private_endpoint())
    with (
        Irlrig("plant", "--rig", "my_rig:Rig", *link) as plant,
        Irlrig("controller", "endless.toml", *link, "--wait", "--quiet") as controller,
    ):
        plant.says("held by")
        until(lambda: "write" in log() or "safe" in log())
        controller.signal(number)
        plant.says("safe state")
        if number == signal.SIGSTOP:
            controller.signal(signal.SIGCONT)
            assert controller.wait() == 3 and "safe state" in controller.stderr
        plant.signal(signal.SIGINT)
        assert plant.wait() == 0
    before, _, after = " ".join(log()).partition("safe")
    # On a busy machine a read can be slow, and then counts for each slot that it took.
    reads = before.rpartition("write")[2].split()
    assert set(reads) == {"read"} and len(reads) <= 20 and "write" not in after


def test_a_restarted_controller_must_rearm_and_resumes_its_checkpoint(folder):
    link = ("--endpoint", private_endpoint())
    again = ("controller", "endless.toml", *link, "--checkpoint", "saved.npz", "--wait", "--json")
    with Irlrig("plant", "paper", *link, "--clock", "lockstep") as plant:
        with Irlrig(*again) as first:
            until((folder / "saved.npz").exists)
            first.signal(signal.SIGKILL)
        plant.says("safe state")
        refused = irlrig(*again)
        assert refused.status == 3 and "--rearm" in refused.json["reason"]
        with Irlrig(*again, "--rearm") as second:
            second.says("learning:")
            plant.signal(signal.SIGKILL)
            second.signal(signal.SIGINT)
            assert second.wait() == 1
    assert "resuming" in second.stderr
    assert second.json["samples"]["used"] > 2 * second.json["link"]["controller"]["states"]


def test_a_killed_plant_ends_the_controller_with_what_it_had_learned():
    link = ("--endpoint", private_endpoint())
    with (
        Irlrig("plant", "paper", *link, *PATIENT) as plant,
        Irlrig(
            "controller", "endless.toml", *link, "--connect-timeout", "200", "--json"
        ) as control,
    ):
        until(lambda: "updates" in control.stderr.replace("updates 0", ""))
        plant.signal(signal.SIGKILL)
        assert control.wait() == 3
    assert control.json["status"] == "aborted" and is_the_papers_gain(control.json)


def test_a_waiting_controller_learns_on_from_a_restarted_plant_and_replays(folder):
    link = ("--endpoint", "ipc://rig")
    words = ("endless.toml", *link, "--wait", "--json", "--out", "out")
    with Irlrig("controller", *words) as controller:
        with Irlrig("plant", "paper", *link, *PATIENT):
            controller.says("learning:")
        with Irlrig("plant", "paper", *link, *PATIENT) as plant:
            controller.says("the plant is back")
            until(lambda: controller.stderr.partition("is back")[2].count("learning:") > 1)
            controller.signal(signal.SIGINT)
            assert controller.wait() == 1
            plant.says("stopped by the user")
    # One interval across the restart would put the estimate of A far off.
    assert controller.json["A"] == pytest.approx(np.array([[-1, 2], [2.2, 1.7]]), abs=1e-6)
    assert irlrig("replay", "out", "--json").json["Q"] == controller.json["Q"]


@pytest.mark.parametrize(
    ("words", "status", "named"),
    [
        (("plant", "--rig", "my_rig"), 2, "module:factory"),
        (("plant", "--rig", "absent:make"), 2, "no module absent"),
        (("plant", "--rig", "json:absent"), 2, "no function or class named absent"),
        (("plant", "--rig", "builtins:dict"), 2, "needs the methods describe, read"),
        (("plant", "--rig", "json:load"), 3, "AttributeError"),
        (("plant", "--clock", "device"), 2, "needs --rig"),
        (("controller", "--key", "a"), 2, "--plant-key"),
        (("controller", "--connect-timeout", "0.1", "--quiet"), 3, "no plant answered"),
    ],
)
def test_a_mistake_gets_its_fix(words, status, named):
    command = irlrig(*words, "--endpoint", private_endpoint())
    assert command.status == status and named in command.stderr
