"""Time and memory against the number of states, with no link. Linux only.

    python scripts/benchmarks/scaling.py

Plants are dense and random, at 1 kHz, with clean data and a tolerance of 1e-3. Times are medians.
"""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from plant_sim.truth import score
from rt_core.controller import Controller
from rt_core.cost import logdet
from rt_core.game import solve_game

SIZES = ((2, 1), (12, 4), (32, 8))  # states, inputs
REPEATS, CLARABEL_STATES = 3, 12  # Past that size, Clarabel takes too long.


def random_plant(n: int, m: int, tolerance: float = 1e-3) -> dict[str, Any]:
    """A seeded scenario."""
    random = np.random.default_rng(n)
    A, B = 3 * random.normal(size=(n, n)) / np.sqrt(n) - np.eye(n), random.normal(size=(n, m))
    return {
        "plant": {"dt": 0.001, "A": A, "B": B, "x0": random.normal(size=n)},
        "expert": {"Q": np.eye(n), "R": np.arange(1.0, m + 1)},
        "learner": {"K": solve_game(A, B, np.eye(n), 5 * np.eye(m)).K, "tolerance": tolerance},
        "probe": {"amplitude": 1.0, "band": [0.5, 60.0]},
    }


def start(tables: dict[str, Any]) -> tuple[Scenario, Controller]:
    """The scenario, checked, and a new controller for it."""
    scenario = Scenario.read(tables)
    return scenario, Controller(scenario.rig, tables)


def steps_s(scenario: Scenario, controller: Controller) -> Iterator[float]:
    """The time of each `Controller.step`, up to the verdict."""
    rig, tick = Simulator(scenario), 0
    while controller.phase == "learning" and (sample := rig.read(tick)):
        start_s = time.perf_counter()
        u = controller.step(sample)
        yield time.perf_counter() - start_s
        rig.write(np.asarray(u))
        tick += 1


def solve_with_clarabel(problem: logdet.Problem) -> logdet.Solution:
    """`logdet.solve` through cvxpy. The misses are variables, so that the slack cannot upset it."""
    J, b, soft, prior_inverse, slack = problem
    X, miss = cp.Variable(prior_inverse.shape, symmetric=True), cp.Variable(len(b))
    root = np.linalg.inv(np.linalg.cholesky(prior_inverse)).T
    conditions = (root.T @ J @ root).reshape(len(b), -1) @ cp.vec(X, order="C") - b
    cost = cp.trace(X) - cp.log_det(X) + cp.sum_squares(miss) / 2
    cp.Problem(cp.Minimize(cost), [conditions == cp.multiply(slack * soft, miss)]).solve("CLARABEL")
    return logdet.Solution(root @ np.asarray(X.value) @ root.T, True)


def solving_s(solve: Callable[[logdet.Problem], object], problem: logdet.Problem) -> float:
    """The time of one convex problem."""
    ends_s = [time.perf_counter()]
    for _ in range(REPEATS):
        solve(problem)
        ends_s.append(time.perf_counter())
    return float(np.median(np.diff(ends_s)))


def size_row(n: int, m: int) -> str:
    """Runs repeat exactly, so each tick's time is its median over the repeats."""
    runs = [start(random_plant(n, m)) for _ in range(REPEATS)]
    with mock.patch.object(logdet, "solve", wraps=logdet.solve) as solve:
        ticks_s = np.median([list(steps_s(*run)) for run in runs], axis=0)
    problem, result = solve.call_args.args[0], runs[0][1].result()
    ours_s = solving_s(logdet.solve, problem)
    ratio = solving_s(solve_with_clarabel, problem) / ours_s if n <= CLARABEL_STATES else np.nan
    return (
        f"| {n}, {m} | {1e6 * np.median(ticks_s):.0f} | {ticks_s.max():.2g} "
        f"| {result.data_seconds:.2f} | {score(runs[0][0], result)['cost_error']:.0e} "
        f"| {1e3 * ours_s:.2g} | {ratio:.0f} |"
    )


def resident_mb() -> Iterator[float]:
    """After each 1e5 ticks, under a tolerance that keeps learning going."""
    scenario, controller = start(random_plant(*SIZES[1], 1e-12) | {"duration": 2000.0})
    rig, page_mb = Simulator(scenario), os.sysconf("SC_PAGE_SIZE") / 1e6
    for _ in range(10):
        for _ in range(100):
            controller.learner.learn_rows(rig.serve(controller.servo.state, 1000))
        yield int(Path("/proc/self/statm").read_text().split()[1]) * page_mb
    assert not controller.learner.over


if __name__ == "__main__":
    with threadpool_limits(1):
        first_mb, *_, last_mb = resident_mb()
        print(f"12 states: {first_mb:.0f} MB at 1e5 ticks, {last_mb - first_mb:+.2f} MB at 1e6\n")
        print(
            "| states, inputs | a step (us) | longest analysis (s) | data (s) | cost error "
            "| convex problem (ms) | times as fast as Clarabel |\n" + "|---" * 7 + "|"
        )
        for size in SIZES:
            print(size_row(*size), flush=True)
