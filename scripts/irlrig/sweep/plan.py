"""What a sweep runs: each point of a grid under each seed, numbered from 0."""

import json
import math
from dataclasses import dataclass
from typing import Any

from irlrig.scenario.document import load_document
from rt_core.errors import InputError
from rt_core.settings import scenario_table

MAX_POINTS = 10_000
MAX_RUNS = 1_000_000
MAX_KEY_DEPTH = 4
RATE = "rate"  # In Hz: the one axis that is not a scenario key.


@dataclass(frozen=True)
class Plan:
    """Run `index` is point `index % points` under seed `first_seed + index // points`.

    The last axis changes fastest. Seeds change slowest, so an unfinished sweep covers the grid.
    """

    scenario: dict[str, Any]
    method: str
    axes: list[tuple[str, list[Any]]]  # A dotted key, and its values.
    first_seed: int
    seeds: int

    @classmethod
    def checked(
        cls, scenario: dict[str, Any], method: str, axes: list[tuple[str, list[Any]]], seeds: int
    ) -> "Plan":
        """The plan whose first seed is the scenario's. InputError if any point is not valid."""
        from plant_sim.scenario import Scenario
        from rt_core.controller import Controller

        plan = cls(scenario, method, axes, scenario_table(scenario).integer("seed", 0), seeds)
        plan._check_axes()
        for point in range(plan.points):
            try:
                read = Scenario.read(plan.document(plan.runs - plan.points + point))
                Controller(read.rig, read.settings.document, method)
            except InputError as error:
                raise InputError(f"at {plan.describe(point)}: {error}" if axes else error) from None
        try:
            json.dumps([scenario, axes], allow_nan=False)
        except (TypeError, ValueError):
            raise InputError("a sweep's scenario may hold only finite numbers and text") from None
        return plan

    @property
    def points(self) -> int:
        """How many points the grid has."""
        return math.prod(len(values) for _, values in self.axes)

    @property
    def runs(self) -> int:
        """How many runs the sweep has."""
        return self.points * self.seeds

    def seed(self, index: int) -> int:
        """The seed of a run."""
        return self.first_seed + index // self.points

    def values(self, index: int) -> dict[str, Any]:
        """Each axis's value at a run or a point."""
        chosen = {}
        for key, values in reversed(self.axes):
            index, at = divmod(index, len(values))
            chosen[key] = values[at]
        return dict(reversed(chosen.items()))

    def describe(self, index: int) -> str:
        """A run's or a point's values, in words."""
        return ", ".join(f"{key} = {label(value)}" for key, value in self.values(index).items())

    def document(self, index: int) -> dict[str, Any]:
        """The scenario of a run."""
        changes = self.values(index)
        if RATE in changes:
            changes["plant.dt"] = 1 / changes.pop(RATE)
        return load_document(self.scenario, seed=self.seed(index), **changes)

    def _check_axes(self) -> None:
        keys = ["plant.dt" if key == RATE else key for key, _ in self.axes]
        for (key, values), target in zip(self.axes, keys, strict=True):
            parts = key.split(".")
            if key == "seed":
                raise InputError("seeds are not a grid; use --seeds and --seed")
            if not all(parts) or len(parts) > MAX_KEY_DEPTH or key == "source":
                raise InputError(f"{key!r:.60} is not a scenario key; write one like plant.noise")
            if sum(f"{other}.".startswith(f"{target}.") for other in keys) > 1:
                raise InputError(f"{target} is swept twice; give all its values in one flag")
            if not values or len(set(map(repr, values))) < len(values):
                raise InputError(f"{key} needs one or more values, each different")
            if key == RATE and not all(type(v) in (int, float) and v > 0 for v in values):
                raise InputError("a rate is a positive number of Hz")
        if self.seeds < 1:
            raise InputError("--seeds must be 1 or more")
        if self.points > MAX_POINTS or self.runs > MAX_RUNS:
            raise InputError(
                f"{self.points:,} points and {self.runs:,} runs are past the limits of "
                f"{MAX_POINTS:,} and {MAX_RUNS:,}; split the sweep"
            )


def label(value: Any) -> str:
    """An axis's value as text."""
    return value if isinstance(value, str) else json.dumps(value, default=str)
