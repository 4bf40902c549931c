"""`irlrig latency` with real processes. Nothing here depends on how fast the machine is."""

import os
import signal
import sys

import pytest

from irlrig.cli import main
from irlrig.latency.measure import message_sizes
from irlrig.latency.plot import write_plot
from irlrig.latency.search import search
from irlrig.latency.text import describe
from irlrig.scenario.document import load_document
from peers.link_peers import Peer, row_frame, served
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from processes import (
    PATIENT,
    Irlrig,
    descendants,
    irlrig,
    name_of,
    private_endpoint,
    running,
    until,
)

TIMES = ("p50_us", "p99_us", "p999_us", "max_us")


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    plot = tmp_path_factory.mktemp("latency") / "latency.png"
    words = ("--rate", 200, "--duration", 1.2, "--cpu", 4095, "--share-cpus")
    words += ("--transport", "unix", "--budget", "missed_percent=100")
    return irlrig("latency", *words, "--plot", plot, "--json"), plot


def test_the_loop_and_the_echo_each_account_for_every_tick(measured):
    command, plot = measured
    figures = command.json
    assert command.status == 0 and figures["rate_hz"] == 200
    for side in (figures["loop"], figures["baseline"]):
        assert side["ticks"] >= 240 and side["skipped"] <= side["missed"] < side["ticks"]
        for times in (side, side["lateness"]):
            assert [times[key] for key in TIMES] == sorted(times[key] for key in TIMES)
            assert sum(times["histogram"]["counts"]) == side["ticks"] - side["skipped"]
    assert figures["loop"]["compute"]["p50_us"] > 0 and figures["loop"]["analysis_percent"] > 0
    assert figures["ratio"]["p50"] == figures["loop"]["p50_us"] / figures["baseline"]["p50_us"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_refused_option_warns_once_and_is_not_shown_as_in_force(measured):
    command, _ = measured
    assert command.stderr.count("irlrig: --cpu") == 1
    assert [tuning["cpu"] for tuning in command.json["realtime"].values()] == [None, None]


def test_a_search_is_printed_and_drawn(measured, tmp_path):
    def try_rate(rate_hz):
        loop = {"missed_percent": 0.0 if rate_hz <= 1000 else None}
        return {"loop": loop, "baseline": {"missed_percent": 50.0 * (rate_hz > 2000)}}

    figures = measured[0].json | {"search": search(try_rate, 1000.0)}
    assert "1000 Hz for the loop, 2000 Hz for the echo" in describe(figures)
    write_plot(tmp_path / "search.svg", figures)
    assert "Missed ticks" in (tmp_path / "search.svg").read_text()


def test_a_budget_that_is_not_met_gives_status_1():
    words = ("--method", "paper", "--transport", "tcp", "--duration", 0.2)
    command = irlrig("latency", *words, "--budget", "p50_us=0", "--budget", "missed=1e9")
    assert command.status == 1 and "paper method, 1000 Hz over tcp" in command.stdout
    assert "Budget NOT MET: p50_us" in command.stdout and "Budget met: missed" in command.stdout


@pytest.mark.parametrize("name", ["paper", "quadrotor"])
def test_the_echo_has_the_sizes_of_real_messages(name):
    rig = Simulator(scenario := Scenario.read(load_document(name)))
    with served(rig, clock="lockstep") as (endpoint, _), Peer(endpoint) as peer:
        state = row_frame(peer.take(rows=True)["row"])
    command = row_frame([0.0] * (4 + scenario.rig.m))
    assert message_sizes(scenario.rig) == (len(state), len(command))


def test_an_outside_plant_is_timed_and_left_in_its_safe_state():
    endpoint = private_endpoint()
    with Irlrig("plant", "--endpoint", endpoint, *PATIENT) as plant:
        plant.says("serving")
        command = irlrig("latency", "--endpoint", endpoint, "--duration", 0.5, "--json")
        assert command.status == 0 and "will move" in command.stderr
        plant.says("safe state: the controller let go: the latency was measured")
        loop = command.json["loop"]
        assert loop["ticks"] >= 500 and loop["p50_us"] > 0 and command.json["baseline"] is None
        again = irlrig("latency", "--endpoint", endpoint)
        assert again.status == 3 and "--rearm" in again.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [("latency", signal.SIGINT, 1), ("latency", signal.SIGKILL, -9), ("echo", signal.SIGKILL, 3)],
)
def test_no_process_outlives_a_measurement(victim, number, status):
    with Irlrig("latency", "--duration", 600) as command:

        def started():
            pids = {name_of(pid): pid for pid in descendants(command.process.pid)}
            return {"irl-timed plant", "irl-timed contr", "irl-echo"} <= set(pids) and pids

        roles = until(started)
        os.kill(roles.get(f"irl-{victim}", command.process.pid), number)
        assert command.wait() == status
        until(lambda: not any(map(running, roles.values())), "the children to end")


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--rate nan", "from 1 to 100000"),
        ("--rate 1", "at 1 Hz, "),
        ("--duration 0", "above 0"),
        ("--rate 100000 --duration 9999", "shorten --duration"),
        ("--budget p98=1", "the figures are p50_us"),
        ("--budget p99_us=1ms", "no unit"),
        ("--plot kept.png", "already exists"),
        ("--plot figures.txt", "must end in"),
        ("--plot absent/new.png", "not a folder"),
        ("--rearm", "add --endpoint"),
        ("--endpoint ipc://unused --search", "sets its own rate"),
        ("--endpoint ipc://unused --budget ratio.p50=2", "no echo"),
        ("--endpoint nonsense", "not an endpoint"),
    ],
)
def test_bad_usage_is_refused_with_the_fix(words, advice, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.png").write_text("mine")
    assert main(["latency", *words.split()]) == 2
    assert advice in capsys.readouterr().err
    assert (tmp_path / "kept.png").read_text() == "mine"
