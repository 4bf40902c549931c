"""The simulator's share of a scenario: `[plant]` and `[expert]`, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from plant_sim.expert import LAW_KEYS, Expert, read_expert
from plant_sim.front_end import FRONT_END_KEYS, FrontEnd, read_front_end
from plant_sim.plant import PLANT_KEYS, Dynamics, Effects, read_dynamics, read_effects, read_labels
from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.law import Law
from rt_core.settings import Settings, scenario_table
from rt_core.signals import RigInfo
from rt_core.systems.sampled_loop import SampledLoop
from rt_core.tables import Table

EXPERT_KEYS = (
    *LAW_KEYS,
    *FRONT_END_KEYS,
    "cost",
    "probed",
    "change",
    "set_point",
    "set_point_time",
)
MAX_TRIAL_S = 1e6


class Episode(NamedTuple):
    """Something that has a size, and lasts for a time."""

    size: Array
    time_s: float


@dataclass(frozen=True)
class Scenario:
    """A whole scenario, with the truth that only the simulator may see."""

    document: Mapping[str, Any]
    rig: RigInfo  # With only the signals that it sends.
    settings: Settings
    fmu: str | None
    expert_plant: Dynamics
    learner_plant: Dynamics
    x0: Array
    effects: Effects
    learner_effects: Effects
    front_end: FrontEnd
    expert: Expert
    expert_probed: bool
    change: tuple[float, Expert] | None  # When the expert switches, in seconds, and to what.
    expert_until_s: float | None  # One rig: the expert has it until then, the learner after.
    set_points: Episode | None  # The expert's: how far each state's reaches, and each one's time.
    worst_case: Episode | None  # The adversary's trial, and the amplitude of its d.

    @classmethod
    def read(cls, document: Mapping[str, Any]) -> "Scenario":
        """Check a scenario's tables. Raises InputError naming the first bad key."""
        top = scenario_table(document)
        plant = top.table("plant", PLANT_KEYS)
        expert_plant, learner_plant = read_dynamics(plant)
        whole = read_labels(plant, expert_plant)
        expert = top.table("expert", EXPERT_KEYS)
        change = expert.table("change", ("at", *LAW_KEYS))
        effects, learner_effects = read_effects(plant, whole)
        front_end, rig = read_front_end(plant, expert, expert_plant, whole)
        discrete = expert.choice("cost", ("continuous", "discrete")) == "discrete"

        def read_law(table: Table) -> Expert:
            designed = expert_plant.with_integrals(front_end.integrals)
            law = read_expert(table, designed, rig.period_s if discrete else None)
            if "fmu" not in plant:
                _check_expert(table, front_end.law(law.K), expert_plant, rig.period_s)
            return law

        scenario = cls(
            document=document,
            rig=rig,
            fmu=plant.raw("fmu") if "fmu" in plant else None,
            expert_plant=expert_plant,
            learner_plant=learner_plant,
            x0=plant.vector("x0", whole.n, 0.0, signed=True),
            effects=effects,
            learner_effects=learner_effects,
            front_end=front_end,
            expert=read_law(expert),
            expert_probed=expert.flag("probed", True),
            change=(change.number("at"), read_law(change)) if "change" in expert else None,
            expert_until_s=(
                plant.number("expert_until", zero=True) if "expert_until" in plant else None
            ),
            set_points=_read_episode(expert, "set_point", whole.n, 3.0),
            worst_case=_read_episode(plant, "worst_case", 1, 10.0),
            settings=Settings.read(document, rig),
        )
        if scenario.worst_case and scenario.final_expert().gamma is None:
            raise plant.error("worst_case", "needs plant.D and the expert's Q, R and gamma")
        if scenario.fmu is None:
            _check_learner(scenario)
        return scenario

    def final_expert(self, time_s: float = math.inf) -> Expert:
        """The expert's law at `time_s`."""
        return self.change[1] if self.change and time_s >= self.change[0] else self.expert

    def designed(self, plant: Dynamics) -> Dynamics:
        """`plant` in the state that the expert's cost and gain are in: with its integrals."""
        return plant.with_integrals(self.front_end.integrals)


def _read_episode(table: Table, key: str, size: int, time_s: float) -> Episode | None:
    if key not in table:
        if f"{key}_time" in table:
            raise table.error(f"{key}_time", f"needs {key}; add that or remove this")
        return None
    sizes = table.vector(key, size)
    if not sizes.any():
        raise table.error(key, "is zero; give a size, or remove the key")
    return Episode(sizes, table.number(f"{key}_time", time_s, high=MAX_TRIAL_S))


def _check_expert(table: Table, law: Law, plant: Dynamics, period_s: float) -> None:
    radius = SampledLoop(plant.A, plant.B, np.eye(len(plant.A)), law, period_s).radius()
    if radius >= 1 and "K" in table:
        raise _unstable(table, "K", radius)
    if radius >= 1:
        lags = " and the expert's filter or observer" if len(law.F) else ""
        raise table.error(
            "R", f"gives a gain too fast for plant.dt{lags}; raise R or shorten plant.dt"
        )


def _check_learner(scenario: Scenario) -> None:
    """A delay is left out, and so is any lag in the signals sent: a scenario may explore those."""
    settings, front_end = scenario.settings, scenario.front_end
    A, B, _ = scenario.designed(scenario.learner_plant)
    kept = sorted({*range(len(scenario.x0)), *front_end.measured})
    C = np.eye(len(A))[np.ix_(front_end.measured, kept)]
    for table, key, K, make_law in (
        ("learner", "K", settings.K, settings.sensing.law),
        ("safety", "safe_gain", settings.safety.safe_gain, Law.static),
    ):
        if K is not None:
            law = make_law(K, np.zeros(len(K)))
            loop = SampledLoop(A[np.ix_(kept, kept)], B[kept], C, law, scenario.rig.period_s)
            if (radius := loop.radius()) >= 1:
                raise _unstable(Table(table, {}, ()), key, radius)


def _unstable(table: Table, key: str, radius: float) -> InputError:
    return table.error(
        key,
        f"does not stabilise the plant (a sampled pole has magnitude {radius:.6g}); "
        "give a stabilising gain for u = -Kx",
    )
