"""`irlrig latency`: time the real loop, learning all the while, beside a bare echo."""

import argparse
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from irlrig.latency import budget
from irlrig.launch import link_flags
from rt_core.errors import InputError
from rt_core.methods import METHODS

if TYPE_CHECKING:
    from bridge.process.stopping import StopRequest
    from irlrig.latency.measure import Setup

DURATION_S, TRIAL_S, LONGEST_S = 5.0, 2.0, 86_400.0
CONNECT_S = 10.0
PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    text = "a TOML file or a built-in name (default: paper)"
    add("scenario", nargs="?", default="paper", metavar="SCENARIO", help=text)
    rate = link_flags.number("give a number from 1 to 100000", 1, 100_000)
    add("--rate", type=rate, metavar="HZ", help="ticks a second (default: the scenario's)")
    text = (
        f"for the loop, and again for the echo (default: {DURATION_S:g}; {TRIAL_S:g} in a search)"
    )
    add("--duration", type=link_flags.seconds, metavar="S", help=text)
    add("--method", choices=METHODS, default="direct", help="default: direct")
    link_flags.add_transport_flag(parser)
    text = "also find the highest rate with 99%% of ticks on time"
    add("--search", action="store_true", help=text)
    text = "exit 1 if a figure passes its limit, as in p99_us=400,missed_percent=0.1"
    add("--budget", type=budget.read_limits, action="extend", metavar="FIGURE=LIMIT", help=text)
    add("--plot", type=Path, metavar="FILE", help="draw the histograms in a .png, .svg or .pdf")
    add("--json", action="store_true", help="print the figures as one JSON object")
    text = "time the loop with an outside plant, whose learner is driven and probed, and no echo"
    add("--endpoint", help=text)
    link_flags.add_connecting_flags(parser)
    link_flags.add_realtime_flags(parser, two_processes=True)


def run(args: argparse.Namespace) -> int:
    """Measure and print. The status is 1 if a budget is not met."""
    _check_flags(args)

    from irlrig.launch.child import load_for_forking

    fork = load_for_forking()

    from bridge.process.stopping import StopRequest
    from irlrig.display.notices import say
    from irlrig.latency.measure import Setup
    from irlrig.latency.plot import write_plot
    from irlrig.latency.text import describe

    plant, controller = (link_flags.realtime_options(args, cpu) for cpu in args.cpu)
    duration_s = args.duration or (TRIAL_S if args.search else DURATION_S)
    setup = Setup(duration_s, args.method, args.transport or "ipc", (plant, controller), fork)
    stop = StopRequest()
    with stop.on_signals():
        figures = (_simulated if args.endpoint is None else _outside)(args, setup, stop)
    figures["budget"] = budget.check(args.budget or (), figures)
    status = 0 if all(check["met"] for check in figures["budget"]) else 1
    if args.plot is not None:
        try:
            write_plot(args.plot, figures)
        except (OSError, InputError) as error:  # The figures took time, so they are still printed.
            figures["warnings"].append(f"the plot was not written: {error}")
            status = 2
    print(json.dumps(figures, allow_nan=False) if args.json else describe(figures))
    for warning in figures["warnings"]:
        say(warning)
    return status


def _check_flags(args: argparse.Namespace) -> None:
    if args.duration is not None and not 0 < args.duration <= LONGEST_S:
        raise InputError(f"--duration must be above 0 and at most {LONGEST_S:g} s")
    if args.endpoint is None and (args.rearm or args.wait or args.key or args.plant_key):
        raise InputError("--rearm, --wait and keys are for an outside plant; add --endpoint")
    if args.endpoint is not None and (args.rate or args.search or args.transport):
        raise InputError(
            "an outside plant sets its own rate and transport; with --endpoint, leave out "
            "--rate, --search and --transport"
        )
    if args.endpoint is not None and any("ratio" in name for name, _ in args.budget or ()):
        raise InputError("with --endpoint there is no echo, so a budget cannot limit a ratio")
    if args.plot is not None:
        _check_plot(args.plot)


def _check_plot(path: Path) -> None:
    from bridge.files.extras import require

    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"the name after --plot must end in one of {', '.join(PLOT_SUFFIXES)}")
    if os.path.lexists(path):
        raise InputError(f"{path} already exists; remove it, or give --plot another name")
    if not path.parent.is_dir():
        raise InputError(f"{path.parent} is not a folder; make it, or give --plot another name")
    require("matplotlib", "plot")


def _simulated(args: argparse.Namespace, setup: "Setup", stop: "StopRequest") -> dict[str, Any]:
    from irlrig.display.notices import say
    from irlrig.latency.endless import at_rate
    from irlrig.latency.measure import measure
    from irlrig.latency.search import SIDES, search
    from irlrig.launch.launcher import Launch, check_scenario
    from irlrig.scenario.document import load_document
    from rt_core.errors import IrlrigError

    scenario = check_scenario(load_document(args.scenario), Launch(args.method))

    def measure_at(rate_hz: float) -> dict[str, Any]:
        changed = at_rate(scenario, rate_hz)
        say(f"timing the loop and the echo at {rate_hz:g} Hz, {setup.duration_s:g} s each")
        return measure(changed, setup, stop)

    start_hz = args.rate or round(1 / scenario.rig.period_s, 6)
    figures = measure_at(start_hz)

    def try_rate(rate_hz: float) -> dict[str, Any]:
        try:
            return figures if rate_hz == start_hz else measure_at(rate_hz)
        except IrlrigError as error:
            figures["warnings"].append(f"{rate_hz:g} Hz counts as not held: {error}")
            return {side: {"missed_percent": None} for side in SIDES}

    if args.search:
        figures["search"] = search(try_rate, start_hz)
    return figures


def _outside(args: argparse.Namespace, setup: "Setup", stop: "StopRequest") -> dict[str, Any]:
    from irlrig.display.notices import say
    from irlrig.latency.measure import measure_outside
    from irlrig.scenario.document import load_document

    job = link_flags.controller_job(args, load_document(args.scenario), CONNECT_S)
    say(
        f"the plant at {args.endpoint} will move for {setup.duration_s:g} s, probed and under "
        f"learner.K of {args.scenario}"
    )
    return measure_outside(replace(job, tuning=setup.tuning[1]), setup, stop)
