"""Are the verdicts from outputs alone honest? Seeded logs of random mechanisms, and the truth.

    python scripts/benchmarks/outputs.py [--runs N] [--first-seed N] [--verbose]

Each expert is optimal for a cost on its outputs, and runs an observer. Half of the fits are not
told the order. The options, the table and the exit status are those of `calibration.py`.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from calibration import Outcome, main, outcome
from calibration_cases import Case

from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from plant_sim.truth import score
from rt_core.arrays import Array
from rt_core.controller import Controller
from rt_core.game import solve_game

ROWS, TOLERANCE = 10_000, 0.03
# From the plant's table, a size between 0.1% and 3%, and the RMS of each state.
EFFECTS: dict[str, Callable[[dict[str, Any], float, Array], dict[str, Any]]] = {
    "exact": lambda plant, size, rms: {"plant.noise": 0.0},
    "noise": lambda plant, size, rms: {"plant.noise": size * rms},
    "encoders": lambda plant, size, rms: {"plant.quantisation": 3 * size * rms},
    "observer's B off": lambda plant, size, rms: {"expert.observer.B": (1 + size) * plant["B"]},
    "observer's A off": lambda plant, size, rms: {
        "expert.observer.A": plant["A"] * np.where(plant["A"] == 1, 1, 1 + size)
    },
    "a tick of delay": lambda plant, size, rms: {"plant.delay": plant["dt"]},
    "dead zone": lambda plant, size, rms: {"plant.dead_zone": size},
    "friction": lambda plant, size, rms: {
        "plant.friction": size * np.sign(plant["B"].T) * (np.arange(len(rms)) == len(rms) // 2)
    },
    # The probing is scaled so that the sine falls short by this share at twice the angle's RMS.
    "large angles": lambda plant, size, rms: {
        "plant.angles": ["x1"],
        "probe.amplitude": (6 * size) ** 0.5 / (2 * rms[0]),
        "plant.noise": 5e-4 * rms * (6 * size) ** 0.5 / (2 * rms[0]),
    },
    "order too low": lambda plant, size, rms: {"learner.order": len(rms) - 1},
}


def mechanism(random: np.random.Generator) -> dict[str, Any]:
    """One to three coupled masses, stable or not. At most one's position is not measured."""
    masses, pace = int(random.integers(1, 4)), 10 ** random.uniform(-0.3, 1)
    m = 2 if masses > 1 and random.random() < 0.3 else 1
    p = int(random.integers(max(1, masses - 1), masses + 1))
    coupling = random.standard_normal((masses, masses))
    stiffness = coupling @ coupling.T / masses + np.diag(random.choice([0.3, -1.2], masses))
    damping = np.diag(random.uniform(0.05, 0.6, masses))
    A = np.block([[0 * damping, np.eye(masses)], [-stiffness * pace**2, -damping * pace]])
    B = np.vstack([np.zeros((masses, m)), random.standard_normal((masses, m)) * pace**2])
    Q = np.pad(10 ** random.uniform(-0.3, 1.3, p), (0, 2 * masses - p))
    states, K = [f"x{i + 1}" for i in range(len(A))], solve_game(A, B, np.diag(Q), np.eye(m)).K
    learner = {"output": states[:p], "state": states, "K": K, "R": np.eye(m)}
    learner |= {"structure": str(random.choice(["full", "diagonal"])), "tolerance": TOLERANCE}
    observer = {"speed": random.uniform(2, 6) * pace, "outputs": states[:p]}
    if random.random() < 0.5:
        learner["order"] = 2 * masses
    return {
        "plant": {"dt": 0.01 / pace, "A": A, "B": B},
        "expert": {"Q": Q, "R": np.eye(m), "observer": observer},
        "learner": learner,
        "probe": {"amplitude": 1.0, "band": [0.15 * pace, 8 * pace]},
    }


def run_one(seed: int, method: str) -> Outcome:
    """Log the expert of one seed, fit it, and score the result."""
    random = np.random.default_rng(seed)
    tables, effect = mechanism(random), list(EFFECTS)[seed % len(EFFECTS)]
    rms = Simulator(Scenario.read(load_document(tables))).log_expert(ROWS).x.std(axis=0)
    changes = EFFECTS[effect](tables["plant"], 10 ** random.uniform(-3, -1.5), rms)
    document = load_document(tables, seed=seed, **{"plant.noise": 5e-4 * rms} | changes)
    scenario = Scenario.read(document)
    controller = Controller(scenario.rig, scenario.settings.document, method)
    log, p = Simulator(scenario).log_expert(ROWS), len(tables["learner"]["output"])
    controller.preload([replace(log, x=log.x[:, :p].copy())])
    result = controller.conclude()
    case = Case("outputs alone", "random", effect, 5e-4, document)
    return outcome(seed, case, result, score(scenario, result))


if __name__ == "__main__":
    sys.exit(main(run_one, 20 * len(EFFECTS)))
