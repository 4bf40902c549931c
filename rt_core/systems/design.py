"""The model that an expert's designer used: `[model]` of a scenario or mapping."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, logm

from rt_core.arrays import Array
from rt_core.game import discretise
from rt_core.signals import MAX_INPUTS, MAX_PERIOD_S, MIN_PERIOD_S
from rt_core.tables import Table

MODEL_KEYS = ("A", "B", "D", "dt")


@dataclass(frozen=True)
class DesignModel:
    """`x' = Ax + Bu + Dd`, or with `dt`, `x[k+1] = A x[k] + B u[k] + D d[k]`."""

    A: Array  # (n, n)
    B: Array  # (n, m)
    D: Array  # (n, z); no columns for a design without an adversary
    dt: float | None

    @classmethod
    def read(cls, top: Table, n: int, m: int, z: int) -> "DesignModel | None":
        """From `[model]`, if there is one, for a rig of these sizes.

        The design may have an adversary that the rig does not measure, or ignore one that it does.
        """
        if "model" not in top:
            return None
        table = top.table("model", MODEL_KEYS)
        A, B = table.matrix("A", n, n), table.matrix("B", n, m)
        if not B.any():
            raise table.error("B", "is zero, so no input moves the state; check it")
        D = table.matrix("D", n, z or None) if "D" in table else np.zeros((n, 0))
        if D.shape[1] > MAX_INPUTS:
            raise table.error("D", f"has {D.shape[1]} columns; irlrig takes up to {MAX_INPUTS}")
        stepped = table.number("dt", 0.0, zero=True)  # python-control's 0 is continuous time.
        dt = table.number("dt", low=MIN_PERIOD_S, high=MAX_PERIOD_S) if stepped else None
        return cls(A, B, D, dt)

    @property
    def matrices(self) -> tuple[Array, Array, Array]:
        """A, B and D."""
        return self.A, self.B, self.D

    def at_step(self, dt: float | None) -> "DesignModel | None":
        """The same plant with its inputs held for `dt`, or in continuous time for None.

        None if it has no such form: a discrete pole at zero or below has no continuous one.
        """
        if dt == self.dt:
            return self
        n, m = self.B.shape
        A, inputs = self.A, np.hstack([self.B, self.D])
        if self.dt is not None:
            step = np.vstack([np.hstack([A, inputs]), np.eye(n + inputs.shape[1])[n:]])
            if np.abs(np.linalg.eigvals(A)).min() < 1e-12:
                return None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Its accuracy is checked here.
                rates = logm(step).real
            if not np.linalg.norm(expm(rates) - step) <= 1e-8 * np.linalg.norm(step):
                return None
            A, inputs = rates[:n, :n] / self.dt, rates[:n, n:] / self.dt
        if dt is not None:
            with np.errstate(all="ignore"):
                A, inputs = discretise(A, inputs, dt)
        finite = np.isfinite(A).all() and np.isfinite(inputs).all()
        return DesignModel(A, inputs[:, :m], inputs[:, m:], dt) if finite else None
