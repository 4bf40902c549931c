"""Scenarios and independent answers for tests of the learner."""

import numpy as np
from scipy.linalg import block_diag, solve_continuous_are

from irlrig import simulate
from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.controller import Controller


def document(source="paper", **keys):
    """A scenario with overrides, written `plant__noise=0.1`."""
    return load_document(source, **{name.replace("__", "."): keys[name] for name in keys})


def scipy_gain(plant, Q, R, gamma=None):
    """The saddle-point gain, by SciPy alone."""
    A, B, D = plant
    weights = block_diag(R, -((gamma or 1.0) ** 2) * np.eye(D.shape[1]))
    P = solve_continuous_are(A, np.hstack([B, D]), Q, weights)
    return np.linalg.solve(R, B.T @ P)


def relative(value, target):
    return np.linalg.norm(value - target) / np.linalg.norm(target)


def learn(source="paper", method="direct", **keys):
    """Run in-process. Returns the result and its true cost error (None without a cost)."""
    tables = document(source, **keys)
    scenario, result = Scenario.read(tables), simulate(tables, method=method)
    if result.Q is None:
        return result, None
    try:
        gain = scipy_gain(scenario.expert_plant, result.Q, result.R, result.gamma)
    except np.linalg.LinAlgError:
        return result, np.inf
    return result, relative(gain, scenario.final_expert(result.data_seconds).K)


def random_scenario(seed, n, m, z=0):
    random = np.random.default_rng(seed)
    A = 2 * random.normal(size=(n, n)) / np.sqrt(n) - 0.5 * np.eye(n)
    B, D = random.normal(size=(n, m)), 0.1 * random.normal(size=(n, z))
    tables = {
        "duration": 20.0,
        "seed": seed,
        "plant": {"dt": 0.001, "A": A, "B": B, "x0": random.normal(size=n)},
        "expert": {"Q": random.uniform(0.5, 5, n), "R": random.uniform(0.5, 5, m)},
        "learner": {"K": scipy_gain((A, B, D[:, :0]), np.eye(n), 5 * np.eye(m)), "tolerance": 1e-4},
        "probe": {"amplitude": 1.0, "band": [0.5, 60.0]},
    }
    if z:
        tables["plant"].update(D=D, disturbance=0.3)
        tables["expert"]["gamma"] = tables["learner"]["gamma"] = 30.0
    return tables


class Loop:
    """A simulator and a controller, stepped by hand."""

    def __init__(self, source="paper", method="direct", **keys):
        self.scenario = Scenario.read(document(source, **keys))
        self.rig = Simulator(self.scenario)
        self.controller = Controller(self.scenario.rig, self.scenario.settings.document, method)
        self.tick = 0

    def step(self, alter=lambda sample: None):
        """One tick; `alter` may change the sample first. Returns the command."""
        sample = self.rig.read(self.tick)
        alter(sample)
        u = self.controller.step(sample)
        if u is not None:
            self.rig.write(u)
        self.rig.notify(self.controller.probing, False)
        self.tick += 1
        return u

    def until(self, done, alter=lambda sample: None, most_ticks=30_000):
        while not done():
            assert self.tick < most_ticks
            self.step(alter)

    def learn(self, alter=lambda sample: None):
        self.until(lambda: self.controller.phase != "learning", alter)
        return self.controller.result()
