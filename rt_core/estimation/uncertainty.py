"""How far an estimate may be from the truth, in a form that linear maps carry along."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from rt_core.arrays import Array
from rt_core.causes.bounds import NOISE
from rt_core.causes.cause import Cause

# Student's t with 15 degrees of freedom passes this in 0.9% of draws, if all the scatter lies in
# one direction. Otherwise it is rarer.
COVERAGE = 3.0
# Not quite all of a fold is left out, so that one which holds a whole direction stays finite.
LEAVE_OUT = 0.99
# Each fold's deviation is stretched to this many standard errors; the largest reach about twice it.
STRETCH = 2.0

Size = TypeVar("Size", float, Array)


class Suspect(NamedTuple):
    """One possible cause of bias: how the estimate moves when it is allowed for."""

    shift: Array  # Or a stack, whose root sum of squares counts, if the direction is not known.
    spread: Array | None = None  # If given, only what stands out of this scatter counts.
    chance: bool = False  # It is scatter of another kind, and adds to the scatter in squares.


class Bound(NamedTuple):
    """An error bound, and the cause that makes up most of it."""

    size: float
    cause: Cause
    scatter: float  # The part of `size` that is chance.


@dataclass(frozen=True)
class Uncertainty:
    """Jackknife deviations, whose outer products sum to the covariance, and suspects of bias."""

    spread: Array  # (folds, ...)
    suspects: Mapping[Cause, Suspect]

    def map(self, linear: Callable[[Array], Array]) -> "Uncertainty":
        """The uncertainty of `linear(estimate)`; `linear` must also take a stack."""
        return Uncertainty(
            linear(self.spread),
            {
                name: Suspect(linear(shift), None if spread is None else linear(spread), chance)
                for name, (shift, spread, chance) in self.suspects.items()
            },
        )

    def also(self, suspects: Mapping[Cause, Suspect]) -> "Uncertainty":
        """With these suspects too."""
        return Uncertainty(self.spread, {**self.suspects, **suspects})

    def parts(
        self, norm: Callable[[Array], Size], reach: Callable[[Array, float], Size] | None = None
    ) -> dict[Cause, Size]:
        """The scatter under NOISE, and the size of each suspect's shift.

        The scatter is COVERAGE standard errors, or their `reach` if the norm has one.
        """
        parts = {NOISE: reach(self.spread, COVERAGE) if reach else COVERAGE * norm(self.spread)}
        for name, (shift, spread, _) in self.suspects.items():
            parts[name] = norm(shift)
            if spread is not None:
                parts[name] = 2 * np.maximum(0.0, parts[name] - 2 * norm(spread))
        return parts

    def bound(self, norm: Callable[[Array], float]) -> Bound:
        """The bound in `norm`."""
        return self.together(self.parts(norm))

    def together(self, parts: dict[Cause, float]) -> Bound:
        """The bound that its `parts` make up."""
        scatter, bias = self._combine(parts)
        size = float(scatter + bias) if np.isfinite(scatter + bias) else np.inf
        return Bound(size, max(parts, key=parts.__getitem__), float(scatter))

    def _combine(self, parts: dict[Cause, Size]) -> tuple[Array, Array]:
        by_chance = np.array([True, *(suspect.chance for suspect in self.suspects.values())])
        sizes = np.array(list(parts.values()))
        return np.linalg.norm(sizes[by_chance], axis=0), sizes[~by_chance].sum(axis=0)

    def entrywise(self) -> Array:
        """The bound on each entry by itself."""
        shape = self.spread.shape[1:]
        parts = self.parts(lambda change: np.linalg.norm(change.reshape(-1, *shape), axis=0))
        return np.add(*self._combine(parts))

    def variants(self) -> Array:
        """A stack of plausible changes of the estimate, each in both directions.

        They are each fold's deviation, stretched, and each suspect's shift. A shift with a scatter
        of its own counts only where it stands out of that.
        """
        changes = [STRETCH * np.sqrt(len(self.spread)) * self.spread]
        for shift, spread, _ in self.suspects.values():
            if spread is not None:
                shift = shift * (np.abs(shift) > 2 * np.linalg.norm(spread, axis=0))
            changes.append(shift.reshape(-1, *self.spread.shape[1:]))
        stack = np.concatenate(changes)
        return np.concatenate([stack, -stack])


def jackknife(normal: Array, right: Array) -> tuple[Array, Array]:
    """Solve `sum(normal) theta = sum(right)` over folds (the first axis), and without each fold.

    Returns theta' and the deviations of theta' for `Uncertainty.spread`.
    """
    folds = len(normal)
    total = normal.sum(axis=0)
    theta = np.linalg.solve(total, right.sum(axis=0))
    deviations = np.linalg.solve(total - LEAVE_OUT * normal, normal @ theta - right)
    return theta.T, deviations.swapaxes(1, 2) * np.sqrt((folds - 1) / folds)
