import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bridge.controller.link import ControllerLink
from bridge.controller.loop import ControllerLoop, ControllerOptions
from bridge.learner.dispatch import Dispatcher
from bridge.learner.host import LearnerJob
from bridge.learner.workers import InPlace
from bridge.process.stopping import StopRequest
from peers.link_peers import Peer, bad_frames, bad_rows, row_frame
from processes import private_endpoint, until
from rt_core.controller import Controller
from rt_core.errors import LinkError
from servos import sample_of

WELCOME = {"n": 2, "m": 1, "z": 0, "period_s": 0.001, "clock": "realtime", "watchdog_ticks": 20}


class Watched(Dispatcher):
    """Keeps each sample that it passes on, and holds up the loop unless `may_learn` is set."""

    def __init__(self, rig):
        scenario = {"learner": {"K": [2.0, 3.0]}}
        worker = InPlace(LearnerJob(rig, scenario, "direct", None))
        super().__init__(Controller(rig, scenario), worker)
        self.seen, self.may_learn = [], threading.Event()
        self.may_learn.set()

    def add(self, row, frame):
        self.seen.append(sample_of(self.servo.layout, np.array(row)))
        self.may_learn.wait()
        super().add(row, frame)

    def result(self):
        self.close()
        return self.servo.result()


def welcome(plant, run="r", **changes):
    plant.run = run
    plant.receive("hello")
    plant.send("welcome", **WELCOME | changes)


@contextlib.contextmanager
def controlling(rows=None, **options):
    """A scripted plant that has been started by a real loop; that loop's parts; and its future."""
    endpoint, stop = private_endpoint(), StopRequest()
    link = ControllerLink(endpoint)
    with Peer(endpoint, bind=True) as plant, contextlib.closing(link), ThreadPoolExecutor() as pool:
        greeted = pool.submit(link.greet, 60, stop)
        welcome(plant, rows=rows)
        controller = Watched(greeted.result().rig)
        options = ControllerOptions(**{"silence_s": 60} | options)
        ending = pool.submit(ControllerLoop(controller, link, greeted.result(), options, stop).run)
        try:
            start = plant.receive("start")
            assert (start["run"], start["rows"]) == ("r", rows is not None)
            yield plant, controller, link, ending
        finally:
            stop.reason = "stopped by the test"
            controller.may_learn.set()


def state(plant, tick):
    plant.send("state", tick=tick, learner={"x": [tick, 1], "u": [0]})


def test_a_backlog_gets_one_answer_and_is_learned_in_full():
    with controlling() as (plant, controller, link, ending):
        controller.may_learn.clear()
        state(plant, 0)
        assert plant.receive("command")["u"] == [-3.0]
        until(lambda: controller.seen)
        for tick in (1, 2, 2, 4, 3, 5, 1):
            state(plant, tick)
        threading.Timer(0.5, controller.may_learn.set).start()
        command = plant.receive("command")
        assert (command["tick"], command["u"]) == (5, [-13.0])
        plant.send("end", cause="watchdog", reason="too slow")
        assert ending.result().cause == "watchdog" and link.rejected == 0
    assert [sample.tick for sample in controller.seen] == [0, 1, 2, 4, 5]
    assert (controller.result().status, controller.result().reason) == ("aborted", "too slow")


def test_a_bad_expert_half_is_named_and_costs_no_command():
    with controlling() as (plant, controller, link, ending):
        for tick in range(5):
            expert = {"x": [0, float("nan")], "u": [0]} if tick < 4 else "off"
            plant.send("state", tick=tick, learner={"x": [tick, 1], "u": [0]}, expert=expert)
            assert plant.receive("command")["u"] == [-2 * tick - 3]
        plant.send("end", cause="finished")
        assert ending.result().cause == "finished" and link.rejected == 0
    result = controller.result()
    assert (result.samples["used"], result.samples["rejected"]) == (5, 5)
    assert result.warnings[0].startswith("the expert's x2 was not a finite number in 4 samples")


def test_a_dead_sensor_is_named_when_the_watchdog_trips():
    with controlling() as (plant, _, _, ending):
        plant.send("state", tick=0, learner={"x": [0.0, float("nan")], "u": [0]})
        plant.send("end", cause="watchdog", reason="no command came")
        assert "the learner's x2 is not a finite number" in ending.result().reason


@pytest.mark.parametrize("answer", ["refuse", "silence", "end"])
def test_waiting_survives_a_restart_between_the_welcome_and_the_start(answer):
    with controlling(wait=True, silence_s=0.5 if answer == "silence" else 60) as (plant, *_):
        if answer != "silence":
            plant.send(answer, cause="run" if answer == "refuse" else "shutdown")
        welcome(plant, "second")
        until(lambda: plant.receive("start")["run"] == "second")
        state(plant, 0)
        assert plant.receive("command")["run"] == "second"


