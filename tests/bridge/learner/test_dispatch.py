"""A real learner process beside a servo that is stepped by hand."""

import os
import signal
import time

import numpy as np
import pytest

from bridge.learner import dispatch, workers
from bridge.learner.dispatch import Dispatcher
from bridge.learner.host import LearnerJob
from bridge.process import channel
from bridge.records.recording import Recorder
from bridge.records.recording_reader import Recording
from bridge.records.replay import reproduce
from irlrig import BackgroundController, InputError
from processes import running, until
from recorded_runs import pair

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


class Live:
    def __init__(self, folder, method="direct", **changes):
        self.rig, controller = pair(method=method, **changes)
        job = LearnerJob(controller.rig, controller.settings.document, method, None, records=True)
        self.worker, self.recorder = workers.Apart(job, fork=True), Recorder(folder, controller)
        self.said, self.inputs, self.servo = [], [], controller.servo
        self.dispatcher = Dispatcher(controller, self.worker, self.recorder, self.said.append)
        self._folder = folder

    def run(self, ticks):
        for tick in range(len(self.inputs), len(self.inputs) + ticks):
            if self.servo.finished or (sample := self.rig.read(tick)) is None:
                break
            self.servo.step(row := self.servo.layout.row(sample))
            self.rig.write(u := row[self.servo.layout.command])
            self.inputs.append(u[0])
            self.dispatcher.add(row.data)

    def catch_up(self):
        until(lambda: self.dispatcher.exchange() or not self.dispatcher._unanswered)

    def replays_exactly(self):
        pid = self.worker.pid
        self.dispatcher.close()
        self.recorder.close(self.servo.result().to_dict())
        replay = reproduce(Recording(self._folder))
        assert not running(pid)
        return replay.matches and replay.updates_compared > 0


@pytest.fixture
def live(tmp_path):
    runs = []
    yield lambda *args, **changes: runs.append(Live(tmp_path, *args, **changes)) or runs[-1]
    runs[0].worker.close()


def test_late_findings_join_the_newest_command_when_the_learner_forgets(live):
    run = live(**{"learner.memory": 2.0, "duration": 3.0})
    for _ in range(7):
        os.kill(run.worker.pid, signal.SIGSTOP)
        run.run(500)
        os.kill(run.worker.pid, signal.SIGCONT)
        run.catch_up()
    steps = np.abs(np.diff(run.inputs))
    assert run.servo.result().handover_seconds >= 0.5
    assert steps[499:].max() < 1.5 * steps[:499].max()
    assert run.replays_exactly()


@pytest.mark.parametrize("method", ["direct", "paper"])
def test_a_stopped_learner_misses_samples_and_the_run_still_replays(live, monkeypatch, method):
    monkeypatch.setattr(workers, "MAX_BACKLOG_BYTES", 1000)
    monkeypatch.setattr(channel, "PIPE_BYTES", 1 << 16)
    monkeypatch.setattr(dispatch, "FAR_BEHIND_S", 0.11)
    run = live(method)
    os.kill(run.worker.pid, signal.SIGSTOP)
    run.run(1000)
    assert run.dispatcher.dropped > 500 and len(run.worker.backlog) < 10_000
    assert "behind" in run.said[0] and "missed samples" in run.said[1]
    os.kill(run.worker.pid, signal.SIGCONT)
    while run.servo.phase == "learning":
        run.catch_up()
        run.run(50)
    assert run.servo.result().status == "converged" and run.replays_exactly()


@pytest.mark.parametrize(("number", "how"), [(signal.SIGKILL, "died"), (signal.SIGSTOP, "stopped")])
def test_without_its_learner_the_servo_keeps_its_law_to_the_end(live, monkeypatch, number, how):
    run = live(**{"learner.tolerance": 1e-12, "duration": 1.0})
    run.run(400)
    run.catch_up()
    os.kill(run.worker.pid, number)
    monkeypatch.setattr(dispatch, "SILENCE_S", 0.0)
    until(lambda: run.run(10) or run.servo.finished)
    result = run.servo.result()
    assert len(run.inputs) > 1000 and (result.status, result.deployed) == ("aborted", False)
    assert result.reason.startswith(f"the learner process {how}") and result.reason in run.said
    assert run.replays_exactly()


def test_a_loop_of_ones_own_hands_over_with_the_learner_in_the_background():
    rig, plain = pair()
    with BackgroundController(plain.rig, plain.settings.document) as controller:
        ticks = iter(range(50_000))
        while not controller.handed_over:
            rig.write(controller.step(rig.read(next(ticks))))
            time.sleep(0.0005)
        with pytest.raises(InputError, match="learner's process"):
            controller.checkpoint()
    assert controller.result().deployed and controller.progress()["updates"]
    np.testing.assert_allclose(controller.result().K, [[1.9869, 3.5779]], atol=1e-4)
    with pytest.raises(InputError, match="inside"):
        controller.learn(rig.read(next(ticks)))
