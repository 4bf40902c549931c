"""The runs of `calibration.py`: a scenario for each seed, whose expert is always optimal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.arrays import Array
from rt_core.game import solve_game

PLANTS = ("paper", "cartpole", "f16", "l1011", "helicopter", "quadrotor", "diesel", "random")
NOISE_LEVELS = (1e-4, 1e-3, 1e-2, 5e-2)  # Of each state's RMS.
TOLERANCE = 0.01
DURATION_S = 60.0


class Motion(NamedTuple):
    """RMS, about the mean, of the clean expert's states, their rates and its inputs."""

    x: Array
    rate: Array
    u: Array


class Case(NamedTuple):
    """One run. It is live, unless it gives the ticks from each row of its log to the next."""

    group: str
    plant: str
    effect: str
    noise: float
    document: dict[str, Any]
    logged_every: int = 0


def _unmeasured(motion: Motion, share: float, time_s: float) -> dict[str, Any]:
    return {"plant.unmeasured": share * motion.rate, "plant.unmeasured_time": time_s}


def _outliers(motion: Motion) -> dict[str, Any]:
    return {"plant.outlier_rate": 1e-3, "plant.outlier_size": 3 * motion.x}


EFFECTS: dict[str, Callable[[Motion], dict[str, Any]]] = {
    "noise alone": lambda motion: {},
    "quantisation": lambda motion: {"plant.quantisation": 0.03 * motion.x},
    "saturation": lambda motion: {"plant.saturation": 2.5 * motion.u},
    "offset": lambda motion: {"plant.offset": motion.x, "plant.input_offset": motion.u},
    "white disturbance": lambda motion: _unmeasured(motion, 0.1, 0.0),
    "slow disturbance": lambda motion: _unmeasured(motion, 0.003, 0.5),
    "outliers": _outliers,
    "5% lost": lambda motion: {"plant.loss": 0.05},
    "units 1e6 apart": lambda motion: {},
    "passive expert": lambda motion: {"expert.probed": False},
    "one rig": lambda motion: {"plant.expert_until": 10.0},
    "2 ms delay": lambda motion: {"plant.delay": 0.002},
    "20 ms delay": lambda motion: {"plant.delay": 0.02},
}


def random_scenario(random: np.random.Generator) -> dict[str, Any]:
    """A plant of 2 to 5 states and 1 or 2 inputs, which its expert controls at moderate gain."""
    while True:
        n, m = int(random.integers(2, 6)), int(random.integers(1, 3))
        A, B = random.normal(size=(n, n)), random.normal(size=(n, m))
        Q, R = (np.diag(10 ** random.uniform(-0.5, 0.5, size)) for size in (n, m))
        if np.linalg.norm(solve_game(A, B, Q, R).K) < 20:
            return {
                "plant": {"dt": 0.001, "A": A, "B": B, "x0": 0.3 * random.normal(size=n)},
                "expert": {"Q": Q, "R": R},
                "learner": {"K": solve_game(A, B, np.eye(n), 5 * np.eye(m)).K},
                "probe": {"amplitude": 1.0, "band": [0.2, 50.0]},
            }


def measure_motion(scenario: Scenario) -> Motion:
    """From 20 s of the clean expert."""
    rig, rows = Simulator(scenario), []
    for tick in range(0, 20_000, 10):
        rig.read(tick)
        half, (A, B, _) = rig.expert.half, scenario.expert_plant
        rows.append(np.concatenate([half.x, A @ half.x + B @ half.u, half.u]))
    n = scenario.rig.n
    return Motion(*np.split(np.std(rows, axis=0), [n, 2 * n]))


def in_other_units(scenario: Scenario) -> dict[str, Any]:
    """The overrides that restate a scenario with state units spread over six decades."""
    scale, (A, B, D), law = (
        np.geomspace(1e-3, 1e3, scenario.rig.n),
        scenario.expert_plant,
        scenario.expert,
    )
    assert law.Q is not None and scenario.settings.K is not None
    Q0 = scenario.settings.Q0
    return {
        "plant.A": A * np.outer(scale, 1 / scale),
        "plant.B": B * scale[:, None],
        "plant.D": D * scale[:, None] if D.size else None,
        "plant.x0": scenario.x0 * scale,
        "plant.noise": scenario.effects.noise * scale,
        "expert.Q": law.Q / np.outer(scale, scale),
        "learner.K": scenario.settings.K / scale,
        "learner.Q0": None if Q0 is None else Q0 / np.outer(scale, scale),
    }


