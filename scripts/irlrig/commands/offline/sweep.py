"""`irlrig sweep`: a scenario over seeds and parameter grids, with no sockets."""

import argparse
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from irlrig.display.notices import compile_notice, say
from rt_core.errors import InputError
from rt_core.methods import METHODS

_GRIDS = (
    ("--noise", "plant.noise", "sensor noise, as standard deviations"),
    ("--amplitude", "probe.amplitude", "RMS of the probing signal"),
    ("--rate", "rate", "loop rates in Hz"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    text = "a TOML file or a built-in name (default: paper)"
    add("scenario", nargs="?", default="paper", metavar="SCENARIO", help=text)
    add("--seeds", type=int, default=10, metavar="N", help="runs at each point (default: 10)")
    add("--seed", type=int, metavar="N", help="the first seed (default: the scenario's)")
    add("--duration", type=float, metavar="S", help="the most plant time that a run may take")
    add("--method", choices=METHODS, default="direct", help="default: direct")
    text = "keep a journal, tables and a plot here; the same command resumes from it"
    add("--out", type=Path, metavar="DIR", help=text)
    add("--json", action="store_true", help="print one JSON object")

    add = parser.add_argument_group("grid", "every combination of these is a point").add_argument
    for flag, key, text in _GRIDS:
        add(flag, action="append", dest="axes", type=_axis_of(key), metavar="X,...", help=text)
    text = "any scenario key, as in learner.tolerance=0.01,0.001; repeatable"
    add("--set", action="append", dest="axes", type=_axis, metavar="KEY=X,...", help=text)

    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="use this Dask scheduler, as in tcp://host:8786")


def run(args: argparse.Namespace) -> int:
    """Run what is left of the sweep, and print its table. 0 whatever the verdicts were."""
    from bridge.process.stopping import StopRequest
    from irlrig.scenario.document import load_document
    from irlrig.sweep.plan import Plan
    from irlrig.sweep.study import carry_out
    from irlrig.sweep.table import describe, tabulate
    from irlrig.sweep.workers import MAX_WORKERS
    from rt_core.arrays import plain

    if args.workers is not None and not 1 <= args.workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}")
    scenario = load_document(args.scenario, duration=args.duration, seed=args.seed)
    with compile_notice("controller"):
        plan = Plan.checked(scenario, args.method, args.axes or [], args.seeds)
    stop = StopRequest()
    with stop.on_signals():
        outcomes = carry_out(plan, args.out, args.workers, args.scheduler, stop)
    rows, finished = tabulate(plan, outcomes), outcomes.done == plan.runs
    if args.json:
        summary = {
            "format": 1,
            "status": "finished" if finished else "aborted",
            "method": plan.method,
            "axes": [key for key, _ in plan.axes],
            "runs": plan.runs,
            "done": outcomes.done,
            "table": plain(rows),
        }
        print(json.dumps(summary, allow_nan=False))
    else:
        print(describe(plan, rows))
    if not finished:
        resume = "the same command resumes it" if args.out else "with --out, a sweep can resume"
        say(f"{stop.reason} after {outcomes.done:,} of {plan.runs:,} runs; {resume}")
    elif args.out:
        say(f"the results are in {args.out}")
    return 0 if finished and not any(row["failed"] for row in rows) else 1


def _axis(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write KEY=X,..., as in plant.loss=0,0.05")
    return _axis_of(key.strip())(values)


def _axis_of(key: str) -> Callable[[str], tuple[str, list[Any]]]:
    def axis(text: str) -> tuple[str, list[Any]]:
        try:
            return key, tomllib.loads(f"values = [{text}]")["values"]
        except (ValueError, RecursionError):
            if "[" in text:
                raise argparse.ArgumentTypeError("write lists as in [1,2],[3,4]") from None
            return key, [_number_or_word(item.strip()) for item in text.split(",")]

    return axis


def _number_or_word(text: str) -> Any:
    """What TOML refuses but people type: .5, or a word whose quotes the shell took."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text
