"""Solve a zero-sum game from data, by off-policy integral policy iteration.

With the gains K and L of one step, every interval of any motion satisfies

    change of x'Px - discount * integral of x'Px
      - 2 integral of (u + Kx)' R K+ x - 2 gamma^2 integral of (d - Lx)' L+ x
      = -integral of x' (Q + K'RK - gamma^2 L'L) x

which is linear in their value P and in the next gains K+ and L+.
"""

from dataclasses import dataclass

import numpy as np

from rt_core.arrays import Array
from rt_core.causes.cause import Cause
from rt_core.errors import Unsettled
from rt_core.game import Saddle
from rt_core.integrals.quadratic import Blocks
from rt_core.methods.algorithm2 import pack, solve_rows, state_products, unpack

GAIN_TOLERANCE = 1e-6  # On the change of [K; L] in one update.
MAX_UPDATES = 100


@dataclass(frozen=True)
class DataGame:
    """A game that is known only through the integrals of its motion."""

    data: Blocks
    R: Array  # (m, m)
    gamma: float
    discount_per_s: float = 0.0
    I_xw: Array | None = None  # (rows, k, n) integral of w x', for measured inputs of no player

    def solve(self, Q: Array, K: Array, L: Array | None = None) -> tuple[Saddle, int]:
        """The saddle point for `Q`, from a stabilising `K`, and the updates that it took."""
        if L is None:
            L = np.zeros(self.data.I_xd.shape[1:])
        for updates in range(1, MAX_UPDATES + 1):
            saddle = self._improve(Q, K, L)
            if np.linalg.norm(np.vstack([saddle.K - K, saddle.L - L])) <= GAIN_TOLERANCE:
                return saddle, updates
            _, K, L = saddle
        raise Unsettled(Cause(f"policy iteration did not settle in {MAX_UPDATES} updates"))

    def _improve(self, Q: Array, K: Array, L: Array) -> Saddle:
        data, gamma2, (m, n) = self.data, self.gamma**2, K.shape
        rows, pairs = data.d_xx.shape
        products = state_products(data)
        inputs: list[Array] = [
            self.R @ (data.I_xu + K @ products),
            gamma2 * (data.I_xd - L @ products),
        ]
        if self.I_xw is not None:
            inputs.append(self.I_xw)
        regressors = np.hstack(
            [
                data.d_xx - self.discount_per_s * data.I_xx,
                -2 * np.concatenate(inputs, axis=1).reshape(rows, -1),
            ]
        )
        load = pack(Q + K.T @ self.R @ K - gamma2 * L.T @ L)
        unknowns = solve_rows(regressors, -data.I_xx @ load, "the data for policy iteration")
        gains = unknowns[pairs:].reshape(-1, n)
        return Saddle(unpack(unknowns[:pairs], n), gains[:m], gains[m : m + len(L)])