def test_10000_bad_messages_are_counted_and_never_reach_the_integrals():
    paths = [["learner", "x"]]
    with controlling() as (plant, controller, link, ending):
        for tick in range(100):
            good = {"v": 1, "type": "state", "run": "r", "tick": tick}
            good["learner"] = {"x": [tick, 1], "u": [666]}
            good["expert"] = {"x": [6, 6], "u": [6], "e": [6]}
            for frame in bad_frames(good, paths, 100, seed=tick):
                plant.send_raw(frame)
            state(plant, tick)
            until(lambda tick=tick: len(controller.seen) > tick)
        plant.send("end", cause="finished")
        assert ending.result().cause == "finished" and link.rejected == 10_000
        while plant.socket.poll(0):
            message = plant.receive("command", "start")
            assert message["type"] == "start" or message["u"] == [-2 * message["tick"] - 3]
    seen = [(sample.tick, sample.expert, sample.learner.u[0]) for sample in controller.seen]
    assert seen == [(tick, None, 0) for tick in range(100)]


def state_row(tick, x, u=0.0, expert=()):
    """With the timing unknown, in the run whose number is 77."""
    head = [tick, 0, 1, 0, bool(expert), 0, *[np.nan] * 3, 77]
    return [*head, *x, u, 0, *(expert or [np.nan] * 4)]


def test_10000_bad_rows_are_counted_and_never_reach_the_integrals():
    with controlling(rows=77) as (plant, controller, link, ending):
        for tick in range(100):
            good = state_row(tick, [tick, 1], 666, expert=[6] * 4)
            for frame in bad_rows(good, 9, [], [10, 11], 100, seed=tick):
                plant.send_raw(frame)
            plant.send_raw(row_frame(state_row(tick, [tick, 1])))
            assert plant.receive("command")["row"][:2] == [tick, 77]
        plant.send_raw(row_frame(state_row(99, [6, 6], 666)))
        plant.send("end", cause="finished")
        assert ending.result().cause == "finished" and link.rejected == 10_000
    seen = [(sample.tick, sample.expert, sample.learner.u[0]) for sample in controller.seen]
    assert seen == [(tick, None, 0) for tick in range(100)]


def test_a_bad_half_in_a_row_is_named_as_in_a_map():
    with controlling(rows=77) as (plant, controller, _, ending):
        plant.send_raw(row_frame(state_row(0, [0, 1], expert=[0, np.inf, 0, 0])))
        assert plant.receive("command")["row"] == [0, 77, 1, 0, -3]
        plant.send_raw(row_frame(state_row(1, [0, np.nan])))
        plant.send("end", cause="watchdog", reason="no command came")
        assert "the learner's x2 is not a finite number" in ending.result().reason
    assert controller.result().warnings[0].startswith("the expert's x2 was not a finite number")


def test_a_plant_that_sends_only_bad_states_is_lost_and_the_fault_is_named():
    with controlling(silence_s=1.0) as (plant, _, _, ending):
        plant.send("state", tick=0, learner={"x": [1.0], "u": [0]})
        assert ending.result().cause == "lost"
        assert "x is not an array of 2 numbers" in ending.result().reason
        assert plant.receive("stop", "command")["type"] == "stop"


def test_waiting_takes_the_same_rig_back_without_rearming_and_refuses_another():
    with controlling(wait=True, rearm=True) as (plant, controller, _, ending):
        state(plant, 50)
        plant.send("end", cause="shutdown")
        welcome(plant, "second")
        assert plant.receive("start")["rearm"] is False
        plant.send("state", run="r", tick=51)
        state(plant, 0)
        assert plant.receive("command")["run"] == "second"
        plant.send("end", cause="shutdown")
        welcome(plant, "third", period_s=0.002)
        assert "different rig" in ending.result().reason
    assert [sample.tick for sample in controller.seen] == [50, 0]


def test_the_last_message_of_a_plant_that_has_exited_is_still_read():
    with controlling() as (plant, controller, _, ending):
        controller.may_learn.clear()
        state(plant, 0)
        until(lambda: controller.seen)
        plant.send("end", cause="finished", report={"score": 1})
        plant.socket.close(linger=60_000)
        threading.Timer(0.3, controller.may_learn.set).start()
        assert ending.result().section("report") == {"score": 1}


@pytest.mark.parametrize(("change", "words"), [({"v": 2}, "protocol 2"), ({"n": 99}, "n is 99")])
def test_an_unusable_plant_is_named(change, words):
    endpoint = private_endpoint()
    link = ControllerLink(endpoint)
    with Peer(endpoint, bind=True) as plant, contextlib.closing(link), ThreadPoolExecutor() as pool:
        greeted = pool.submit(link.greet, 60, StopRequest())
        welcome(plant, **change)
        with pytest.raises(LinkError, match=words):
            greeted.result()