def _full_state(seed: int) -> Case:
    effect, plant = list(EFFECTS)[seed % len(EFFECTS)], PLANTS[seed % len(PLANTS)]
    noise = NOISE_LEVELS[seed // (len(EFFECTS) * len(PLANTS)) % len(NOISE_LEVELS)]
    source = random_scenario(np.random.default_rng(seed)) if plant == "random" else plant
    document = load_document(
        source, seed=seed, duration=DURATION_S, **{"learner.tolerance": TOLERANCE}
    )
    motion = measure_motion(Scenario.read(document))
    document = load_document(
        document, **{"plant.noise": noise * motion.x}, **EFFECTS[effect](motion)
    )
    if effect == "units 1e6 apart":
        document = load_document(document, **in_other_units(Scenario.read(document)))
    return Case("whole state", plant, effect, noise, document)


# Mechanisms have two positions and their rates, under these names.
MECHANISMS = ("cartpole", "rotary", "crane", "random")
MECHANISM_NOISE = (1e-5, 1e-4, 1e-3, 1e-2)
STATES = ["q1", "v1", "q2", "v2"]
RATES = {"v1": "q1", "v2": "q2"}
FILTERED = {"expert.rate_of": RATES, "expert.rate_filter": 100.0}
NONLINEAR_SIZES = (0.003, 0.01, 0.05)  # Of the input's RMS.
ACTUATOR_RAD_S = 200.0
OBSERVER_RAD_S = 40.0


def mechanism(name: str, random: np.random.Generator) -> dict[str, Any]:
    """A built-in plant, or two coupled masses, with the whole state measured at 500 Hz."""
    if name == "random":
        A, B = np.eye(4, k=1) * [0, 1, 0, 1], np.zeros((4, 1))
        spring, sag = random.uniform(3, 30), random.uniform(-5, 5)
        A[1::2, ::2] = [[-spring, spring], [spring / 2, sag - spring / 2]]
        A[1::2, 1::2], B[1] = -np.diag(random.uniform(0.1, 2, 2)), random.uniform(2, 10)
        Q, probe = 10 ** random.uniform(-0.5, 0.5, 4) * [10, 1, 10, 1], {"band": [0.3, 50.0]}
    else:
        source, order = load_document(name), [0, 2, 1, 3] if name == "rotary" else [0, 1, 2, 3]
        A = np.array(source["plant"]["A"])[np.ix_(order, order)]
        B = np.reshape(source["plant"]["B"], (4, 1))[order]
        Q, probe = np.array(source["expert"]["Q"])[order], source["probe"]
    return {
        "plant": {"dt": 0.002, "A": A, "B": B, "state_names": STATES},
        "expert": {"Q": Q, "R": 1.0},
        "learner": {"K": solve_game(A, B, np.diag(Q), 3.0).K},
        "probe": {**probe, "amplitude": 1.0},
    }


def _with_state(tables: dict[str, Any], name: str, A: Array, B: Array) -> dict[str, Any]:
    """The overrides for a plant with a fifth state, which the costs do not weight."""
    Q = np.append(tables["expert"]["Q"], 0.0)
    return {
        "plant.A": A,
        "plant.B": B,
        "plant.state_names": [*STATES, name],
        "plant.noise": np.append(tables["plant"]["noise"], 0.0),
        "expert.Q": Q,
    }


def _actuator(tables: dict[str, Any], motion: Motion) -> dict[str, Any]:
    A, B = block_diag(tables["plant"]["A"], -ACTUATOR_RAD_S), ACTUATOR_RAD_S * np.eye(5)[:, 4:]
    A[:4, 4:] = tables["plant"]["B"]
    return _with_state(tables, "force", A, B) | {"plant.measured": STATES}


def _gust(tables: dict[str, Any], motion: Motion) -> dict[str, Any]:
    A, B = block_diag(tables["plant"]["A"], -2.0), np.vstack([tables["plant"]["B"], 0.0])
    A[:4, 4:] = tables["plant"]["B"]
    return _with_state(tables, "gust", A, B) | {
        "plant.unmeasured": 5 * motion.u * np.eye(5)[4],
        "learner.K": np.append(tables["learner"]["K"], 0.0),
        "learner.tolerance": 0.1,
    }


def _integral(tables: dict[str, Any], name: str) -> dict[str, Any]:
    A, B = block_diag(tables["plant"]["A"], 0.0), np.vstack([tables["plant"]["B"], 0.0])
    A[4, 0], Q = 1.0, np.append(tables["expert"]["Q"], tables["expert"]["Q"][0])
    return {
        "plant.measured": [*STATES, name],
        "expert.integral_of": {name: "q1"},
        "expert.Q": Q,
        "learner.K": solve_game(A, B, np.diag(Q), 3.0).K,
    }


def _observer(tables: dict[str, Any], scale: float) -> dict[str, Any]:
    B = scale * np.array(tables["plant"]["B"])
    return {
        "expert.observer": {"speed": OBSERVER_RAD_S, "outputs": STATES[::2], "B": B},
        "plant.processed": True,
    }


SENSING: dict[str, Callable[[dict[str, Any], Motion], dict[str, Any]]] = {
    "`dlqr` at 50 Hz": lambda tables, motion: {
        "plant.dt": 0.02,
        "expert.cost": "discrete",
        "learner.cost": "discrete",
    },
    "`dlqr` at 50 Hz, not stated": lambda tables, motion: {
        "plant.dt": 0.02,
        "expert.cost": "discrete",
    },
    "delay of 2.6 ticks": lambda tables, motion: {
        "plant.delay": 0.0052,
        "plant.round_delay": False,
    },
    "encoders only": lambda tables, motion: FILTERED
    | {
        "plant.measured": STATES[::2],
        "plant.quantisation": 0.01 * motion.x,
        "learner.state": ["q1", "rate:q1", "q2", "rate:q2"],
        "learner.rate_filter": 100.0,
    },
    "filtered rates": lambda tables, motion: FILTERED
    | {"plant.processed": True, "learner.rate_of": RATES},
    "filtered rates, not stated": lambda tables, motion: FILTERED | {"plant.processed": True},
    "integrator": lambda tables, motion: _integral(tables, "integral:q1"),
    "integrator, not stated": lambda tables, motion: _integral(tables, "sum")
    | {"expert.probed": False, "expert.set_point": motion.x * [3, 0, 0, 0]},
    "observer's estimates": lambda tables, motion: _observer(tables, 1.0),
    "observer 10% off": lambda tables, motion: _observer(tables, 1.1),
    "missing actuator state": _actuator,
    "measured gust (10%)": _gust,
    "log 5 times slower": lambda tables, motion: {},
}
LOGGED_EVERY = {"integrator, not stated": 1, "log 5 times slower": 5}
NONLINEAR: dict[str, Callable[[Motion, float], dict[str, Any]]] = {
    "dead zone": lambda motion, size: {"plant.dead_zone": size * motion.u},
    "friction": lambda motion, size: {"plant.friction": size * motion.u * np.eye(4)[1:2]},
    # The probing is scaled so that the sine falls short by this share at twice the angle's RMS.
    "large angles": lambda motion, size: {
        "plant.angles": ["q2"],
        "probe.amplitude": (6 * size) ** 0.5 / (2 * motion.x[2]),
    },
}


def _on_mechanism(seed: int, index: int) -> Case:
    index, at = divmod(index, len(MECHANISMS))
    row, level = divmod(index, len(MECHANISM_NOISE))
    plant, noise = MECHANISMS[at], MECHANISM_NOISE[level]
    tables = load_document(
        mechanism(plant, np.random.default_rng(seed)),
        seed=seed,
        duration=DURATION_S,
        **{"learner.tolerance": TOLERANCE},
    )
    motion = measure_motion(Scenario.read(tables))
    tables = load_document(tables, **{"plant.noise": noise * motion.x})
    if row < len(SENSING):
        group, effect = "sensing", list(SENSING)[row]
        overrides = SENSING[effect](tables, motion)
    else:
        row, size = divmod(row - len(SENSING), len(NONLINEAR_SIZES))
        group, effect = "nonlinear", list(NONLINEAR)[row]
        overrides = NONLINEAR[effect](motion, NONLINEAR_SIZES[size])
        overrides["plant.noise"] = noise * motion.x * overrides.get("probe.amplitude", 1.0)
    document = load_document(tables, **overrides)
    return Case(group, plant, effect, noise, document, LOGGED_EVERY.get(effect, 0))


FULL_STATE_RUNS = len(PLANTS) * len(EFFECTS) * len(NOISE_LEVELS)
_ROWS = len(SENSING) + len(NONLINEAR) * len(NONLINEAR_SIZES)
RUNS = FULL_STATE_RUNS + _ROWS * len(MECHANISMS) * len(MECHANISM_NOISE)


def build(seed: int) -> Case:
    """The case of a seed. Any RUNS seeds in a row cover every combination once."""
    index = seed % RUNS
    if index < FULL_STATE_RUNS:
        return _full_state(seed // RUNS * FULL_STATE_RUNS + index)
    return _on_mechanism(seed, index - FULL_STATE_RUNS)
