"""Whether two models are of one plant."""

import numpy as np

from rt_core.arrays import Array
from rt_core.causes import handover as why
from rt_core.causes.cause import Cause
from rt_core.cost.frame import Frame
from rt_core.estimation.dynamics import Model

# The relative difference that passes, beyond the error bounds. A design model is seldom as close to
# its plant as an estimate is.
ESTIMATE_SLACK, DESIGN_SLACK = 0.1, 0.5
OPPOSITE = -0.7  # The cosine between an input's effects on two plants, below which it is reversed.


def disagreement(fresh: Model, A: Array, B: Array, *rough: Model) -> float:
    """How far A and B are from the `fresh` model, relative to their size.

    Only what passes its error bound counts, and that of any `rough` model that they come from.
    Signals are scaled to unit RMS. B is also compared alone, lest a large A hide a rewired input.
    """
    (n, m), frame = B.shape, Frame.of(fresh, None)
    stored, seen = frame.theta(np.hstack([A, B])), frame.theta(fresh.theta)[:, : n + m]

    def excess(columns: slice) -> float:
        def size(theta: Array) -> float:
            return float(np.linalg.norm(theta[..., columns]))

        bound = sum(each.uncertainty.map(frame.theta).bound(size).size for each in (fresh, *rough))
        return (size(seen - stored) - bound) / max(size(stored), size(seen))

    return max(excess(slice(0, n + m)), excess(slice(n, n + m)))


def plants_differ(
    learner: Model, expert: Model, input_names: tuple[str, ...], *rough: Model
) -> Cause | None:
    """That they do, with any input that is reversed, if their `disagreement` is too large."""
    if not (apart := disagreement(learner, *expert.matrices[:2], *rough)) > ESTIMATE_SLACK:
        return None
    rms = learner.rms[: len(learner.theta), None]
    one, other = expert.matrices[1] / rms, learner.matrices[1] / rms
    sizes = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0)
    names = np.compress((one * other).sum(axis=0) < OPPOSITE * sizes, input_names).tolist()
    return why.PLANTS_DIFFER(apart=apart, reversed=why.REVERSED(names=names) if names else "")
