import itertools
import time

import numpy as np
import pytest

from bridge.plant import clocks
from peers.link_peers import LoggingRig, Peer, bad_frames, bad_rows, row_frame, served
from processes import until
from rt_core.errors import LinkError


def drive(peer, state, ticks, u=1.0):
    for _ in range(ticks):
        peer.send("command", tick=state["tick"], u=[u])
        state = peer.receive("state", "end")
    return state


def test_nothing_moves_before_start_and_a_finished_rig_is_left_safe():
    rig = LoggingRig(ticks=3)
    rig.report = lambda: {"score": np.float64(2)}
    with served(rig, clock="lockstep") as (endpoint, ended), Peer(endpoint) as peer:
        peer.send("hello")
        welcome = peer.receive("welcome")
        assert [welcome[key] for key in ("n", "m", "z", "watchdog_ticks")] == [2, 1, 0, 20]
        assert rig.log == []
        end = drive(peer, peer.take(), 3, u=4)
    assert (end["cause"], end["report"], ended[0].cause) == ("finished", {"score": 2}, "finished")
    assert rig.logged("write") == [4.0] * 3 and rig.log[-1] == ("safe", None)


def test_only_the_first_command_for_the_open_tick_is_applied():
    rig = LoggingRig(ticks=2)
    with served(rig, clock="lockstep") as (endpoint, _), Peer(endpoint) as peer:
        peer.take()
        for tick, u in ((1, 10), (0, 1), (0, 11), (1, 2)):
            peer.send("command", tick=tick, u=[u])
        counts = peer.receive("end")["counts"]
    assert rig.logged("write") == [1, 2] and (counts["late"], counts["rejected"]) == (1, 1)


def test_the_watchdog_takes_20_ticks_and_latches_until_a_rearm():
    rig = LoggingRig(period_s=0.02)
    with served(rig) as (endpoint, _), Peer(endpoint) as peer:
        state = peer.take()
        while not rig.logged("write"):
            state = drive(peer, state, 1)
        assert peer.receive("end")["cause"] == "watchdog"
        kinds = [kind for kind, _ in rig.log]
        since_write = kinds[len(kinds) - kinds[::-1].index("write") :]
        assert since_write[:21] == ["read"] * 20 + ["safe"]
        assert rig.notices[-1] == (False, False)
        old_run, writes = peer.run, rig.logged("write")
        assert peer.take()["cause"] == "safe"
        state = peer.take(rearm=True)
        assert state["restart"] and state["learner"]["u"] == [0.0]
        peer.send("command", run=old_run, tick=state["tick"], u=[9.0])
        peer.send("stop")
        assert peer.receive("end")["cause"] == "stopped"
    assert rig.logged("write") == writes


def test_a_safe_gain_keeps_running_after_the_controller_is_done():
    rig = LoggingRig()
    safety = {"safety": {"safe_gain": [1.0, 1.0], "watchdog_ticks": 10**6}}
    with served(rig, safety) as (endpoint, ended), Peer(endpoint) as peer:
        peer.take()
        peer.send("stop", done=True)
        until(lambda: len(rig.logged("write")) > 5)
        assert not ended and set(rig.logged("write")) == {-3.0}
    assert rig.log[-1] == ("safe", None)


def test_a_second_controller_is_refused_by_name_and_cannot_command():
    rig = LoggingRig()
    with served(rig, clock="lockstep") as (endpoint, _), Peer(endpoint) as a, Peer(endpoint) as b:
        state = a.take(name="first-one")
        b.send("command", run=a.run, tick=0, u=[9.0])
        b.send("stop", run=a.run)
        refusal = b.take(rearm=True)
        assert refusal["cause"] == "busy" and "first-one" in refusal["reason"]
        b.send("hello", v=2)
        assert b.receive("refuse")["cause"] == "version"
        assert drive(a, state, 1)["tick"] == 1
    assert rig.logged("write") == [1.0]


