"""Which costs are searched: as the user states them, and in the scaled coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from rt_core.arrays import Array, symmetric
from rt_core.cost.frame import Frame, Solution
from rt_core.settings import Settings

LEAST_REACH = 1e-8


@dataclass(frozen=True)
class Family:
    """The costs to search, and the one to stay near, in the scaled coordinates."""

    n: int  # The size of Q.
    Q0: Array | None  # None is diagonal, sized to suit the expert's gain.
    R0: Array  # R itself, unless `trace_weights` is given
    trace_weights: Array | None  # (m,) to learn R, under `diag(R) . trace_weights = m`
    diagonal: bool

    @property
    def free(self) -> np.ndarray:
        """(n + m,) whether each entry on the diagonal of diag(Q, R) may vary."""
        return (np.arange(self.n + len(self.R0)) < self.n) | (self.trace_weights is not None)

    @property
    def trace_rows(self) -> Array:
        """(1, n + m), whose product with that diagonal is 1; no rows if R is given."""
        if self.trace_weights is None:
            return np.zeros((0, self.n + len(self.R0)))
        return np.append(np.zeros(self.n), self.trace_weights / len(self.R0))[None]

    def free_entries(self) -> Array:
        """1 where diag(Q, R) may vary, else 0."""
        free = np.outer(self.free, self.free).astype(float)
        free[: self.n, self.n :] = free[self.n :, : self.n] = 0.0
        return np.diag(np.diag(free)) if self.diagonal else free

    def weights(self, diagonal: Array) -> tuple[Array, Array]:
        """Q and R from the diagonal of diag(Q, R). A given R need not be diagonal."""
        Q, R = np.diag(diagonal[: self.n]), np.diag(diagonal[self.n :])
        return Q, self.R0 if self.trace_weights is None else R


@dataclass(frozen=True)
class Question:
    """The class of costs that the user asks about, in the user's units."""

    R: Array | None  # None to learn it, with trace m
    gamma: float | None
    Q0: Array | None
    diagonal: bool
    tolerance: float
    discrete: bool
    period_s: float | None  # The step of a discrete cost; None if none is known.
    kind_stated: bool  # The user chose between a continuous and a discrete cost.
    discount_rate: float  # In 1/s, also for a discrete cost.
    weighted: Array | None  # [C D] of `z = Cx + Du`, with C on the first states; None weights x.
    measured: bool  # That z is all that is measured, and not the user's choice.

    @classmethod
    def of(cls, settings: Settings) -> "Question":
        """What `[learner]` asks."""
        design_step_s, rig = settings.design and settings.design.dt, settings.sensing.rig
        period_s, measured = design_step_s or rig.period_s, bool(settings.sensing.outputs)
        stated = {"cost", "discount", "discount_rate"} & settings.document.get("learner", {}).keys()
        return cls(
            R=settings.R,
            gamma=settings.gamma,
            Q0=settings.Q0,
            diagonal=settings.diagonal,
            tolerance=settings.tolerance,
            discrete=settings.discrete,
            period_s=period_s,
            kind_stated=bool(design_step_s or stated),
            discount_rate=settings.discount_rate or -math.log(settings.discount or 1) / period_s,
            weighted=np.eye(rig.n, rig.n + rig.m) if measured else settings.weighted,
            measured=measured,
        )

    @property
    def step_s(self) -> float:
        """The step of the cost's sum; 0 for an integral."""
        return self.period_s if self.discrete and self.period_s else 0.0

    def crossed(self, m: int) -> bool:
        """Whether the m inputs enter z, which gives the cost a cross term."""
        return self.weighted is not None and bool(self.weighted[:, -m:].any())

    def outputs(self, n: int, m: int) -> Array:
        """[C D] (p, n + m) for a plant of n states."""
        if self.weighted is None:
            return np.eye(n, n + m)
        return np.insert(self.weighted, [-m] * (n + m - self.weighted.shape[1]), 0.0, axis=1)

    def state_form(self, solution: Solution) -> tuple[Array, Array, Array]:
        """Q, N and R of the same cost, written `x'Qx + 2 x'Nu + u'Ru`."""
        m, n = solution.K.shape
        whole = symmetric(self.outputs(n, m).T @ solution.Q @ self.outputs(n, m))
        return whole[:n, :n], whole[:n, n:], whole[n:, n:] + solution.R

    def frame(self, state: Array, input: Array) -> Frame:
        """The frame for this class, with states and inputs of these sizes."""
        weighted = None if self.weighted is None else self.outputs(len(state), len(input))
        return Frame(state, input, self.gamma, self.step_s, self.discount_rate, weighted)

    def family(self, frame: Frame, B: Array) -> Family:
        """This class in the coordinates of `frame`, which B is in."""
        n, m = len(frame.output), len(frame.input)
        if self.R is None:
            trace_weights = frame.input**-2.0
            # R K = B'P, and the rows of K are of one size here.
            reach = np.linalg.norm(B, axis=0)
            reach = np.maximum(reach, LEAST_REACH * reach.max())
            R0 = np.diag(reach) * m / (reach @ trace_weights)
        else:
            trace_weights, R0 = None, frame.input_weight(self.R)
        Q0 = None if self.Q0 is None else self.Q0 * np.outer(frame.output, frame.output)
        return Family(n, Q0, R0, trace_weights, self.diagonal)
