"""The size of an error in a gain."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rt_core.arrays import Array
from rt_core.cost.riccati import Game
from rt_core.systems.response import resolvent

# The peak over frequency counts at this share: it is there to stop a slow mode from hiding.
PEAK_SHARE = 0.25

Form = tuple[Array, Array]  # (left, right): the Frobenius norm of `left dK right`


class GainNorm:
    """Relative size of a change of gain: the largest of several norms.

    One is the Frobenius norm in the user's units, and one has states and inputs scaled to unit
    RMS. A large entry can rule either, so `loop_forms` adds ones in which none can hide. `plain`
    leaves only the first. Arguments are in the scaled coordinates.
    """

    def __init__(
        self,
        K: Array,
        state_scale: Array,
        input_scale: Array,
        plain: bool = False,
        loop: Sequence[Form] = (),
    ) -> None:
        forms = [_relative((np.diag(input_scale), np.diag(1 / state_scale)), K)]
        if not plain:
            forms += [_relative((np.eye(len(K)), np.eye(K.shape[1])), K), *loop]
        blocks = [np.kron(left, right.T) for left, right in forms]
        self._rows = np.vstack(blocks)
        self._starts = np.cumsum([0] + [len(block) for block in blocks[:-1]])

    def __call__(self, changes: Array) -> float:
        """Of one change, or the root of the summed squares of a stack of them."""
        squares = (self._images(changes) ** 2).sum(axis=0)
        return float(np.sqrt(np.add.reduceat(squares, self._starts).max()))

    def reach(self, deviations: Array, sigmas: float) -> float:
        """What a random change seldom passes, if the outer products of `deviations` sum to its
        covariance: its RMS size, and `sigmas - 1` standard deviations along its widest axis.

        In one direction that is `sigmas` standard errors. Spread over many, the size varies less.
        """
        images = np.split(self._images(deviations), self._starts[1:], axis=1)
        grams = np.array([image @ image.T for image in images])
        if not np.isfinite(grams).all():
            return np.inf
        variances = np.abs(np.linalg.eigvalsh(grams))
        return float(max(variances.sum(axis=1) ** 0.5 + (sigmas - 1) * variances[:, -1] ** 0.5))

    def _images(self, changes: Array) -> Array:
        return changes.reshape(-1, self._rows.shape[1]) @ self._rows.T

    @cached_property
    def metric(self) -> Array:
        """M (m n, m n) for least squares: `|M dK|^2` is the sum of all the squared norms."""
        return np.asarray(np.linalg.qr(self._rows, mode="r"))


def loop_forms(game: Game, K: Array, R: Array) -> list[Form]:
    """Norms of `dK (sI - A + BK)^-1 B`, the change of the loop that dK makes.

    They depend on neither the states' units nor the trajectory. The first is its H2 norm,
    `tr(R dK W dK')` with W the loop's Gramian, relative to that of K. The others are its size at
    rest and at each pole's frequency, which is the relative change of the return difference.
    """
    loop, root = game.loop(K), np.linalg.cholesky(R)
    if not loop.stable:
        return []
    B, closed, h = game.B @ np.linalg.inv(root).T, game.A - game.B @ K, game.step_s
    values, vectors = np.linalg.eigh(loop.gramian(B @ B.T))
    forms = [_relative((root.T, vectors * np.sqrt(np.maximum(values, 0))), K)]
    frequencies = np.unique(np.append(np.abs(np.linalg.eigvals(closed)), 0.0))
    points = np.expm1(1j * frequencies * h) / h if h else 1j * frequencies
    responses = resolvent(closed, B, points)
    peak = max(np.linalg.norm(root.T @ K @ responses, axis=(1, 2)).max(), 1.0)
    return forms + [(root.T * PEAK_SHARE / peak, np.hstack([X.real, X.imag])) for X in responses]


def _relative(form: Form, K: Array) -> Form:
    left, right = form
    return left / (np.linalg.norm(left @ K @ right) or np.inf), right
