"""The parts of `irlrig latency` that need no process."""

import math

import numpy as np
import pytest

from bridge.link import wire
from bridge.link.states import TIMINGS
from irlrig.latency import budget
from irlrig.latency.endless import at_rate, endless
from irlrig.latency.search import HIGHEST_HZ, RESOLUTION, search
from irlrig.latency.ticks import ReportedTicks, Ticks, distribution
from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.controller import Controller
from rt_core.errors import InputError
from rt_core.signals import RigInfo


def test_percentiles_are_times_that_occurred_and_the_histogram_holds_every_one():
    times = np.random.default_rng(0).permutation(np.arange(2000) + 0.5)
    figures = distribution(times)
    levels = [figures[key] for key in ("p50_us", "p99_us", "p999_us", "max_us")]
    assert levels == [999.5, 1979.5, 1997.5, 1999.5]
    histogram = figures["histogram"]
    assert np.histogram(times, histogram["edges_us"])[0].tolist() == histogram["counts"]
    assert sum(histogram["counts"]) == 2000 and distribution([])["p50_us"] is None


def test_skipped_and_unanswered_ticks_are_missed_and_stay_in_the_tails():
    ticks = Ticks(1000.0)
    ticks.add(10.0, 100.0, 0)
    ticks.add(20.0, math.nan, 0)
    ticks.add(7030.0, 100.0, 7)
    figures = ticks.figures()
    assert [figures[key] for key in ("ticks", "missed", "skipped")] == [10, 8, 7]
    assert figures["missed_percent"] == 80
    assert (figures["max_us"], figures["lateness"]["max_us"]) == (8110, 7030)


def test_an_outside_plant_is_counted_from_its_first_state_and_may_report_nothing():
    welcome = wire.Welcome("r", RigInfo(1, 1, 0, 0.01), "device", 20, None)
    told, silent = ReportedTicks(welcome), ReportedTicks(welcome)
    for tick, timing in (
        (50, {"missed": 9}),
        (51, {"missed": 9, "round_trip_us": 200}),
        (54, {"missed": 12}),
        (55, {"missed": 12, "round_trip_us": 300}),
    ):
        row = [tick, *[math.nan] * 9]
        silent.add(row)
        for key, value in timing.items():
            row[TIMINGS[key]] = value
        told.add(row)
    keys = ("ticks", "missed", "p50_us", "max_us")
    assert [told.figures()[key] for key in keys] == [5, 3, 300, 30_300]
    assert [silent.figures()[key] for key in keys] == [5, None, None, None]
    with pytest.raises(InputError, match="lockstep"):
        ReportedTicks(welcome._replace(clock="lockstep"))


@pytest.mark.parametrize("limits_hz", [(2500, 7000), (130, 1000), (5, 40), (1e9, 3000)])
def test_the_search_brackets_each_side_and_tries_no_rate_twice(limits_hz):
    tried = []

    def try_rate(rate_hz):
        tried.append(rate_hz)
        shares = ({"missed_percent": 1.0 if rate_hz <= limit else 1.1} for limit in limits_hz)
        return dict(zip(("loop", "baseline"), shares, strict=True))

    found = search(try_rate, 1000.0)
    assert len(set(tried)) == len(tried) < 20
    for rate_hz, limit in zip((found["loop_hz"], found["baseline_hz"]), limits_hz, strict=True):
        if limit < 10:
            assert rate_hz is None
        else:
            assert min(limit, HIGHEST_HZ) / RESOLUTION <= rate_hz <= limit


def test_a_budget_includes_its_limit_and_is_not_met_by_an_unknown_figure():
    figures = {"loop": {"missed": 0, "p99_us": None, "compute": {"max_us": 8}}, "ratio": None}
    limits = budget.read_limits("missed=0, p99_us=5,compute.max_us=7,ratio.p50=2")
    assert [check["met"] for check in budget.check(limits, figures)] == [True, False, False, False]


@pytest.mark.parametrize("rate_hz", [20, 100, 100_000])
def test_another_rate_keeps_the_interval_and_band_valid(rate_hz):
    changes = {"learner.interval": 0.02, "probe.band": [100.0, 3000.0]}
    scenario = at_rate(Scenario.read(load_document("paper", **changes)), rate_hz)
    assert scenario.rig.period_s == 1 / rate_hz
    assert 2 <= scenario.settings.interval_ticks <= 1000
    assert scenario.settings.probe.band_rad_s[1] < math.pi * rate_hz


@pytest.mark.parametrize(("method", "least_share"), [("direct", 0.001), ("paper", 0.9)])
def test_an_endless_scenario_keeps_analysing_past_its_usual_verdict(method, least_share):
    scenario = Scenario.read(load_document("paper", duration=1.0))
    rig = Simulator(scenario)
    controller = Controller(scenario.rig, endless(scenario.settings.document), method)
    for tick in range(6000):
        if tick == 3000:
            before = controller.analysis_ticks
        rig.write(controller.step(rig.read(tick)))
    assert controller.phase == "learning"
    assert controller.analysis_ticks - before > least_share * 3000