@pytest.mark.parametrize("fate", ["disconnected", "no command"])
def test_lockstep_gives_up_on_a_dead_or_frozen_controller(fate, monkeypatch):
    rig = LoggingRig()
    with served(rig, clock="lockstep", once=True) as (endpoint, ended), Peer(endpoint) as peer:
        drive(peer, peer.take(), 2)
        if fate == "disconnected":
            peer.socket.close()
        else:
            monkeypatch.setattr(clocks, "LOCKSTEP_PATIENCE_S", 0.2)
        until(lambda: ended)
    assert fate in ended[0].reason and rig.log[-2:] == [("read", 2), ("safe", None)]


def test_a_stall_brings_no_burst_and_no_trip_and_the_wall_clock_is_not_read(monkeypatch):
    steps = itertools.count(step=-3600)
    monkeypatch.setattr(time, "time", lambda: next(steps))
    rig, timings = LoggingRig(period_s=0.001), []
    faults = {"faults": {"stall_at": 0.005, "stall_time": 0.05}}
    options = {"watchdog_ticks": 40, "on_tick": lambda *timing: timings.append(timing)}
    with served(rig, faults, **options) as (endpoint, _), Peer(endpoint) as peer:
        peer.take()
        counts = peer.receive("end")["counts"]
    ticks, (lateness_us, _, skipped) = rig.logged("read")[:40], np.array(timings).T
    assert len(timings) == 40 and (lateness_us >= 999.99 * skipped).all()
    assert len(ticks) == 40 and np.diff(ticks).min() >= 1 and np.diff(ticks).max() >= 50
    assert counts["missed"] == counts["ticks"] == ticks[-1] - ticks[0] + 1
    assert counts["skipped"] == skipped.sum() >= 49


def test_a_plant_that_is_late_itself_still_takes_the_command():
    class Slow(LoggingRig):
        def read(self, tick):
            time.sleep(1.05 * self.info.period_s)
            return super().read(tick)

    rig = Slow(period_s=0.3)
    with served(rig) as (endpoint, _), Peer(endpoint) as peer:
        drive(peer, peer.take(), 2)
    assert rig.logged("write") == [1.0, 1.0]


def test_a_simulation_slower_than_real_time_is_told_so():
    class TooSlow(LoggingRig):
        def read(self, tick):
            time.sleep(3 * self.info.period_s * (tick - max(self.logged("read"), default=-1)))
            return super().read(tick)

    with served(TooSlow(), watchdog_ticks=100) as (endpoint, _), Peer(endpoint) as peer:
        peer.take()
        assert "cannot be read at 500 Hz" in peer.receive("end")["reason"]


def test_a_device_keeps_its_own_ticks_and_its_failure_ends_the_run():
    class Device(LoggingRig):
        def read(self, tick):
            time.sleep(0.001)
            if self.logged("write"):
                raise LinkError("the cable is out")
            return super().read(tick + 9)

    rig = Device(period_s=30)
    with served(rig, clock="device") as (endpoint, ended), Peer(endpoint) as peer:
        state = peer.take()
        end = drive(peer, state, 1)
    assert state["tick"] % 10 == 9 and (end["cause"], end["reason"]) == ("rig", "the cable is out")
    assert isinstance(ended[0], LinkError) and rig.log[-1] == ("safe", None)


def test_of_a_devices_batch_only_the_newest_sample_is_awaited():
    rig = LoggingRig(period_s=30)
    rig.behind = lambda: bool(rig.logged("write")) and rig.logged("read")[-1] < first + 30
    with served(rig, clock="device", watchdog_ticks=40) as (endpoint, _), Peer(endpoint) as peer:
        first = peer.take()["tick"]
        peer.send("command", tick=first, u=[1.0])
        states = [peer.receive("state") for _ in range(30)]
        drive(peer, states[-1], 1, u=2.0)
    assert rig.logged("write") == [1.0, 2.0]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (
            lambda rig: setattr(rig, "x", [1.0, 2.0]),
            "learner.x must be a NumPy array of shape (2,)",
        ),
        (lambda rig: setattr(rig, "write", lambda u: 1 / 0), "ZeroDivisionError"),
    ],
)
def test_a_mistake_in_a_rig_is_named_and_leaves_it_safe(fault, words):
    rig = LoggingRig()
    fault(rig)
    with served(rig, clock="lockstep") as (endpoint, ended), Peer(endpoint) as peer:
        peer.send("hello")
        peer.run = peer.receive("welcome")["run"]
        peer.send("start")
        peer.send("command", tick=0, u=[1.0])
        assert words in peer.receive("end")["reason"]
    assert words in str(ended[0]) and rig.log[-1] == ("safe", None)


