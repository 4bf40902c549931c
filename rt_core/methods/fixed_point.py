"""The fixed point of the paper's Algorithm 2, found by Newton's method, one function a step.

Along any motion of the plant, and for every P, the paper's (21) and (22) both read

    change of x'Px = integral of  x'Hx + 2 u'(RK)x + 2 d'(gamma^2 L)x

where H, RK and gamma^2 L are linear in P. Those maps are regressed from the integrals with no
structure imposed, and A, B and D are never formed. All but the regression is in scaled coordinates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array, positive_definite, symmetric
from rt_core.causes.iterations import UNSTABLE
from rt_core.cost.adversary import LONGEST_STEP
from rt_core.cost.frame import Frame, Solution
from rt_core.cost.inverse import LEAST_NEED, VALUE_SHARE, convex_step
from rt_core.cost.norm import GainNorm
from rt_core.cost.question import Family
from rt_core.cost.riccati import Linearised
from rt_core.errors import Unsettled
from rt_core.game import Saddle
from rt_core.integrals.columns import pack, packed_size, unpack
from rt_core.methods.algorithm2 import solve_rows
from rt_core.signals import RigInfo

WEIGHINGS = 3
MOST_UPDATES = 10
HALVINGS = 6  # Of a step of L that would let the adversary destabilise the loop.
PRIOR_SHARE = 0.02  # A small Q keeps P small, and the regression's error grows with P.
PRIOR_GROWTH = 4.0


class Terms(NamedTuple):
    """The integrand's matrices, for each of a stack of P."""

    P: Array  # (pairs, n, n)
    H: Array  # (pairs, n, n)
    RK: Array  # (pairs, m, n)
    gamma2_L: Array  # (pairs, z, n)


def regress_terms(bands: Sequence[tuple[Array, int]], rig: RigInfo, frame: Frame) -> Terms:
    """The least squares of (31), once for each entry of P. Raises Unsettled on too low a rank.

    The bands of both agents are pooled, each weighted by the inverse of its residual.
    """
    n, m, pairs = rig.n, rig.m, packed_size(rig.n)
    weights = np.ones(len(bands))
    for _ in range(WEIGHINGS):
        rows = [weight * factor for weight, (factor, _) in zip(weights, bands, strict=True)]
        pooled = np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))
        theta = solve_rows(pooled[:, :-pairs], pooled[:, -pairs:], "the data for equation (21)")
        residual = np.vstack([theta, -np.eye(pairs)])
        squares = [((factor @ residual) ** 2).sum(axis=0) / count for factor, count in bands]
        # The geometric mean over the equations does not depend on the states' units.
        weights = np.exp(-np.log(np.add(squares, 1e-300)).mean(axis=1) / 2)
    theta = theta.T / (rig.period_s * pack(frame.state_weight(np.ones((n, n))))[:, None])
    gains = theta[:, pairs:].reshape(pairs, -1, n) * frame.state
    return Terms(
        P=unpack(np.eye(pairs)),
        H=frame.state_weight(unpack(2 * theta[:, :pairs])),
        RK=gains[:, :m] * frame.input[:, None],
        gamma2_L=gains[:, m : m + rig.z],
    )


def correct_policy(terms: Terms, K_T: Array, L: Array) -> Terms:
    """Equation (21), solved for each entry of `load = Q + K_T' R K_T - gamma^2 L'L`.

    The paper's load holds the last L. Here the new L enters too, to first order about the last,
    which turns the sign of that term: this is what makes the step Newton's.
    """
    loads = 2 * symmetric(K_T.T @ terms.RK - L.T @ terms.gamma2_L) - terms.H
    inverse = np.linalg.inv(pack(loads))
    return Terms(*(np.tensordot(inverse, stack, 1) for stack in terms))


def update_input(policy: Terms, load: Array, R: Array, gamma2: float) -> Saddle:
    """P^i, and K^(i+1) and L^(i+1) of the input update, for one load."""
    P, _, RK, gamma2_L = (np.tensordot(pack(load), stack, 1) for stack in policy)
    return Saddle(P, np.linalg.solve(R, RK), gamma2_L / gamma2)


