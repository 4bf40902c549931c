"""Recordings and checkpoints of real plant and controller processes."""

import contextlib
import os
import re
import signal

import numpy as np
import pytest

from bridge.records.checkpoint import restore_checkpoint
from bridge.records.recording_reader import Recording, Tick
from irlrig.cli import main
from irlrig.scenario.document import built_in
from processes import PATIENT, Irlrig, descendants, name_of, private_endpoint, running, until
from recorded_runs import pair, replay_json
from rt_core.errors import InputError
from rt_core.result import Update


def ticks_in(folder):
    try:
        return [item.sample.tick for _, item in Recording(folder) if isinstance(item, Tick)]
    except InputError:
        return []


def has_update(folder):
    return any(isinstance(item, Update) for _, item in Recording(folder))


def helper(command, name):
    """The id of the command's learner or recorder."""

    def find():
        for pid in descendants(command.process.pid):
            if name_of(pid) == f"irl-{name}":
                return pid
        return None

    return until(find, f"the {name}")


@pytest.fixture
def endless(tmp_path):
    """The paper's scenario with a tolerance that no run reaches."""
    path = tmp_path / "endless.toml"
    text = built_in()["paper"].read_text().replace("[plant]", "[plant]\nnoise = 1e-7")
    text = re.sub("duration = .*", "duration = 600.0", text)
    path.write_text(re.sub("tolerance = .*", "tolerance = 1e-12", text))
    return path


@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_a_run_is_recorded_whole_and_replays_exactly(tmp_path, capsys, clock):
    with Irlrig("run", "--clock", clock, "--out", tmp_path, "--json") as run:
        assert run.wait() == 0
    status, replayed = replay_json(capsys, tmp_path)
    account = replayed.pop("replay")
    assert (status, account["matches"], replayed) == (0, True, run.json)
    assert account["samples"] == run.json["link"]["controller"]["states"]


def test_a_run_whose_learner_is_killed_keeps_control_and_replays_exactly(tmp_path, capsys, endless):
    folder = tmp_path / "run"
    with Irlrig("run", endless, "--out", folder, "--json") as run:
        until(lambda: len(ticks_in(folder)) > 800)
        os.kill(helper(run, "learner"), signal.SIGKILL)
        run.says("the learner process died")
        seen = len(ticks_in(folder))
        until(lambda: len(ticks_in(folder)) > seen + 800)
        run.signal(signal.SIGINT)
        assert run.wait() == 1
    result, replayed = run.json, replay_json(capsys, folder)[1]
    assert result["status"] == "aborted" and "the learner process died" in result["reason"]
    account = replayed.pop("replay")
    assert (account["matches"], replayed) == (True, result)
    assert account["samples"] == result["link"]["controller"]["states"]


def test_a_run_killed_with_all_its_processes_opens(tmp_path, capsys, endless):
    folder = tmp_path / "run"
    with Irlrig("run", endless, "--out", folder) as run:
        until(lambda: ticks_in(folder) and has_update(folder))
        seen = until(lambda: len(ticks := ticks_in(folder)) > 1000 and ticks)
        family = [run.process.pid, *descendants(run.process.pid)]
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in family:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
        run.wait()
    assert ticks_in(folder)[: len(seen)] == seen
    status, replayed = replay_json(capsys, folder)
    assert (status, replayed["status"], replayed["replay"]["complete"]) == (1, "aborted", False)
    assert replayed["replay"]["updates_compared"] and not replayed["replay"]["differences"]
    assert replay_json(capsys, folder, "--set", "learner.tolerance=0.001")[0] == 0
    assert main(["export", str(folder)]) == 0


def test_a_killed_controller_leaves_no_process_and_its_successor_resumes(tmp_path, capsys, endless):
    endpoint, saved = private_endpoint(), tmp_path / "state.npz"
    shared = ("--endpoint", endpoint, "--checkpoint", saved, "--out", tmp_path / "runs", "--json")
    with (
        Irlrig("plant", "--endpoint", endpoint, *PATIENT),
        Irlrig("controller", endless, *shared) as first,
    ):
        until(saved.exists)
        family = descendants(first.process.pid)
        os.kill(helper(first, "learner"), signal.SIGSTOP)
        first.signal(signal.SIGKILL)
        until(lambda: not any(map(running, family)), "its helpers to end")
    restore_checkpoint(saved, earlier := pair()[1])
    with (
        Irlrig("plant", "--endpoint", endpoint, *PATIENT),
        Irlrig("controller", "paper", *shared) as second,
    ):
        assert second.wait() == 0, second.stderr
    result, account = second.json, replay_json(capsys, tmp_path / "runs" / "run-002")[1]["replay"]
    np.testing.assert_allclose(result["K"], [[1.9869, 3.5779]], atol=1e-3)
    assert result["samples"]["used"] > earlier.result().samples["used"] > 0
    assert result["data_seconds"] > earlier.result().data_seconds
    assert account["matches"] is True
