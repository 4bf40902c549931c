"""Run a scenario in this process, with no socket and no clock."""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from bridge.plant.guard import Guard
from irlrig.scenario.document import Source, load_document
from irlrig.scenario.fmu_plant import simulator
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from plant_sim.truth import score
from rt_core.controller import Controller
from rt_core.result import Result, Update
from rt_core.rows import ANSWERED
from rt_core.servo.tick import TAKE

LONGEST_BLOCK = 1024  # In ticks.


def simulate(
    scenario: Source = "paper",
    *,
    method: str = "direct",
    duration: float | None = None,
    seed: int | None = None,
    on_update: Callable[[Update], None] | None = None,
) -> Result:
    """Learn a scenario (a path, a built-in name or a mapping) as a lockstep run would.

    `extras` of the result holds `imitation_index`, and under `truth` the errors against the
    simulator's hidden plant.
    """
    checked = Scenario.read(load_document(scenario, duration=duration, seed=seed))
    controller = Controller(checked.rig, checked.settings.document, method)
    # More BLAS threads are slower at these sizes, and change the last bits of a result.
    with threadpool_limits(1), simulator(checked) as rig:
        guard = Guard(rig, checked.rig, checked.settings.safety)
        servo, row = controller.servo, controller.servo.layout.blank(1)[0]
        tick, slews = 0, np.isfinite(checked.settings.safety.slew_limit).any()
        while not controller.finished and (sample := rig.read(tick)) is not None:
            if servo.step(servo.layout.row(sample, row), TAKE) == ANSWERED and sample.learner:
                guard.apply(row[servo.layout.command], sample.learner)
            rig.notify(*(told := (controller.probing, controller.handed_over)))
            if controller.phase == "learning":
                for update in controller.learner.learn_rows(row[None]):
                    if on_update is not None:
                        on_update(update)
                controller.adopt()
            # The guard's slew limit, and news for the rig, each need a tick in Python.
            if told == (controller.probing, controller.handed_over) and not slews:
                tick += _run_block(rig, controller)
            tick += 1
    result = controller.result()
    result.extras.update(rig.report(), truth=score(checked, result))
    result.warnings += result.extras.pop("warnings", [])
    return result


def _run_block(rig: Simulator, controller: Controller) -> int:
    """Run the ticks before the next analysis in compiled code. Returns how many."""
    if controller.phase != "learning":
        return 0
    rows = rig.serve(controller.servo.state, min(LONGEST_BLOCK, controller.learner.idle_ticks))
    if len(rows):
        controller.servo.react()
        rig.notify(controller.probing, controller.handed_over)
        controller.learner.learn_rows(rows if controller.phase == "learning" else rows[:-1])
    return len(rows)
