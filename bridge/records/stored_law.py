"""A result's `law`, read back and checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.law import Law
from rt_core.signals import RigInfo

MAX_MEMORY = 256


@dataclass(frozen=True)
class StoredLaw:
    """A law with all that it takes to run it."""

    law: Law
    rig: RigInfo  # Its states are the law's y.
    limits: Array  # (m, 2) the lowest and highest u; infinite for none
    slew_limit: Array  # (m,) per second
    turns: Array | None = None  # (n,) a whole turn of each y that wraps, and 0 for the others
    reference: Array | None = None  # (n,) about which they wrap; None is zero

    @classmethod
    def read(cls, data: Mapping[str, Any]) -> "StoredLaw":
        """Raises InputError unless every array has its size, and is finite."""
        try:
            (m, n), q = np.shape(data["K"]), len(data["F"])
            shapes = {"K": (m, n), "offset": (m,), "C": (m, q), "F": (q, q), "G": (q, n)}
            shapes |= {"H": (q, m), "drift": (q,), "start": (q, n + 1), "integrators": (q,)}
            arrays = {key: np.array(data[key], float).reshape(size) for key, size in shapes.items()}
            turns, reference = (
                np.array(data.get(key, [0] * n), float).reshape(n) for key in ("turns", "reference")
            )
            # JSON has no infinity, so an absent limit is null.
            limit, slew = (
                np.nan_to_num(np.array(data[key], float).reshape(m), nan=np.inf, posinf=np.inf)
                for key in ("input_limit", "slew_limit")
            )
            finite = all(np.isfinite(a).all() for a in (*arrays.values(), turns, reference))
            if q > MAX_MEMORY or not finite:
                raise ValueError(f"it is not finite, or has more than {MAX_MEMORY} states")
            if min(*limit, *slew) <= 0:
                raise ValueError("a limit is not positive")
            rig = RigInfo(
                n, m, 0, data["period_s"], state_names=data["measured"], input_names=data["inputs"]
            )
        except KeyError as error:
            raise InputError(f"the result's law is damaged: it has no {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the result's law is damaged: {error}") from None
        return cls(Law(**arrays), rig, np.outer(limit, [-1.0, 1.0]), slew, turns, reference)
