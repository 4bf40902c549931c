"""What the driver asks of a learning method."""

import pkgutil
from collections.abc import Iterator
from typing import ClassVar

from rt_core.cost.frame import Solution
from rt_core.errors import InputError
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import Estimates, estimate_state
from rt_core.integrals.first_order import Integrals
from rt_core.methods import METHODS
from rt_core.settings import Settings
from rt_core.signals import RigInfo

Steps = Iterator[Solution]
DIAGONAL = 'learner.structure = "diagonal"'


def options(settings: Settings) -> dict[str, object]:
    """Whether each option that a method may refuse is in use."""
    return {
        "learner.transfer": settings.transfer,
        "learner.memory": settings.memory_s,
        "[model]": settings.design,
        "learner.output": settings.sensing.outputs,
        "learner.discount": settings.discount,
        'learner.cost = "discrete"': settings.discrete,
        "learner.discount_rate": settings.discount_rate,
        "learner.weighted": settings.weighted is not None,
        DIAGONAL: settings.diagonal,
    }


class Method:
    """The integrals that a method keeps, its estimates from them, and its steps to a cost."""

    integrals: type[Integrals] = Integrals
    takes: ClassVar[tuple[str, ...] | None] = ()  # Of the `options`; None takes them all.

    def __init__(self, rig: RigInfo, settings: Settings) -> None:
        self.rig, self.settings = rig, settings
        for name, used in options(settings).items():
            if used and self.takes is not None and name not in self.takes:
                raise InputError(f"{name} needs the direct method")

    def estimate(self, data: Data) -> Estimates:
        """The expert's gain, and the model on which a cost is judged."""
        return estimate_state(data)

    def steps(self, data: Data, estimates: Estimates) -> Steps:
        """The iterates, which are published one a tick. Raises Unsettled.

        The last is judged. With none, the cost is solved for on the model.
        """
        return iter(())


def choose(name: str, settings: Settings) -> Method:
    """The method of that name. InputError if there is none, or if it refuses the settings."""
    if name not in list(METHODS):
        raise InputError(f"the method is {name!r}; use {' or '.join(METHODS)}")
    method: Method = pkgutil.resolve_name(METHODS[name])(settings.sensing.rig, settings)
    return method
