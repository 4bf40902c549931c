import copy
import json
import shutil

import numpy as np
import pytest

from bridge.records.recording import Recorder
from irlrig.cli import main
from recorded_runs import FORMAT_1, drive, finish, learn, pair, record, replay_json


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, record(folder, *pair())


def assert_exact(capsys, folder, result):
    status, replayed = replay_json(capsys, folder)
    assert replayed.pop("replay")["matches"] is True
    assert replayed == result
    assert status == (result["status"] != "converged")


@pytest.mark.parametrize("method", ["direct", "paper"])
def test_a_run_with_skipped_ticks_and_lost_samples(tmp_path, capsys, method):
    ticks = np.cumsum(1 + (np.random.default_rng(0).random(3000) < 0.01)).tolist()
    result = record(tmp_path, *pair(method=method, **{"plant.loss": 0.005}), ticks=ticks)
    assert result["updates"] and result["samples"]["gaps"]
    assert_exact(capsys, tmp_path, result)


@pytest.mark.parametrize("name", ["servo", "outputs"])
def test_a_rig_that_does_not_measure_its_whole_state(tmp_path, capsys, name):
    result = record(tmp_path, *pair(name))
    assert result["deployed"] and result["law"]["F"]
    assert_exact(capsys, tmp_path, result)


@pytest.mark.parametrize("start", ["restore", "preload"])
def test_a_run_that_began_with_data(tmp_path, capsys, start):
    rig, earlier = pair()
    samples = []
    for tick in range(200):
        samples.append(copy.deepcopy(rig.read(tick)))
        rig.write(earlier.step(samples[-1]))
    rig, controller = pair()
    if start == "restore":
        controller.restore(earlier.checkpoint())
    else:
        controller.preload(samples)
    assert_exact(capsys, tmp_path, record(tmp_path, rig, controller))
    status, refusal = replay_json(capsys, tmp_path, "--set", "learner.interval=0.02")
    assert status == 2 and "only the sums" in refusal["reason"]


def test_a_reconnect_a_bad_sample_and_an_abort(tmp_path, capsys):
    rig, controller = pair(**{"plant.noise": 0.01})
    recorder = Recorder(tmp_path, controller)
    drive(rig, controller, recorder, range(1000))
    bad = copy.deepcopy(rig.read(1000))
    bad.expert.x[0] = np.inf
    learn(controller, bad, recorder)
    controller.reconnect()
    recorder.event("reconnect")
    drive(rig := pair(**{"plant.noise": 0.01})[0], controller, recorder, range(1000))
    controller.abort("the plant was lost")
    recorder.event("abort", reason="the plant was lost")
    result = finish(tmp_path, rig, controller, recorder)
    assert (result["reason"], result["samples"]["rejected"]) == ("the plant was lost", 1)
    assert_exact(capsys, tmp_path, result)


def test_an_edited_result_is_a_mismatch_and_a_damaged_one_is_named(tmp_path, capsys):
    result = record(tmp_path, *pair())
    result["Q"][0][0] = np.nextafter(result["Q"][0][0], 0)
    (tmp_path / "result.json").write_text(json.dumps(result), encoding="utf-16")
    status, replayed = replay_json(capsys, tmp_path)
    assert status == 1
    assert (replayed["replay"]["matches"], replayed["replay"]["differences"]) == (False, ["Q"])
    (tmp_path / "result.json").write_text(json.dumps(result | {"K": [[1.0]]}))
    status, replayed = replay_json(capsys, tmp_path)
    assert status == 0 and "its K has the wrong type or size" in replayed["warnings"][-1]


def test_relearning_scales_the_cost_with_the_weights_and_claims_no_deployment(run, capsys):
    folder, result = run
    changes = ["learner.R=4", "learner.gamma=80", "learner.Q0=[4, 2]"]
    status, relearned = replay_json(capsys, folder, *(f"--set={text}" for text in changes))
    assert status == 0 and result["deployed"]
    np.testing.assert_allclose(relearned["Q"], 4 * np.array(result["Q"]), rtol=1e-3)
    assert (relearned["deployed"], relearned["handover_seconds"]) == (False, None)
    assert "imitation_index" not in relearned and relearned["replay"]["matches"] is None


def test_relearning_concludes_when_the_data_ends(run, capsys):
    status, relearned = replay_json(capsys, run[0], "--set", "learner.tolerance=1e-12")
    assert (status, relearned["status"]) == (1, "undetermined")
    assert relearned["data_seconds"] == pytest.approx(run[1]["data_seconds"])
    status, relearned = replay_json(capsys, run[0], "--method", "paper")
    assert (status, relearned["method"]) == (0, "paper")


def test_a_scenario_file_finds_the_experts_own_cost(run, capsys, tmp_path):
    path = tmp_path / "diagonal.toml"
    path.write_text("seed = 99\n[learner]\nR = 2\ngamma = 3\n")
    words = ["--scenario", path, "--set", "learner.structure=diagonal"]
    _, relearned = replay_json(capsys, run[0], *words)
    np.testing.assert_allclose(relearned["Q"], np.diag([8, 12]), atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("learner.tolerance", "KEY=VALUE"),
        ("probe.amplitude=2", "already taken"),
        ("learner.tolerence=0.1", "tolerence"),
        ("learner.tolerance=much", "learner.tolerance"),
        ("learner.R.x=1", "not a table"),
    ],
)
def test_a_bad_change_is_named(run, capsys, change, message):
    status, refusal = replay_json(capsys, run[0], "--set", change)
    assert status == 2 and message in refusal["reason"]


@pytest.mark.parametrize("command", ["replay", "export", "report"])
def test_what_is_no_recording_is_refused(tmp_path, capsys, command):
    (tmp_path / "notes.txt").write_text("not a recording")
    for name, message in (("absent", "not a folder"), (".", "holds no"), ("notes.txt", "not an")):
        assert main([command, str(tmp_path / name)]) == 2
        assert message in capsys.readouterr().err


def test_the_first_releases_run_comes_back_with_its_own_figures(capsys, tmp_path):
    # That run had no link, so its result gets the figures that a linked run adds.
    linked = {"link": {"missed": 3}, "realtime": {"fifo": None}, "truth": {"gain_error": 0.01}}
    stored = json.loads((FORMAT_1 / "result.json").read_text()) | linked
    (tmp_path / "result.json").write_text(json.dumps(stored))
    shutil.copy(FORMAT_1 / "run.mcap", tmp_path)
    _, replayed = replay_json(capsys, tmp_path)
    for key in ("handover_seconds", "imitation_index", "final_state", "link", "realtime", "truth"):
        assert replayed[key] == stored[key]
    assert {key: replayed["replay"]["recorded"][key] for key in stored} == stored
