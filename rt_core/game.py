"""Model-based maths of the zero-sum game.

The plant is `x' = Ax + Bu + Dd` and the cost `integral of x'Qx + u'Ru - gamma^2 d'd`.
The saddle point is `u = -Kx`, `d = Lx`. Equation numbers are those of Xue, Lian, Fan, Chai and
Lewis, "Data-Driven Inverse Reinforcement Learning for Expert-Learner Zero-Sum Games".
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import (
    block_diag,
    expm,
    solve_continuous_are,
    solve_continuous_lyapunov,
    solve_discrete_are,
)

from rt_core.arrays import Array, positive_definite, symmetric
from rt_core.errors import InputError, NoSaddlePoint
from rt_core.python_values import Order
from rt_core.tables import arguments


class Saddle(NamedTuple):
    """The value `x'Px` and both players' gains."""

    P: Array  # (n, n)
    K: Array  # (m, n)
    L: Array  # (z, n)


class Iterate(NamedTuple):
    """One pass of Algorithm 1 or 2: P^i, and the K, L and Q of step i + 1."""

    P: Array
    K: Array
    L: Array
    Q: Array


def solve_game(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    D: ArrayLike | None = None,
    gamma: float | None = None,
    *,
    discrete: bool = False,
) -> Saddle:
    """Solve `A'P + PA + Q - P B R^-1 B'P + P D D'P / gamma^2 = 0` for its stabilising P >= 0.

    Without D or gamma this is LQR. With `discrete`, the plant is `x[k+1] = Ax + Bu + Dd` and the
    cost is a sum, as for `dlqr`. A flat list is a weight's diagonal, or the one column of B or D.
    Raises NoSaddlePoint if there is no such P.
    """
    A, B, Q, R, D = Order()(A=A, B=B, Q=Q, R=R, D=D).values()
    A, B, D, gamma2 = _plant(A, B, D, gamma)
    n, m = B.shape
    Q, R = _weight("Q", Q, n), _weight("R", R, m)
    if not positive_definite(R):
        raise NoSaddlePoint("R is not positive definite, so the game has no saddle point")
    return saddle_point(A, B, D, Q, R, gamma2, discrete)


def saddle_point(
    A: Array, B: Array, D: Array, Q: Array, R: Array, gamma2: float, discrete: bool
) -> Saddle:
    """`solve_game` for arrays that are known to be well formed."""
    m, z = B.shape[1], D.shape[1]
    inputs, weights = np.hstack([B, D]), block_diag(R, -gamma2 * np.eye(z))
    try:
        # Unit weights, since SciPy refuses ones of very different sizes as singular.
        unit = np.abs(np.diag(weights)) ** -0.5
        solve = solve_discrete_are if discrete else solve_continuous_are
        P = solve(A, inputs * unit, Q, symmetric(weights * np.outer(unit, unit)))
        if discrete:
            gains = np.linalg.solve(weights + inputs.T @ P @ inputs, inputs.T @ P @ A)
        else:
            gains = np.linalg.solve(weights, inputs.T @ P)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise NoSaddlePoint(f"the game has no saddle point ({error})") from None
    K, L, loop = gains[:m], -gains[m:], A - inputs @ gains
    # SciPy can return a P that solves nothing when the Hamiltonian has imaginary eigenvalues.
    change = loop - np.eye(len(A)) if discrete else loop
    terms = [change.T @ P, P @ change, Q, K.T @ R @ K, -gamma2 * L.T @ L]
    terms += [change.T @ P @ change] if discrete else []
    solved = np.linalg.norm(sum(terms)) <= 1e-6 * sum(np.linalg.norm(term) for term in terms)
    if discrete and z:  # Otherwise the adversary gains without limit in a single step.
        solved = solved and positive_definite(gamma2 * np.eye(z) - D.T @ P @ D)
    if not (solved and stable(A - B @ K, discrete) and stable(loop, discrete)):
        raise NoSaddlePoint("the game has no stabilising saddle point")
    return Saddle(P, K, L)


def algorithm1(
    A: ArrayLike,
    B: ArrayLike,
    expert_gain: ArrayLike,
    Q0: ArrayLike,
    R: ArrayLike,
    D: ArrayLike | None = None,
    gamma: float | None = None,
) -> Iterator[Iterate]:
    """The paper's model-based Algorithm 1, without end: the caller applies a stop rule."""
    A, B, expert_gain, Q0, R, D = Order()(
        A=A, B=B, expert_gain=expert_gain, Q0=Q0, R=R, D=D
    ).values()
    A, B, D, gamma2 = _plant(A, B, D, gamma)
    n, m = B.shape
    K_T = arguments(expert_gain=expert_gain).matrix("expert_gain", m, n)
    Q, R = _weight("Q0", Q0, n), arguments(R=R).weight("R", m)
    if not hurwitz(A - B @ K_T):
        raise InputError("expert_gain does not stabilise A and B; its sign is that of u = -Kx")
    return _iterates(A, B, D, K_T, Q, R, gamma2)


def _iterates(
    A: Array, B: Array, D: Array, K_T: Array, Q: Array, R: Array, gamma2: float
) -> Iterator[Iterate]:
    L = np.zeros_like(D.T)
    while True:
        load = Q + K_T.T @ R @ K_T + gamma2 * L.T @ L
        P = symmetric(solve_continuous_lyapunov((A - B @ K_T).T, -load))
        K, L = np.linalg.solve(R, B.T @ P), D.T @ P / gamma2
        Q = symmetric(-A.T @ P - P @ A + K.T @ R @ K - gamma2 * L.T @ L)
        yield Iterate(P, K, L, Q)


def hurwitz(A: Array) -> bool:
    """Whether `x' = Ax` is asymptotically stable."""
    return bool(np.isfinite(A).all() and np.linalg.eigvals(A).real.max() < 0)


def stable(A: Array, discrete: bool) -> bool:
    """Whether `x' = Ax`, or `x[k+1] = A x[k]` if `discrete`, is asymptotically stable."""
    if not discrete:
        return hurwitz(A)
    return bool(np.isfinite(A).all() and np.abs(np.linalg.eigvals(A)).max() < 1)


def discretise(A: Array, B: Array, period_s: float) -> tuple[Array, Array]:
    """F and G of `x[k+1] = F x[k] + G u[k]`, exact for inputs held over `period_s`."""
    n, m = B.shape
    block = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * period_s)
    return np.ascontiguousarray(block[:n, :n]), np.ascontiguousarray(block[:n, n:])


def imitation_index(learner_states: Array, expert_states: Array) -> float:
    """The paper's Te: the RMS gap between two (samples, n) trajectories, averaged over states."""
    return float(np.sqrt(((learner_states - expert_states) ** 2).mean(axis=0)).mean())


def _plant(
    A: ArrayLike, B: ArrayLike, D: ArrayLike | None, gamma: float | None
) -> tuple[Array, Array, Array, float]:
    """A, B, D and gamma squared. D has no columns unless both it and gamma are given."""
    given = arguments(A=A, B=B, D=D, gamma=gamma)
    n = len(given.matrix("A"))
    A, B = given.matrix("A", n, n), given.matrix("B", n)
    if D is None or gamma is None or gamma == np.inf or D in ([], [[]] * n):
        return A, B, np.zeros((n, 0)), 1.0
    return A, B, given.matrix("D", n), given.number("gamma") ** 2


def _weight(name: str, value: ArrayLike, size: int) -> Array:
    return symmetric(arguments(**{name: value}).square(name, size))
