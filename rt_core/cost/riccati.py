"""The game on one model: its saddle point, and how that gain moves.

A discrete game at the step h is written in delta form, `x[k+1] = x + h (Ax + Bu + Dd)`, with the
cost `h sum(...)`. Its equations are then the continuous ones plus terms in h, and h = 0 is the
continuous game. The weights `X = diag(Q, R)` are on `z = Cx + Eu`, by default x, and on u. With
`N = [B D]`, the loop `F = A - BK + DL`, `Z = [C - EK; -K]` and `U = [E; I]`:

    F'P + PF + h F'PF + Z'XZ - gamma^2 L'L = 0        the value of both players' gains
    N'P (I + hF) + [U'XZ; -gamma^2 L] = 0             each is the best response
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm_frechet, lapack

from rt_core.arrays import Array, positive_definite, symmetric
from rt_core.errors import NoSaddlePoint
from rt_core.game import Saddle, saddle_point

MAX_NEWTON_STEPS = 40
SETTLED = 1e-7  # The error after a Newton step of this size is about its square.


class Lyapunov:
    """Solves `A'P + PA + h A'PA + load = 0` for many loads.

    SciPy's solvers would find the same Schur form again for each.
    """

    def __init__(self, A: Array, step_s: float = 0.0) -> None:
        self.advance = np.eye(len(A)) + step_s * A  # I + hA
        # The bilinear map makes the equation a continuous one.
        _, _, half, singular = lapack.dgesv(np.eye(len(A)) + step_s / 2 * A, np.eye(len(A)))
        if singular or not np.isfinite(half @ A).all():
            half, A = np.eye(len(A)), np.zeros_like(A)  # Which reads as not stable.
        self.T, _, real_parts, _, self.U, _, failed = lapack.dgees(lambda *_: False, half @ A)
        self.V = half @ self.U
        self.slowest_rate = 0.0 if failed else -float(real_parts.max())  # Of decay, per second.
        self.stable = self.slowest_rate > 0

    def value(self, loads: Array) -> Array:
        """P for one load, or for each of a stack."""
        return symmetric(self.U @ self._solve(self.V.T @ loads @ self.V, "T", "N") @ self.U.T)

    def gramian(self, source: Array) -> Array:
        """W with `<W, load> = <source, P>`: the covariance under white noise of that intensity."""
        return symmetric(self.V @ self._solve(self.U.T @ source @ self.U, "N", "T") @ self.V.T)

    def _solve(self, loads: Array, left: str, right: str) -> Array:
        for load in loads.reshape(-1, *self.T.shape):
            solution, scale, _ = lapack.dtrsyl(self.T, self.T, load, left, right)
            load[:] = solution / -scale
        return loads


class Linearised(NamedTuple):
    """Near a policy pair, entry i of the optimal gain is `K[i] + <J[i], diag(Q, R)> - shift[i]`."""

    J: Array  # (m n, p + m, p + m)
    shift: Array  # (m n,)
    W: Array = np.zeros(0)  # (m n, n, n) the slopes in any further load on the state


@dataclass(frozen=True)
class Game:
    """A plant and an attenuation level, with any weights."""

    A: Array
    B: Array
    D: Array  # (n, z); z may be 0
    gamma2: float
    step_s: float = 0.0
    weighted: Array | None = None  # [C E] (p, n + m); None weights the state.
    source: Array | None = None  # The continuous [A B D] that a discrete game was sampled from,
    shrink: float = 1.0  # and the factor that a discount then put on its step.

    @cached_property
    def outputs(self) -> tuple[Array, Array]:
        """C and E."""
        n, m = self.B.shape
        rows = np.eye(n, n + m) if self.weighted is None else self.weighted
        return rows[:, :n], rows[:, n:]

    def input_weight(self, Q: Array, R: Array) -> Array:
        """The whole weight on u, `U'XU`."""
        return R + self.outputs[1].T @ Q @ self.outputs[1]

    def load(self, Q: Array, R: Array, K: Array, L: Array) -> Array:
        """The cost's rate under both gains, as a weight on x."""
        Z = self.outputs[0] - self.outputs[1] @ K
        return Z.T @ Q @ Z + K.T @ R @ K - self.gamma2 * L.T @ L

    def standard(
        self, Q: Array, R: Array
    ) -> tuple[tuple[Array, Array, Array, Array, Array], Array]:
        """A, B, D, Q and R as `solve_game` takes them, for the input `u + K0 x`; and K0.

        That input completes the square, so no cross term is left.
        """
        (C, E), whole, h = self.outputs, self.input_weight(Q, R), self.step_s
        K0 = np.linalg.solve(whole, E.T @ Q @ C)
        A, B, D = self.A - self.B @ K0, self.B, self.D
        if h:
            A, B, D = np.eye(len(A)) + h * A, h * B, h * D
        return (A, B, D, symmetric(self.load(Q, R, K0, 0 * D.T)), symmetric(whole)), K0

    def loop(self, K: Array, L: Array | None = None) -> Lyapunov:
        """The closed loop under both players, or under K alone."""
        return Lyapunov(self.A - self.B @ K + (0 if L is None else self.D @ L), self.step_s)

    def improve(self, loop: Lyapunov, Q: Array, R: Array, K: Array, L: Array) -> Saddle:
        """One policy iteration: the value of (K, L), and both best responses to it."""
        (C, E), P = self.outputs, loop.value(self.load(Q, R, K, L))
        pull = self._inputs.T @ P @ (np.eye(len(P)) + self.step_s * self.A)
        pull[: len(R)] += E.T @ Q @ C
        gains = np.linalg.solve(self._curvature(self.input_weight(Q, R), P), pull)
        return Saddle(P, gains[: len(R)], -gains[len(R) :])

    def saddle(self, Q: Array, R: Array, K: Array, L: Array) -> Saddle | None:
        """The saddle point, or None if there is none. A pair (K, L) near it saves time."""
        if found := self._newton(Q, R, K, L):
            return found
        matrices, K0 = self.standard(Q, R)
        try:
            _, K, L = saddle_point(*matrices, self.gamma2, discrete=self.step_s > 0)
        except NoSaddlePoint:
            return None
        return self._newton(Q, R, K + K0, L)

    def linearise(
        self, loop: Lyapunov, R: Array, K: Array, L: Array, P: Array | None = None
    ) -> Linearised:
        """How the optimal gain depends on the weights, around (K, L) and their value P.

        R is the whole `input_weight`. With another, or without P in a discrete game, the slopes
        are off by a factor, but vanish at the same weights.
        """
        m, n = K.shape
        S = self._response(R, P)
        pairs = np.einsum("ai,bj->ijab", self._inputs @ S.T, loop.advance)
        W = loop.gramian(pairs.reshape(m * n, n, n))
        Z, U = self._signals(K)
        direct = np.einsum("ai,bj->ijab", U @ S[:, :m].T, Z).reshape(m * n, len(Z), len(Z))
        shift = W.reshape(m * n, -1) @ (L.T @ L).ravel() + (S[:, m:] @ L).ravel()
        return Linearised(symmetric(Z @ W @ Z.T + direct), self.gamma2 * shift, W)

    def linearise_diagonal(
        self, loop: Lyapunov, Q: Array, R: Array, K: Array, L: Array, P: Array | None
    ) -> tuple[Array, Array]:
        """The gain's slopes (m n, p + m) in the diagonals of Q and R, and its move (m n,) from K.

        It agrees with `linearise`, and needs only one Lyapunov equation a weight.
        """
        m, S, (Z, U) = len(K), self._response(self.input_weight(Q, R), P), self._signals(K)
        loads = np.concatenate([np.einsum("ka,kb->kab", Z, Z), [self.load(Q, R, K, L)]])
        moves = S @ self._inputs.T @ loop.value(loads) @ loop.advance
        moves[:-1] += np.einsum("ik,kj->kij", S[:, :m] @ U.T, Z)
        moves[-1] += S @ np.vstack([U.T @ block_diag(Q, R) @ Z, -self.gamma2 * L])
        return moves[:-1].reshape(len(Z), -1).T, moves[-1].ravel()

    def sensitivity(self, linearised: Linearised, R: Array, saddle: Saddle) -> Array:
        """The derivative (m n, n, n + m + z) of the optimal gain with respect to [A B D].

        For a sampled game, these are the continuous plant's matrices. R is as for `linearise`.
        """
        P, K, L = saddle
        (m, n), h = K.shape, self.step_s
        S, signals = self._response(R, P), np.hstack([np.eye(n), -K.T, L.T])
        ahead = P + h * P @ (self.A - self.B @ K + self.D @ L)
        slope = 2 * ahead @ linearised.W @ signals
        slope[:, :, n:] += np.einsum("ib,aj->ijab", S, ahead).reshape(m * n, n, -1)
        slope += h * np.einsum("ia,jb->ijab", S @ self._inputs.T @ P, signals).reshape(slope.shape)
        if self.source is None:
            return slope
        square = (0, signals.shape[1] - n), (0, 0)
        exponent, slope = h * np.pad(self.source, square).T, self.shrink * slope
        return np.array([expm_frechet(exponent, np.pad(row, square))[1][:n] for row in slope])

    @property
    def _inputs(self) -> Array:
        return np.concatenate([self.B, self.D], axis=1)

    def _signals(self, K: Array) -> tuple[Array, Array]:
        """Z and U."""
        C, E = self.outputs
        return np.vstack([C - E @ K, -K]), np.vstack([E, np.eye(len(K))])

    def _curvature(self, R: Array, P: Array | None) -> Array:
        """`diag(R, -gamma^2 I) + h N'PN`, the Hessian of the cost in both players' inputs."""
        inputs, m = self._inputs, len(R)
        W = -self.gamma2 * np.eye(inputs.shape[1])
        W[:m, :m] = R
        return W if P is None or not self.step_s else W + self.step_s * inputs.T @ P @ inputs

    def _response(self, R: Array, P: Array | None) -> Array:
        """The rows (m, m + z) of the curvature's inverse that give K."""
        return np.linalg.inv(self._curvature(R, P))[: len(R)]

    def _newton(self, Q: Array, R: Array, K: Array, L: Array) -> Saddle | None:
        for _ in range(MAX_NEWTON_STEPS):
            loop = self.loop(K, L)
            if not loop.stable:
                return None
            new = self.improve(loop, Q, R, K, L)
            change, L_change = new.K - K, new.L - L
            K, L = new.K, new.L
            # This is the Riccati residual that the step leaves.
            left = np.vdot(change, R @ change) + self.gamma2 * np.vdot(L_change, L_change)
            if left <= SETTLED**2 * np.vdot(K, R @ K):
                concave = -self._curvature(R, new.P)[len(R) :, len(R) :]
                holds = not len(L) or (positive_definite(concave) and self.loop(K).stable)
                return new if holds else None
        return None
