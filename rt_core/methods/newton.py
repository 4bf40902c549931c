"""The `newton` method: the paper's equation on windowed data, solved by Newton's method.

The updates use the band integrals and the expert's regressed gain, and nothing else. The driver
then judges the last of them, as it does any method's, on the identified model.
"""

import numpy as np

from rt_core.causes.cause import sentence
from rt_core.causes.estimates import TOO_FEW
from rt_core.causes.iterations import TOO_WIDE
from rt_core.cost.frame import Frame
from rt_core.cost.question import Question
from rt_core.errors import InputError, Unsettled
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import Estimates
from rt_core.integrals.bands import BandIntegrals, row_width
from rt_core.methods.fixed_point import newton_iterates, regress_terms
from rt_core.methods.method import DIAGONAL, Method, Steps
from rt_core.settings import Settings
from rt_core.signals import RigInfo

# Memory grows with the square of a row's width, and the time of an analysis with its cube.
MAX_ROW_WIDTH = 400


class Newton(Method):
    """Each analysis regresses equation (21) on the data so far, and iterates afresh."""

    integrals = BandIntegrals
    takes = (DIAGONAL,)

    def __init__(self, rig: RigInfo, settings: Settings) -> None:
        super().__init__(rig, settings)
        if (width := row_width(rig)) > MAX_ROW_WIDTH:
            raise InputError(sentence(TOO_WIDE(most=MAX_ROW_WIDTH, width=width)))

    def steps(self, data: Data, estimates: Estimates) -> Steps:
        """The updates, on the data as it stood at the first."""
        expert, learner, gain = data.expert, data.learner, estimates.gain
        assert gain and isinstance(expert, BandIntegrals) and isinstance(learner, BandIntegrals)
        if not (bands := expert.bands() + learner.bands()):
            raise Unsettled(TOO_FEW)
        question = Question.of(self.settings)
        efforts = np.linalg.norm(gain.K * gain.state_rms, axis=1)
        frame = Frame(gain.state_rms, np.where(efforts > 0, efforts, 1.0), question.gamma)
        family = question.family(frame, np.eye(self.rig.m))  # A prior R that favours no input.
        terms = regress_terms(bands, self.rig, frame)
        for step in newton_iterates(terms, frame.gain(gain.K), frame, family, question.tolerance):
            # An update meets its own equations however noisy they are, so that bounds no error.
            yield step._replace(R=step.R if question.R is None else question.R, distance=np.inf)
