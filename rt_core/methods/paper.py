"""The `paper` method: Algorithm 2 in the loop, with a stop rule and divergence detection.

The iteration uses no model. The stop rule measures its gain's distance as a verdict would.
"""

from collections.abc import Generator

import numpy as np
from scipy.linalg import lapack

from rt_core.causes import iterations as why
from rt_core.cost.frame import Frame, Solution
from rt_core.errors import Diverged, Unsettled
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import Estimates
from rt_core.integrals.first_order import Integrals
from rt_core.integrals.quadratic import QuadraticIntegrals
from rt_core.methods.algorithm2 import Algorithm2
from rt_core.methods.method import Method, Steps
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo

STOP_SHARE = 0.95  # Of the tolerance; the rest is left for the error of the data.
DIVERGENCE_FACTOR = 3.0  # Over the least distance so far.
MAX_ITERATIONS = 200_000
RETRY_GROWTH = 2.0  # The iteration is run again when the data has grown this much.

Ending = Solution | Unsettled


class PaperIntegrals(Integrals):
    """Also keeps the paper's quadratic integrals, about the learner's operating point."""

    def __init__(self, rig: RigInfo, settings: Settings, references: bool = False) -> None:
        super().__init__(rig, settings, references)
        self.quadratic = QuadraticIntegrals(rig.n, rig.m, rig.z, settings.interval_ticks)
        self._rest, self._trim = settings.sensing.rest, settings.safety.trim

    def add_block(self, block: Block, probed: bool) -> int:
        """Take these samples, and return how many were unusable."""
        follows = np.append(block.follows[:1] & (not block.new_run), block.follows[1:])
        signals = block.x - self._rest, block.u - self._trim, block.d
        self.quadratic.add_rows(*signals, block.span * self.rig.period_s, follows)
        return super().add_block(block, probed)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that was accumulated, by name."""
        return super().arrays() | {"quadratic": self.quadratic.factor}


class Paper(Method):
    """Iterates from Q0, on the data as it stood at the first step."""

    integrals = PaperIntegrals
    _ending: Ending | None = None  # Of the last iteration, which stands until the next.
    _retry_samples = 0.0

    def steps(self, data: Data, estimates: Estimates) -> Steps:
        """Those of a new iteration if that is due, or else the end of the last."""
        grown = data.expert.samples + data.learner.samples >= self._retry_samples
        if self._ending is None or (grown and not data.out_of_time):
            self._ending = yield from self._iterate(data, estimates)
            self._retry_samples = RETRY_GROWTH * (data.expert.samples + data.learner.samples)
        if isinstance(self._ending, Unsettled):
            raise self._ending.with_traceback(None)
        yield self._ending

    def _iterate(self, data: Data, estimates: Estimates) -> Generator[Solution, None, Ending]:
        """Every iterate but the one that meets the stop rule."""
        settings, K_T, model = self.settings, estimates.require().K, estimates.model
        R = np.eye(self.rig.m) if settings.R is None else settings.R
        Q0 = 1e-2 * np.eye(self.rig.n) if settings.Q0 is None else settings.Q0
        # With no learner to drive, the expert's data serves the weight construction as well.
        expert, learner = data.expert, data.learner if data.learner.samples else data.expert
        assert model and isinstance(expert, PaperIntegrals) and isinstance(learner, PaperIntegrals)
        blocks = expert.quadratic.blocks(), learner.quadratic.blocks()
        algorithm, frame = Algorithm2(*blocks, K_T, Q0, R, settings.gamma), Frame.of(model, None)
        norm, least = frame.norm(frame.gain(K_T), frame.game(model), frame.input_weight(R)), np.inf
        for count in range(1, MAX_ITERATIONS + 1):
            P, K, L, Q = algorithm.step()
            distance = norm(frame.gain(K - K_T))
            if not distance <= DIVERGENCE_FACTOR * least or lapack.dpotrf(P)[1]:
                near = why.CAME_NEAR(distance=least) if least < np.inf else ""
                return Diverged(why.LEFT_ROOT(count=count, near=near))
            solution, least = Solution(P, K, L, Q, R, distance), min(least, distance)
            if distance <= STOP_SHARE * settings.tolerance:
                return solution
            yield solution
            if data.out_of_time:  # An earlier try was not cut short, so it says more.
                break
        too_slow = Unsettled(why.TOO_SLOW(count=count, distance=distance))
        return self._ending if self._ending and data.out_of_time else too_slow
