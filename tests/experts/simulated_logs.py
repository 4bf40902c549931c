"""Logs of experts on imperfect rigs, for tests of identification."""

import numpy as np

import irlrig
from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from scenarios import relative, scipy_gain

STATES = ["q1", "v1", "q2", "v2"]
RATES = {"v1": "q1", "v2": "q2"}
# A trolley with a hanging load.
A = np.array([[0, 1, 0, 0], [0, -2, 3, 0], [0, 0, 0, 1], [0, 2.5, -16, -0.1]])
B = np.array([[0], [2.0], [0], [-2.4]])
Q = np.array([20.0, 1, 50, 1])
K = scipy_gain((A, B, B[:, :0]), np.diag(Q), np.eye(1))
TABLES = {
    "plant": {"dt": 0.004, "A": A, "B": B, "state_names": STATES},
    "expert": {"Q": Q, "R": 1.0},
    "probe": {"amplitude": 1.0, "band": [0.5, 30.0]},
}


def record(seconds=40.0, **keys):
    """Columns by name, as a logger writes them. Overrides are written `plant__noise=0.1`."""
    tables = TABLES | {"expert": keys.pop("expert", TABLES["expert"])}
    overrides = {name.replace("__", "."): value for name, value in keys.items()}
    scenario = Scenario.read(load_document(tables, **overrides))
    block, rig = Simulator(scenario).log_expert(scenario.rig.ticks(seconds)), scenario.rig
    log = dict(zip(rig.state_names, block.x[:-1].T, strict=True))
    log |= {"t": rig.period_s * np.arange(len(block.x) - 1), "u": block.u[1:, 0]}
    log["e"] = block.e[1:, 0]
    if rig.z:
        log["d"] = block.d[1:, 0]
    if block.reference is not None:
        log["r"] = block.reference[:-1, 0]
    return log


def fit(log, **keys):
    return irlrig.fit(log, **{"time": "t", "state": STATES, "input": "u", "probe": "e", **keys})


def cost_error(result, A=A, B=B, K=K):
    """By SciPy, on the true plant."""
    return relative(scipy_gain((A, B, B[:, :0]), result.Q, result.R), K)
