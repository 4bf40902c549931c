"""Make a scenario from a python-control or SciPy state-space system, importing neither."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irlrig.scenario.design_model import system_table
from irlrig.scenario.document import Source, load_document
from plant_sim.scenario import LAW_KEYS, Scenario
from rt_core.arrays import plain
from rt_core.errors import InputError
from rt_core.game import solve_game
from rt_core.python_values import Order, native
from rt_core.settings import SCENARIO_FORMAT
from rt_core.tables import Table

PERIOD_S = 0.001
PROBE_AMPLITUDE = 1.0
DISTURBANCE = 0.1
DETUNING = 10.0  # The default learner gain is the LQR gain of |K_T x|^2 + DETUNING |u|^2.


def scenario_from(
    plant: Any,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    gamma: float | None = None,
    expert_gain: ArrayLike | None = None,
    learner_gain: ArrayLike | None = None,
    disturbances: int | str | Sequence[int | str] = (),
    dt: float | None = None,
    base: Source | None = None,
) -> dict[str, Any]:
    """A checked scenario for `simulate` and `run`, as plain data that may be edited further.

    `plant` is a continuous-time `x' = Ax + Bu`. Its outputs are ignored: irlrig measures the state.
    `disturbances` picks the inputs, by index or label, that are the adversary's; they need `gamma`.
    The expert is optimal for `Q`, `R` and `gamma`, or follows `u = -expert_gain x`. The learner
    starts on `learner_gain`, by default a stabilising gain that is gentler than the expert's.
    `dt` is the sampling period in seconds. `base` (a path, a built-in name or a mapping) gives
    any other keys; the arguments replace its own. Raises InputError.
    """
    entries = _plant_entries(plant, disturbances)
    adversary = "D" in entries
    if gamma is not None and not adversary:
        raise InputError("gamma needs an adversary; name its inputs in `disturbances`")
    document = load_document({"format": SCENARIO_FORMAT} if base is None else base)
    tables = [document.setdefault(name, {}) for name in ("plant", "expert", "learner", "probe")]
    if not all(isinstance(table, dict) for table in tables):
        raise InputError("in `base`, each of plant, expert, learner and probe must be a table")
    table, expert, learner, probe = tables
    table.pop("D", None)
    table.update(entries, dt=dt or table.get("dt", PERIOD_S))  # A continuous system's dt is 0.
    if adversary:
        table.setdefault("disturbance", DISTURBANCE)
    probe.setdefault("amplitude", PROBE_AMPLITUDE)
    order = Order(table.get("state_names"), table.get("input_names"))
    _set_law(expert, order(K=expert_gain)["K"], order(Q=Q, R=R), gamma)
    if learner_gain is not None:
        learner |= order(K=learner_gain)
    gamma = expert.get("gamma") if gamma is None else gamma
    choose_gamma = adversary and "gamma" not in learner
    if choose_gamma:
        if gamma is None:
            raise InputError("a plant with `disturbances` needs gamma; give it")
        learner["gamma"] = gamma

    scenario = Scenario.read(document)
    law, m = scenario.expert, scenario.rig.m
    if choose_gamma and law.R is not None and law.gamma is not None:
        # The learner fixes the cost's scale by its own R, and gamma^2 scales with the cost.
        trace = m if scenario.settings.R is None else np.trace(scenario.settings.R)
        learner["gamma"] = law.gamma * np.sqrt(trace / np.trace(law.R))
    if "K" not in learner:
        A, B, _ = scenario.learner_plant
        learner["K"] = solve_game(A, B, law.K.T @ law.K, DETUNING * np.eye(m)).K
    return plain(Scenario.read(document).document)


def _set_law(
    expert: dict[str, Any], gain: ArrayLike | None, weights: dict[str, Any], gamma: float | None
) -> None:
    given = {key: value for key, value in weights.items() if value is not None}
    if gain is not None:
        if given:
            raise InputError("give the expert's cost (Q and R) or expert_gain, not both")
        for key in LAW_KEYS:
            expert.pop(key, None)
        expert["K"] = gain
    elif given:
        expert.pop("K", None)
        expert.update(given)
    if "K" not in expert:
        if "Q" not in expert or "R" not in expert:
            raise InputError("the expert is missing; give its cost (Q and R) or expert_gain")
        if gamma is not None:
            expert["gamma"] = gamma


def _plant_entries(plant: Any, disturbances: Any) -> dict[str, Any]:
    """The keys of `[plant]` that the system settles: its matrices, and any labels."""
    if period := getattr(plant, "dt", None):
        raise InputError(
            f"the plant is discrete-time (dt = {period}); give the continuous-time model, "
            "and the sampling period as `dt`"
        )
    matrices = Table("plant", native(system_table(plant)), ("A", "B"))
    A = matrices.matrix("A")
    inputs = matrices.matrix("B", len(A))
    labels = list(getattr(plant, "input_labels", None) or ())
    hostile = _columns(native(disturbances), labels, inputs.shape[1])
    driven = [column for column in range(inputs.shape[1]) if column not in hostile]
    if not driven:
        raise InputError("every input is in `disturbances`; leave at least one to control with")
    entries: dict[str, Any] = {"A": A, "B": inputs[:, driven]}
    if hostile:
        entries["D"] = inputs[:, hostile]
    if len(labels) == inputs.shape[1]:
        entries["input_names"] = [labels[column] for column in driven]
    if states := getattr(plant, "state_labels", None):
        entries["state_names"] = list(states)
    return entries


def _columns(chosen: Any, labels: list[str], count: int) -> list[int]:
    columns = []
    for item in chosen if isinstance(chosen, list | set) else [chosen]:
        index = labels.index(item) if item in labels else item
        if not (type(index) is int and -count <= index < count):
            names = f" or a label ({', '.join(labels)})" if labels else ""
            raise InputError(
                f"`disturbances` holds {item!r:.40}; give an index from 0 to {count - 1}{names}"
            )
        columns.append(index % count)
    if len(set(columns)) < len(columns):
        raise InputError("`disturbances` names an input twice; name each once")
    return columns