def optimality_conditions(policy: Terms, K_T: Array, R: Array, adversary: Array) -> Linearised:
    """Theorem 1's `RK = R K_T`, which is linear in Q and R. `adversary` is gamma^2 L'L."""
    (m, n), inverse = K_T.shape, np.linalg.inv(R)
    W = _form((inverse @ policy.RK).reshape(-1, m * n).T)
    J = np.zeros((m * n, n + m, n + m))
    J[:, :n, :n] = W
    of_R = np.einsum("ia,bj->ijab", inverse, K_T).reshape(m * n, m, m)
    J[:, n:, n:] = symmetric(K_T @ W @ K_T.T - of_R)
    return Linearised(J, np.tensordot(W, adversary))


def suitable_prior(
    policy: Terms, conditions: Linearised, K_T: Array, R: Array, norm: GainNorm
) -> Array:
    """The diagonal Q whose entries each move the gain, or else P, a share of the way."""
    n, W = K_T.shape[1], _form(policy.P.trace(axis1=1, axis2=2))
    moves = np.array([norm(conditions.J[:, i, i]) for i in range(n)])
    needed = max(norm(np.tensordot(conditions.J[:, n:, n:], R)), LEAST_NEED)
    values = np.diag(W) / (VALUE_SHARE * np.vdot(W, K_T.T @ R @ K_T))
    return np.diag(PRIOR_SHARE / np.maximum(moves / needed, values) / n**0.5)


def _form(slopes: Array) -> Array:
    """The symmetric W for which `<W, load>` has these slopes in the packed load."""
    W = unpack(slopes)
    return W / (2 - np.eye(W.shape[-1]))


def construct_weights(
    conditions: Linearised, family: Family, norm: GainNorm, tolerance: float
) -> tuple[Array, Array]:
    """In place of (22): the definite Q and R nearest the prior that meet the conditions."""
    return convex_step(conditions, np.zeros(len(conditions.shift)), family, norm, tolerance)[:2]


def shows_stability(terms: Terms, K_T: Array, L: Array) -> bool:
    """Lyapunov's test of the loop under both gains: a definite load has a definite P."""
    load = pack(np.eye(K_T.shape[1]))
    return positive_definite(np.tensordot(load, correct_policy(terms, K_T, L).P, 1))


def newton_iterates(
    terms: Terms, K_T: Array, frame: Frame, family: Family, tolerance: float
) -> Iterator[Solution]:
    """Each update, from L = 0 until L rests. Without an adversary, one is enough."""
    norm, gamma2 = frame.norm(K_T), (frame.gamma or 1.0) ** 2
    Q0, R, L = family.Q0, family.R0, np.zeros(terms.gamma2_L.shape[1:])
    if not shows_stability(terms, K_T, L):
        raise Unsettled(UNSTABLE)
    for _ in range(MOST_UPDATES):
        policy, adversary = correct_policy(terms, K_T, L), gamma2 * L.T @ L
        conditions = optimality_conditions(policy, K_T, R, adversary)
        Q0 = suitable_prior(policy, conditions, K_T, R, norm) if Q0 is None else Q0
        Q, R = construct_weights(conditions, replace(family, Q0=Q0), norm, tolerance)
        effort = K_T.T @ R @ K_T
        new = update_input(policy, Q + effort - adversary, R, gamma2)
        yield frame.solution(Q, R, new, norm(new.K - K_T))
        step = np.linalg.norm(new.L - L) * np.sqrt(gamma2 / effort.trace())
        if not positive_definite(new.P):  # Q is so small that the error of P outweighs it.
            Q0 = PRIOR_GROWTH * Q0
        elif step <= tolerance:  # What it leaves of the Riccati equation is about its square.
            return
        move = (new.L - L) * (LONGEST_STEP / max(step, LONGEST_STEP))
        trials = (L + move / 2**halvings for halvings in range(HALVINGS))
        L = next((trial for trial in trials if shows_stability(terms, K_T, trial)), L)
