"""`irlrig run` and `irlrig.run`, with real processes."""

import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest

import irlrig as api
from bridge.learner.telemetry import Subscriber
from irlrig.launch import launcher
from irlrig.scenario.document import built_in, load_document
from processes import Irlrig, descendants, irlrig, name_of, private_endpoint, running, until

PAPER_GAIN = [[1.9869, 3.5779]]
FAULTS = {"loss": 0.02, "duplicate": 0.015, "reorder": 0.015}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def paper_with(tmp_path, text):
    path = tmp_path / "scenario.toml"
    path.write_text(f"{built_in()['paper'].read_text()}\n{text}")
    return path


def test_lockstep_equals_simulate_and_the_controller_is_told_no_secret(tmp_path, monkeypatch):
    jobs, give = {}, launcher.Helper.send
    monkeypatch.setattr(
        launcher.Helper, "send", lambda to, job: (jobs.setdefault(to.name, job), give(to, job))
    )
    live = api.run("paper", clock="lockstep", seed=3, out=tmp_path).to_dict()
    offline = api.simulate("paper", seed=3).to_dict()
    assert {key: live[key] for key in offline} == offline and live["status"] == "converged"
    assert json.loads((tmp_path / "result.json").read_text()) == live
    assert jobs["controller"].document.keys() == {"format", "duration", "seed", "learner", "probe"}


def test_lockstep_repeats_exactly_under_every_fault():
    more = {"corrupt": 0.005, "delay": 0.005, "stall_at": [0.1], "stall_time": 0.02}
    document = load_document("paper", faults=FAULTS | more)
    first, second = (api.run(document, clock="lockstep").to_dict() for _ in range(2))
    assert first == second and first["status"] == "converged"
    assert np.linalg.norm(np.subtract(first["K"], PAPER_GAIN)) < 0.01
    plant, controller = first["link"]["plant"], first["link"]["controller"]
    assert min(plant["late"], plant["rejected"], controller["stale"], controller["rejected"]) > 0
    assert plant["skipped"] == 20


def test_realtime_converges_with_faults_and_publishes_telemetry(tmp_path):
    table = "".join(f"{key} = {value}\n" for key, value in FAULTS.items())
    scenario = paper_with(tmp_path, f"[faults]\n{table}stall_at = 0.1\n")
    endpoint, out = private_endpoint(), tmp_path / "out"
    out.mkdir()
    (out / "result.json").write_text("earlier")
    with Subscriber(endpoint, "") as subscriber:
        words = ("--telemetry", endpoint, "--out", out, "--cpu", "4000", "--watchdog", "9000")
        with Irlrig("run", scenario, "--json", *words) as run:
            topics = set()
            while run.process.poll() is None:
                topics.add((subscriber.receive(0.1) or {}).get("type"))
            assert run.wait() == 0
    result = run.json
    assert result["status"] == "converged" and result["truth"]["cost_error"] <= result["tolerance"]
    assert result["link"]["plant"]["missed"] > result["link"]["plant"]["skipped"] >= 49
    assert result["imitation_index"] < 0.01 and topics >= {"state", "progress"}
    assert "--cpu was refused" in run.stderr and result["realtime"]["plant"]["cpu"] != 4000
    assert "missed ticks" in run.stderr and "\x1b" not in run.stderr
    assert (out / "result.json").read_text() == "earlier"
    assert json.loads((out / "run-002" / "result.json").read_text()) == result


@on_linux
@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [
        ("launcher", signal.SIGINT, 1),
        ("launcher", signal.SIGKILL, -9),
        ("plant", signal.SIGKILL, 3),
        ("controller", signal.SIGKILL, 3),
    ],
)
def test_no_death_leaves_a_process_or_a_file_behind(victim, number, status, tmp_path):
    scenario = tmp_path / "endless.toml"
    scenario.write_text(
        built_in()["paper"].read_text().replace("[learner]", "[learner]\nmemory = 1e4")
    )
    (scratch := tmp_path / "scratch").mkdir()
    words = ("run", scenario, "--duration", "1e4", "--json", "--out", tmp_path / "out")
    with Irlrig(*words, cwd=scratch, env={"TMPDIR": str(scratch)}) as run:
        run.says("learning:")
        children = descendants(run.process.pid)
        roles = {name_of(pid)[4:]: pid for pid in children}
        os.kill((roles | {"launcher": run.process.pid})[victim], number)
        assert run.wait() == status
        until(lambda: not any(map(running, children)), "the children to end")
    assert len(children) == 4 and not list(scratch.iterdir())
    if status > 0:
        assert run.json["status"] == "aborted"
    if victim != "controller":
        assert json.loads((tmp_path / "out" / "result.json").read_text())["status"] == "aborted"


def test_a_terminal_gets_a_table_that_redraws():
    master, terminal = pty.openpty()
    command = [sys.executable, "-m", "irlrig", "run", "--clock", "lockstep"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        with open(master, "rb", buffering=0) as screen, pytest.raises(OSError):
            while chunk := screen.read(4096):
                shown += chunk
    assert run.returncode == 0
    assert shown.index(b"missed ticks") < shown.rindex(b"\x1b[2K") < shown.index(b"converged:")


@pytest.mark.parametrize(
    ("text", "words", "named"),
    [
        ("[faults]\nloss = 2", (), "faults.loss"),
        ("", ("--duration", "nan"), "--duration"),
        ("", ("--expert-log", "a.csv"), "--mapping"),
        ("", ("--telemetry", "tcp://*:5871"), "--insecure"),
    ],
)
def test_bad_input_gets_one_line_and_makes_no_folder(text, words, named, tmp_path):
    run = irlrig("run", paper_with(tmp_path, text), "--out", tmp_path / "out", *words)
    assert run.status == 2 and named in run.stderr and run.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_leaving_the_envelope_under_the_first_gain_ends_safe_with_status_1(tmp_path):
    run = irlrig("run", paper_with(tmp_path, "[safety]\nenvelope = 0.5"), "--json")
    assert run.status == 1 and "safety.envelope" in run.json["reason"]
    assert run.json["link"]["ended"] == "stopped" and not run.json["deployed"]


def test_the_expert_can_come_from_a_log_while_the_rig_has_only_a_learner(tmp_path):
    x = np.random.default_rng(0).normal(size=(2000, 2)).cumsum(axis=0)
    rows = np.column_stack([0.001 * np.arange(len(x)), x, -x @ PAPER_GAIN[0]])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,a,b,u", comments="")
    (tmp_path / "log.toml").write_text('time = "t"\nstate = ["a", "b"]\ninput = "u"')
    (tmp_path / "rig.toml").write_text(
        "[plant]\ndt = 0.001\nA = [[-1, 2], [2.2, 1.7]]\nB = [0, 3]\nexpert_until = 0\n"
        "[expert]\nK = [5, 5]\n[learner]\nK = [1.2, 2.3]\n[probe]\namplitude = 1"
    )
    words = ("--expert-log", "log.csv", "--mapping", "log.toml", "--clock", "lockstep", "--json")
    run = irlrig("run", "rig.toml", *words, "--duration", "5", cwd=tmp_path)
    assert run.json["expert_gain"] == pytest.approx(np.array(PAPER_GAIN), rel=1e-6)
