"""How often the watch raises a false alarm, and how soon it catches each kind of fault.

    python scripts/benchmarks/watch.py [CASES]

Each live case of the calibration that converges is then held, several times, under knocks and loads
and on a plant that differs by up to a fifth: for 60 s, or until 15 s after one fault. A hold
without the watch shows what was true: whether the law kept the plant, or stood at its limit.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from calibration_cases import RUNS, build
from threadpoolctl import threadpool_limits

from irlrig.scenario.document import load_document
from plant_sim.plant import Dynamics
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.arrays import Array
from rt_core.controller import Controller
from rt_core.servo.servo import Report, Servo

FAULTS = ("all frozen", "one frozen", "one dead", "tripped drive", "reversed motor")
HOLD_S, AFTER_FAULT_S, EVENT_S, CALM_S = 60.0, 15.0, 4.0, 10.0
AT_LIMIT_S = 2.0  # Unwatched, a fault that "drives the input to its limit" keeps it there so long.
LOST_S = 8.0  # So long at its limit, and the law alone has lost the plant to a knock or a load.
LOAD, KNOCK_S = 0.5, 0.2  # The largest: a share of the input's room, and that room for so long.
STRIDE = 37  # Through the calibration's seeds, so that few cases show many plants and effects.


class Hold(NamedTuple):
    """Times count from the fault."""

    alarm_s: float  # Infinite without one.
    at_limit_s: float


def run(rig: Simulator, servo: Servo, end_s: float) -> Iterator[Array]:
    """The rows up to that time, or to an alarm."""
    while not servo.taken_back and (left := rig.describe().ticks(end_s) - (servo.tick or 0)) > 0:
        rows = rig.serve(servo.state, min(left, 1000))
        servo.react()
        yield rows


def converge(seed: int) -> tuple[dict[str, Any], Report] | None:
    """A case, under a limit a little above its expert's largest input, and its hand-over."""
    case, changes = build(seed), {"learner.tolerance": 0.05, "duration": 30.0}
    tables = load_document(case.document, **changes)
    tables["plant"].pop("expert_until", None)  # Blocks take both agents at once.
    limit = 1.5 * np.abs(Simulator(Scenario.read(tables)).log_expert(10_000).u).max(axis=0)
    scenario = Scenario.read(tables := load_document(tables, **{"safety.input_limit": limit}))
    rig, controller = Simulator(scenario), Controller(scenario.rig, scenario.settings.document)
    for rows in () if case.logged_every else run(rig, controller.servo, 31.0):
        controller.learner.learn_rows(rows)
        if controller.learner.over:
            report = controller.learner.reports[-1]
            return None if report.law is None else (tables, report)
    return None


def hold(tables: dict[str, Any], report: Report, seed: int, fault: str | None) -> Hold:
    """One seeded run under the learned law."""
    scenario, random = Scenario.read(load_document(tables, seed=seed)), np.random.default_rng(seed)
    A, B, D = scenario.learner_plant
    A, B = A * random.uniform(0.8, 1.2), B * random.uniform(0.8, 1.2, B.shape[1])
    rig = Simulator(replace(scenario, learner_plant=Dynamics(A, B, D)))
    servo = Servo(scenario.rig, scenario.settings, report.result)
    offset, limit = scenario.effects.input_offset, scenario.settings.safety.input_limit
    room = np.minimum(limit - abs(offset), scenario.effects.saturation)
    rig.notify(False, False)
    list(run(rig, servo, 0.5))
    servo.adopt(report)
    fault_s, at_limit = random.uniform(1, 10) if fault else 0.0, 0
    end_s = fault_s + AFTER_FAULT_S if fault else HOLD_S
    events_s = random.uniform(1, end_s - CALM_S, int(end_s / EVENT_S))
    for time_s in sorted([*events_s, fault_s, end_s]):
        for rows in run(rig, servo, time_s):
            full = np.abs(rows[:, servo.layout.command]) >= (1 - 1e-9) * (abs(offset) + room)
            at_limit += int(full.any(axis=1).sum()) * (time_s > fault_s)
        push = room * random.uniform(-1, 1, len(room))
        if time_s == fault_s:
            signal = random.choice(scenario.front_end.measured) % len(A)
            inject(rig.learner.record[0], fault, signal)
        elif random.random() < 0.5:
            rig.learner.x += B @ push * KNOCK_S * random.random()
        else:
            rig.learner.set(load=LOAD * push)
    period_s = scenario.rig.period_s
    alarm_s = (servo.tick or 0) * period_s - fault_s if servo.taken_back else np.inf
    return Hold(alarm_s, at_limit * period_s)


def inject(agent: Any, fault: str | None, signal: int) -> None:
    """Change the simulated learner's record."""
    if fault in FAULTS[:3]:
        agent["stuck"][slice(None) if fault == "all frozen" else signal] = 1.0
        agent["y"][signal] *= fault != "one dead"
    elif fault:
        agent["lost"][0] = 1.0 if fault == "tripped drive" else 2.0


def main() -> None:
    """Print the figures."""
    count = int(sys.argv[1]) if sys.argv[1:] else 150
    cases = [case for at in range(count) if (case := converge(at * STRIDE % RUNS))]
    holds: dict[str | None, list[tuple[Hold, Hold]]] = {fault: [] for fault in (None, *FAULTS)}
    for at, (tables, report) in enumerate(cases):
        for seed, fault in enumerate([None] * len(FAULTS) + [*FAULTS], 10 * at):
            watched = unwatched = hold(tables, report, seed, fault)
            if watched.alarm_s < np.inf:
                unwatched = hold(tables, report._replace(watch=None), seed, fault)
            holds[fault].append((watched, unwatched))
    kept = [watched for watched, unwatched in holds[None] if unwatched.at_limit_s < LOST_S]
    false = sum(run.alarm_s < np.inf for run in kept)
    print(f"{len(cases)} cases; {false} false alarms in {len(kept)} holds that the law could bear")
    print("| fault | runs | caught | to the limit | caught | in 1 s | median (s) | at the limit |")
    for fault in FAULTS:
        runs = [pair for pair in holds[fault] if pair[0].alarm_s > 0]
        caught = np.mean([watched.alarm_s < np.inf for watched, _ in runs])
        row = f"| {fault} | {len(runs)} | {caught:.0%} |"
        if hard := [watched for watched, unwatched in runs if unwatched.at_limit_s > AT_LIMIT_S]:
            delay_s, at_limit_s = np.transpose(hard)
            row += f" {len(hard)} | {np.mean(delay_s < np.inf):.0%} | {np.mean(delay_s < 1):.0%} |"
            row += f" {np.median(delay_s):.2f} | {np.mean(at_limit_s < 1):.0%} under 1 s |"
        print(row)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
