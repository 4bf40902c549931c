"""What a rig says about itself, and what it reports on each tick."""

import math
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.python_values import native

MAX_STATES = 32
MAX_INPUTS = 8  # Control inputs, and measured disturbances, each.
MIN_PERIOD_S = 1e-6
MAX_PERIOD_S = 3600.0
MAX_MAGNITUDE = 1e100  # Past this, products of samples would overflow.


@dataclass(frozen=True)
class RigInfo:
    """Sizes, period and labels of a rig: all that the controller is told about it."""

    n: int
    m: int
    z: int
    period_s: float
    name: str = "rig"
    state_names: tuple[str, ...] = ()
    state_units: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    input_units: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, native(getattr(self, field.name)))
        for key, low, high in (("n", 1, MAX_STATES), ("m", 1, MAX_INPUTS), ("z", 0, MAX_INPUTS)):
            size = getattr(self, key)
            if type(size) is not int or not low <= size <= high:
                raise InputError(f"the rig's {key} is {size!r}; irlrig takes {low} to {high}")
        period_s = self.period_s
        if not (isinstance(period_s, int | float) and MIN_PERIOD_S <= period_s <= MAX_PERIOD_S):
            raise InputError(
                f"the rig's period is {period_s!r} s; "
                f"irlrig takes {MIN_PERIOD_S:g} to {MAX_PERIOD_S:g} s"
            )
        object.__setattr__(self, "period_s", float(period_s))
        self._label("state_names", [f"x{i + 1}" for i in range(self.n)])
        self._label("input_names", [f"u{i + 1}" for i in range(self.m)])
        self._label("state_units", [""] * self.n)
        self._label("input_units", [""] * self.m)

    def _label(self, key: str, default: list[str]) -> None:
        labels = tuple(getattr(self, key) or default)
        if len(labels) != len(default) or not all(isinstance(text, str) for text in labels):
            raise InputError(f"the rig's {key} must be {len(default)} strings")
        object.__setattr__(self, key, labels)

    def ticks(self, seconds: float) -> int:
        """The whole number of ticks, at least one, nearest to `seconds`."""
        return max(1, math.floor(seconds / self.period_s + 0.5))


@dataclass(slots=True)
class Half:
    """One agent's part of a sample: its state now, and what acted on it since the last tick.

    So the expert's law reads `u[k] = -K (x[k-1] - reference[k-1]) + e[k] + constant`.
    Contiguous float64 arrays are fastest, but a controller also takes lists.
    """

    x: Array  # (n,) measured at this tick
    u: Array  # (m,) really applied over the period that ended at this tick
    d: Array | None = None  # (z,) measured disturbance over that period; None is zero
    e: Array | None = None  # (m,) the probing part of the expert's u; None is zero
    saturated: bool = False  # A limit cut u, so it does not show the expert's law.
    reference: Array | None = None  # (n,) the expert's set point at this tick; logs only


@dataclass(slots=True)
class Sample:
    """One tick of a rig. Either half may be absent."""

    tick: int
    expert: Half | None = None
    learner: Half | None = None
    restart: bool = False  # This state does not follow from the last: no interval may span it.
    elapsed_s: float | None = None  # Time since the last tick, if not the period; logs only.


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive halves of one agent, one a row, each aligned as in a `Half`.

    The arrays are contiguous, and float64 apart from the two flags.
    """

    x: Array  # (rows, n)
    u: Array  # (rows, m)
    d: Array  # (rows, z)
    e: Array  # (rows, m)
    saturated: np.ndarray  # (rows,) bool
    follows: np.ndarray  # (rows,) bool: no gap lies between this row and the one before
    span: Array  # (rows,) the time since the row before, in periods
    reference: Array | None = None  # (rows, n)
    new_run: bool = False  # The first row starts a separate run, with offsets of its own.

    def part(self, rows: slice | np.ndarray) -> "Block":
        """Some of the rows."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in values.items() if np.ndim(v)})


class Rig(Protocol):
    """What the plant process serves, simulated or real.

    It may also have `notify`, `behind`, `taken`, `report` and `close`: see docs/guides/hardware.md.
    """

    def describe(self) -> RigInfo:
        """Sizes, period and labels."""

    def read(self, tick: int) -> Sample | None:
        """The sample of `tick`, or None when the rig has finished.

        Ticks rise from 0, and skip after a stall. The arrays may be reused by the next read.
        """

    def write(self, u: Array) -> None:
        """Apply the learner's input `u` (m,), and hold it until the next write."""

    def go_safe(self) -> None:
        """Stop driving the learner, until the next write."""
