"""The `direct` method: identify a model, and solve the paper's Theorem 1 on it in one step."""

from rt_core.errors import InputError
from rt_core.evidence.data import Data
from rt_core.evidence.estimates import Estimates, estimate_state
from rt_core.evidence.outputs import OutputIntegrals, estimate_outputs
from rt_core.methods.method import Method
from rt_core.settings import Settings
from rt_core.signals import RigInfo


class Direct(Method):
    """Each analysis goes from the accumulated integrals to a cost, afresh."""

    takes = None

    def __init__(self, rig: RigInfo, settings: Settings) -> None:
        super().__init__(rig, settings)
        if settings.sensing.outputs:
            self.integrals = OutputIntegrals
        elif settings.transfer and settings.gamma is not None and not rig.z:
            raise InputError(
                "learner.transfer of a game needs the learner's disturbance to be measured; "
                "measure it, or remove model.D and learner.gamma"
            )

    def estimate(self, data: Data) -> Estimates:
        """From the state, or from the outputs alone."""
        return estimate_outputs(data) if self.settings.sensing.outputs else estimate_state(data)
