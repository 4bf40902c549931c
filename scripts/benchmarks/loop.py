"""The loop of `irlrig latency`, by turns with a yardstick. Linux, with two cores or more.

    python scripts/benchmarks/loop.py [CASE...] [--runs N] [--seconds S]

It needs `cc`, and for the last two cases real-time priority. Keep the machine quiet.
"""

import argparse
import contextlib
import os
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from floor import floor, keep_busy, running
from scaling import random_plant

from bridge.process import cores
from bridge.process.realtime import RealtimeOptions
from bridge.process.stopping import StopRequest
from irlrig.latency.endless import at_rate
from irlrig.latency.measure import Setup, measure
from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario


class Setting(NamedTuple):
    """One way to run the loop."""

    rate_hz: float = 1000.0
    transport: str = "ipc"
    states: int = 2
    records: bool = False
    fifo: int | None = None
    crowd: str = ""  # "one core", or "busy" for a busy program on each core


# A setting; its yardstick, where that is not the floor; and how far above that it may be, in
# points of missed ticks and as a ratio of round trips.
CASES = {
    "unix-1khz": (Setting(1000.0, "unix"), None, 0.3, 3.0),
    "unix-10khz": (Setting(10_000.0, "unix"), None, 1.0, 2.5),
    "unix-20khz": (Setting(20_000.0, "unix"), None, 10.0, 2.5),
    "zeromq-1khz": (Setting(), None, 0.5, 1.1),
    "zeromq-5khz": (Setting(5000.0), None, 0.5, 1.1),
    "recorded-32": (Setting(states=32, records=True), Setting(), None, 1.5),
    "one-core": (Setting(crowd="one core"), Setting(crowd="one core", fifo=50), 0.5, None),
    "busy": (Setting(crowd="busy"), Setting(crowd="busy", fifo=50), 0.5, None),
}


def run_loop(setting: Setting, duration_s: float) -> dict[str, Any]:
    """The figures of one run."""
    source = "paper" if setting.states == 2 else random_plant(setting.states, 8)
    scenario = at_rate(Scenario.read(load_document(source)), setting.rate_hz)
    with contextlib.ExitStack() as cleanup:
        for core in cores.AT_START if setting.crowd == "busy" else ():
            cleanup.enter_context(running(core, keep_busy))
        if setting.crowd == "one core":
            cleanup.callback(confine, cores.AT_START)
            confine(frozenset({min(cores.AT_START)}))
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        tuning, out = RealtimeOptions(fifo=setting.fifo), folder if setting.records else None
        setup = Setup(duration_s, "direct", setting.transport, (tuning, tuning), True, out)
        return dict(measure(scenario, setup, StopRequest())["loop"])


def confine(usable: frozenset[int]) -> None:
    """As if this process had been started on those cores."""
    cores.AT_START = usable
    os.sched_setaffinity(0, usable)


def compare(name: str, runs: int, duration_s: float) -> bool:
    """Run a case and its yardstick by turns. Returns whether it keeps to its bounds."""
    print(name, flush=True)
    setting, other, most_points, most_ratio = CASES[name]
    yardstick = partial(run_loop, other) if other else partial(floor, *setting[:2])
    pairs = [(run_loop(setting, duration_s), yardstick(duration_s)) for _ in range(runs)]
    for key in ("missed_percent", "p50_us", "p99_us"):
        show(f"loop {key}", [loop[key] for loop, _ in pairs])
        show(f"yardstick {key}", [least[key] for _, least in pairs])
    points = [loop["missed_percent"] - least["missed_percent"] for loop, least in pairs]
    ratios = [loop["p50_us"] / least["p50_us"] for loop, least in pairs]
    met = show("missed, loop - yardstick", points, most_points)
    return show("p50, loop / yardstick", ratios, most_ratio) and met


def show(name: str, values: Sequence[float], at_most: float | None = None) -> bool:
    """Print the median and range; returns whether the median keeps to any bound given."""
    met = at_most is None or median(values) <= at_most
    verdict = "" if at_most is None else f"  target <= {at_most:g}: {'met' if met else 'MISSED'}"
    print(f"  {name:28}{median(values):9.4g}  ({min(values):.4g} to {max(values):.4g}){verdict}")
    return met


def main() -> int:
    """Run the chosen cases; the status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2.0)
    args = parser.parse_args()
    if args.runs < 1 or not set(args.cases) <= set(CASES):
        parser.error(f"give at least one run, and cases from {', '.join(CASES)}")
    return int(False in [compare(name, args.runs, args.seconds) for name in args.cases or CASES])


if __name__ == "__main__":
    sys.exit(main())
