"""The scaled coordinates in which costs are found."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array
from rt_core.causes.verdicts import NO_CONTINUOUS_FORM
from rt_core.cost.norm import GainNorm, loop_forms
from rt_core.cost.riccati import Game
from rt_core.errors import Unstable
from rt_core.estimation.dynamics import Model
from rt_core.game import Saddle, discretise
from rt_core.systems.design import DesignModel

UNOPPOSED_GAMMA = 1e50


class Solution(NamedTuple):
    """A cost and its saddle point, in the user's units."""

    P: Array
    K: Array
    L: Array  # (z, n); no rows without an adversary
    Q: Array  # (p, p) on what the cost weights, by default the state
    R: Array
    distance: float  # Of K from the expert's gain, relative.


@dataclass(frozen=True)
class Frame:
    """Coordinates in which states and inputs have unit RMS. All solving is done in them."""

    state: Array  # (n,)
    input: Array  # (m,)
    gamma: float | None = None
    step_s: float = 0.0  # Of a discrete cost; 0 for a continuous one.
    discount_rate: float = 0.0  # The cost at time t counts `exp(-rate t)` times.
    weighted: Array | None = None  # [C D] of the `z = Cx + Du` that Q weights; None for x.

    @classmethod
    def of(cls, model: Model, gamma: float | None = None) -> "Frame":
        """The frame of a model's data."""
        n = len(model.theta)
        return cls(model.rms[:n], model.rms[n:], gamma)

    @property
    def output(self) -> Array:
        """(p,) the scale of what Q weights."""
        if self.weighted is None:
            return self.state
        return np.asarray(np.linalg.norm(self.weighted * np.append(self.state, self.input), axis=1))

    def theta(self, theta: Array) -> Array:
        """[A B D], or a stack of them, from the user's units."""
        columns = np.ones(theta.shape[-1])
        columns[: len(self.state) + len(self.input)] = *self.state, *self.input
        return theta * (columns / self.state[:, None])

    def gain(self, K: Array) -> Array:
        """A gain, or a stack of them, from the user's units."""
        return K * (self.state / self.input[:, None])

    def state_weight(self, Q: Array) -> Array:
        """Q or P from the user's units."""
        return Q * np.outer(self.state, self.state)

    def input_weight(self, R: Array) -> Array:
        """R from the user's units."""
        return R * np.outer(self.input, self.input)

    def game(self, model: Model | DesignModel) -> Game:
        """The game on a model, with its inputs held for this frame's step.

        A discounted cost is the plain one on a plant whose motion fades at half the rate.
        """
        n, m, h = len(self.state), len(self.input), self.step_s
        source, weighted = None, self.weighted
        if isinstance(model, DesignModel):
            design = model.at_step(h or None)
            if design is None:
                raise Unstable(NO_CONTINUOUS_FORM)
            theta = self.theta(np.hstack(design.matrices))
            theta = (theta - np.eye(*theta.shape)) / h if h else theta
        else:
            theta = self.theta(model.theta)
            if h:
                source, theta = theta, discretise(theta[:, :n], np.eye(n), h)[1] / h @ theta
        fading = -math.expm1(-self.discount_rate * h / 2) / h if h else self.discount_rate / 2
        shrink = 1 - h * fading
        A, B, D = np.hsplit(shrink * theta - fading * np.eye(*theta.shape), [n, n + m])
        if weighted is not None:
            weighted = weighted * np.append(self.state, self.input) / self.output[:, None]
        return Game(A, B, D, (self.gamma or UNOPPOSED_GAMMA) ** 2, h, weighted, source, shrink)

    def norm(self, K: Array, game: Game | None = None, R: Array | None = None) -> GainNorm:
        """The measure of errors relative to the scaled gain K, in its loop with `game`.

        R, also scaled, weighs the inputs. Without it they count alike.
        """
        R = np.eye(len(K)) if R is None else R
        return GainNorm(K, self.state, self.input, loop=loop_forms(game, K, R) if game else ())

    def solution(self, Q: Array, R: Array, saddle: Saddle, distance: float) -> Solution:
        """A scaled cost and its saddle point, in the user's units."""
        P = saddle.P / np.outer(self.state, self.state) / (self.step_s or 1.0)
        K, L = saddle.K * (self.input[:, None] / self.state), saddle.L / self.state
        Q, R = Q / np.outer(self.output, self.output), R / np.outer(self.input, self.input)
        return Solution(P, K, L if self.gamma else L[:0], Q, R, distance)
