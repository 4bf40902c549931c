"""What learning found: the verdict, and each update on the way to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from rt_core.arrays import Array, plain
from rt_core.errors import InputError

RESULT_FORMAT = 1
Status = Literal["converged", "not_optimal", "undetermined", "diverged", "aborted"]
_ARRAYS: tuple[str, ...] = ("K", "L", "P", "Q", "R", "expert_gain", "expert_offset", "A", "B", "D")
_ARRAYS += ("Q_output", "C", "feedthrough", "N", "R_full")


@dataclass
class Result:
    """A verdict with its evidence, for `u = -Kx` and `d = Lx`. What is not known is None."""

    status: Status
    method: str
    reason: str
    K: Array | None = None  # (m, n)
    L: Array | None = None  # (z, n)
    P: Array | None = None  # (n, n)
    Q: Array | None = None  # (n, n)
    R: Array | None = None  # (m, m)
    gamma: float | None = None
    expert_gain: Array | None = None  # (m, n) regressed from the expert's samples
    expert_offset: Array | None = None  # (m,) the constant in the expert's law
    updates: int = 0
    data_seconds: float = 0.0
    tolerance: float | None = None
    error_estimate: float | None = None  # Bound on the relative gain and cost error.
    distance: float | None = None  # From the expert's gain to that of the cost, relative.
    excitation: float | None = None  # Signal over noise in the weakest direction; 1 is enough.
    family_dimension: int | None = None  # Costs that give this gain, beyond scale; 0 is unique.
    unique: bool | None = None
    deployed: bool = False  # Whether K was in charge of the learner when the run ended.
    handover_seconds: float | None = None
    A: Array | None = None  # (n, n) the learner's dynamics, as estimated
    B: Array | None = None  # (n, m)
    D: Array | None = None  # (n, z)
    warnings: list[str] = field(default_factory=list)
    samples: dict[str, int] = field(default_factory=dict)  # used, gaps, outliers, saturated
    extras: dict[str, Any] = field(default_factory=dict)  # From outside the controller.
    Q_bounds: list[list[float | None]] | None = None  # [low, high] of each diagonal weight
    R_bounds: list[list[float | None]] | None = None
    delay_s: float | None = None  # The input delay that was allowed for.
    Q_output: Array | None = None  # (p, p) with `output` or `weighted`: Q = C' Q_output C
    C: Array | None = None  # (p, n)
    attenuation: float | None = None  # The L2 gain from d to the cost's output under K.
    least_gamma: float | None = None  # Below this, no gain holds that L2 gain on the plant.
    law: dict[str, Any] | None = None  # The arrays of the `Law` that applies K, as plain data.
    cost_dt: float | None = None  # The step of a discrete cost's sum; None for an integral.
    model_given: bool = False  # The cost was found on `[model]`, not on dynamics from the data.
    model_dt: float | None = None  # If set, A, B and D are discrete, at this step.
    state_names: list[str] | None = None  # Of the weights in `Q_bounds`,
    input_names: list[str] | None = None  # and in `R_bounds`.
    watch: dict[str, Any] | None = None  # Whether the learner was watched, and what that found.
    discount: float | None = None  # Of a discrete cost, as a factor a step.
    discount_rate: float | None = None  # Of a continuous one, in 1/s.
    output_names: list[str] | None = None  # Of `Q_output`, which `Q_bounds` then refer to.
    feedthrough: Array | None = None  # (p, m) with `weighted`: z = C x + feedthrough u,
    N: Array | None = None  # (n, m) and the cost is x'Qx + 2 x'Nu + u' R_full u.
    R_full: Array | None = None  # (m, m)

    def to_dict(self) -> dict[str, Any]:
        """Strict-JSON data, with `extras` (such as `imitation_index`) at the top level."""
        data = plain(self)
        extras = data.pop("extras")
        return {"format": RESULT_FORMAT, **data, **{k: extras[k] for k in extras if k not in data}}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        """The inverse of `to_dict`."""
        if not isinstance(data, Mapping) or not {"status", "method", "reason"} <= data.keys():
            raise InputError("this is not an irlrig result")
        if data.get("format") != RESULT_FORMAT:
            raise InputError(f"result format {data.get('format')!r} is unknown; upgrade irlrig")
        names = {item.name for item in fields(cls)} - {"extras"}
        values = {key: data[key] for key in names if key in data}
        for key in _ARRAYS:
            if values.get(key) is not None:
                try:
                    values[key] = np.array(values[key], dtype=np.float64)
                except (TypeError, ValueError):
                    raise InputError(f"the result's {key} is not a matrix") from None
        extras = {key: data[key] for key in data if key not in names and key != "format"}
        return cls(**values, extras=extras)


@dataclass(frozen=True)
class Update:
    """One update of P, K, L and Q, made inside the loop at `tick`."""

    tick: int
    index: int
    K: Array
    L: Array | None
    P: Array
    Q: Array
    R: Array
    error_estimate: float | None
    excitation: float | None
