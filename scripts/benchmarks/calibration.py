"""Are the verdicts honest? Seeded runs across plants, effects and noise, scored against the truth.

    python scripts/benchmarks/calibration.py [--runs N] [--method NAME] [--save FILE] [--verbose]

The exit status is 1 if any expert is called `not_optimal`, or if more than 1% of the `converged`
verdicts are outside the tolerance, overall or on the nonlinear plants. For the experts that follow
no one linear law, it is 1% of the runs.
"""

import argparse
import json
import os
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from calibration_cases import DURATION_S, RUNS, TOLERANCE, Case, build
from calibration_laws import LOGS, lawless_log

from irlrig.offline.fitting import fit
from irlrig.offline.simulation import simulate
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from plant_sim.truth import score
from rt_core.controller import Controller
from rt_core.errors import InputError
from rt_core.result import Result

ALLOWED_SHARE = 0.01
LAWLESS = "no one linear law"


class Outcome(NamedTuple):
    """One run."""

    seed: int
    group: str
    plant: str
    effect: str
    noise: float
    status: str
    error: float  # The larger of the true gain and cost errors.
    bound: float
    tolerance: float
    reason: str


def learn(case: Case, method: str) -> tuple[Result, dict[str, float]]:
    """The verdict on a case, and its true errors."""
    if not (every := case.logged_every):
        result = simulate(case.document, method=method)
        return result, result.extras["truth"]
    scenario = Scenario.read(case.document)
    whole = Simulator(scenario).log_expert(scenario.rig.ticks(DURATION_S))
    rows = np.arange(every, len(whole.x), every)
    acting = whole.part(rows - every + 1)  # A slower log shows the input that follows each state.
    log = replace(whole.part(rows), u=acting.u, d=acting.d, e=acting.e, saturated=acting.saturated)
    rig = replace(scenario.rig, period_s=every * scenario.rig.period_s)
    controller = Controller(rig, scenario.settings.document, method)
    controller.preload([log])
    result = controller.conclude()
    return result, score(scenario, result)


def outcome(seed: int, case: Case, result: Result, truth: dict[str, float]) -> Outcome:
    """A result, scored by its true errors."""
    errors = [truth[key] for key in ("gain_error", "cost_error") if key in truth]
    error, bound = max(errors, default=np.inf), result.error_estimate or np.inf
    kind = case.group, case.plant, case.effect, case.noise
    tolerance = case.document["learner"]["tolerance"]
    return Outcome(seed, *kind, result.status, error, bound, tolerance, result.reason)


def run_one(seed: int, method: str) -> Outcome:
    """Learn the case of one seed. Each round has every optimal expert, and then the others."""
    rounds, index = divmod(seed, RUNS + len(LOGS))
    if index < RUNS:
        case = build(rounds * RUNS + index)
    else:
        log, keys, gains = lawless_log(rounds * len(LOGS) + index - RUNS)
        effect, plant, _, noise = LOGS[index - RUNS]
        case = Case(LAWLESS, plant, effect, noise, keys | {"learner": {"tolerance": TOLERANCE}})
    try:
        if index < RUNS:
            return outcome(seed, case, *learn(case, method))
        result = fit(log, case.document, method=method)
    except InputError as refusal:  # Not every method takes every case.
        return outcome(seed, case, Result("aborted", method, str(refusal)), {})
    # The gain must have been the expert's in nine tenths as many rows as it was learned from.
    errors = np.linalg.norm(gains - (0 if result.K is None else result.K), axis=1)
    error = np.sort(errors / np.linalg.norm(gains, axis=1))[result.extras["log"]["used"] * 9 // 10]
    return outcome(seed, case, result, {"gain_error": error})


def converged(outcomes: list[Outcome]) -> list[Outcome]:
    """Those with that verdict."""
    return [outcome for outcome in outcomes if outcome.status == "converged"]


def wrong(outcomes: list[Outcome]) -> int:
    """How many converged outside their tolerance."""
    return sum(not outcome.error <= outcome.tolerance for outcome in converged(outcomes))


def refused(outcomes: list[Outcome]) -> int:
    """How many were called `not_optimal`."""
    return sum(outcome.status == "not_optimal" for outcome in outcomes)


def table_row(label: str, outcomes: list[Outcome]) -> str:
    """One line of a Markdown table."""
    done = converged(outcomes)  # At the level of rounding, bound over error says nothing.
    ratios = [outcome.bound / outcome.error for outcome in done if outcome.error > 1e-6]
    return (
        f"| {label} | {len(outcomes)} | {len(done) / len(outcomes):.0%} | {wrong(outcomes)} "
        f"| {refused(outcomes)} | {f'{statistics.median(ratios):.1f}' if ratios else '-'} |"
    )


def print_table(outcomes: list[Outcome]) -> None:
    """Each group by effect and in all, and then all optimal experts."""
    print("| runs with | runs | converged | outside tolerance | not_optimal | bound / error |")
    print("|---|---|---|---|---|---|")
    for group in dict.fromkeys(outcome.group for outcome in outcomes):
        members = [outcome for outcome in outcomes if outcome.group == group]
        for effect in dict.fromkeys(outcome.effect for outcome in members):
            print(table_row(effect, [o for o in members if o.effect == effect]))
        print(table_row(f"**{group}**", members))
    outcomes = [outcome for outcome in outcomes if outcome.group != LAWLESS] or outcomes
    print(table_row("**all**", outcomes))


def main(run: Callable[..., Outcome] = run_one, runs: int = RUNS + len(LOGS)) -> int:
    """Run, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--method", default="direct")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    parser.add_argument("--save", type=Path, help="keep each run here, and skip those it has")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    args = parser.parse_args()
    seeds, path = range(args.first_seed, args.first_seed + args.runs), args.save or Path(os.devnull)
    lines = path.read_text().splitlines() if path.exists() else []
    done = {row[0]: Outcome(*row) for row in map(json.loads, lines)}
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the new processes.
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool, path.open("a") as saved:
        left = [seed for seed in seeds if seed not in done]
        for new in pool.map(partial(run, method=args.method), left):
            done[new.seed] = new
            print(json.dumps(new), file=saved, flush=True)
            if args.verbose:
                print(*new, sep="\t", file=sys.stderr)
    outcomes = [done[seed] for seed in seeds]
    print_table(outcomes)
    nonlinear, lawless = ([o for o in outcomes if o.group == g] for g in ("nonlinear", LAWLESS))
    counted = converged(outcomes), converged(nonlinear), lawless
    too_many = (wrong(some) > ALLOWED_SHARE * len(some) for some in counted)
    return int(any(too_many) or refused(outcomes) > 0)


if __name__ == "__main__":
    sys.exit(main())