@pytest.mark.parametrize("rows", [False, True])
def test_10000_bad_messages_are_counted_and_never_reach_the_actuator(rows):
    rig = LoggingRig(ticks=100)
    with served(rig, clock="lockstep") as (endpoint, _), Peer(endpoint) as peer:
        state = peer.take(rows=rows)
        for tick in range(100):
            good = {"v": 1, "type": "command", "run": peer.run, "tick": tick, "u": [666.0]}
            frames = bad_frames(good, [["u"]], 100, seed=tick)
            if rows:
                assert (state["row"][0], state["row"][9:12]) == (tick, [peer.rows, 1.0, 2.0])
                frames = bad_rows([tick, peer.rows, 1, 0, 666.0], 1, [2, 3], [4], 100, seed=tick)
            for frame in frames:
                peer.send_raw(frame)
            if rows:
                peer.send_raw(row_frame([tick, peer.rows, 1, 0, tick]))
            state = peer.receive("state", "end") if rows else drive(peer, state, 1, u=tick)
    assert rig.logged("write") == list(range(100))
    assert state["counts"]["rejected"] == 10_000


def test_a_row_commands_only_from_a_holder_that_has_asked_for_rows():
    rig = LoggingRig()
    with served(rig, clock="lockstep") as (endpoint, _), Peer(endpoint) as a, Peer(endpoint) as b:
        a.take()
        a.send_raw(row_frame([0, a.rows, 0, 0, 9.0]))
        a.send("stop")
        a.receive("end")
        old, tick = a.rows, a.take(rearm=True, rows=True)["row"][0]
        b.send_raw(row_frame([tick, a.rows, 0, 0, 9.0]))
        b.take()
        for run, u in ((old, 9.0), (a.rows, 1.0), (a.rows, 9.0)):
            a.send_raw(row_frame([tick, run, 1, 0, u]))
        a.receive("state")
    assert rig.logged("write") == [1.0] and (True, False) in rig.notices


def test_extra_frames_do_not_confuse_the_next_message():
    with served(LoggingRig(), clock="lockstep") as (endpoint, _), Peer(endpoint) as peer:
        peer.socket.send_multipart([b"", b"a", b"b", b"c"])
        assert peer.take()["tick"] == 0


@pytest.mark.parametrize("batch", [1, 16, 10**9])
def test_the_watchdog_counts_the_ticks_of_a_batch(batch):
    rig = LoggingRig(period_s=0.001)
    rig.behind = lambda: rig.logged("read")[-1] % batch > 0
    with served(rig, clock="device") as (endpoint, _), Peer(endpoint) as peer:
        first = peer.take()["tick"]
        ticks = [first]
        while (message := peer.receive("state", "end"))["type"] == "state":
            ticks.append(message["tick"])
    assert message["cause"] == "watchdog" and ticks == list(range(first, first + 20))


def test_a_dead_sensor_is_named_by_the_watchdog():
    rig = LoggingRig()
    with served(rig, clock="lockstep") as (endpoint, _), Peer(endpoint) as peer:
        state = drive(peer, peer.take(), 3)
        rig.x = np.array([1.0, np.nan])
        end = drive(peer, state, 21)
    assert "the learner's x2 (learner.x) reads nan" in end["reason"] and len(end["warnings"]) == 1


def test_a_read_that_waits_for_its_hardware_under_the_realtime_clock_is_warned_of():
    class Waiting(LoggingRig):
        def read(self, tick):
            time.sleep(1.25 * self.info.period_s)
            return super().read(tick)

    with served(Waiting(), watchdog_ticks=60) as (endpoint, _), Peer(endpoint) as peer:
        peer.take()
        assert "--clock device" in peer.receive("end")["warnings"][0]
