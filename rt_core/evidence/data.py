"""Both agents' integrals, as they are fed, stored and restored."""

from collections.abc import Mapping

import numpy as np

from rt_core.arrays import Array
from rt_core.causes.cause import Cause
from rt_core.integrals import format_1
from rt_core.integrals.command_lag import CommandLag
from rt_core.integrals.first_order import Integrals
from rt_core.settings import Settings
from rt_core.signals import Block

AGENTS = "expert", "learner"


class Data:
    """All that a method has to go on. Each agent's samples go into an `integrals`."""

    def __init__(self, settings: Settings, integrals: type[Integrals]) -> None:
        self.settings, self.rig, self._integrals = settings, settings.sensing.rig, integrals
        self.expert, self.learner = integrals(self.rig, settings), integrals(self.rig, settings)
        self.command_lag = CommandLag(self.rig.m)
        self.out_of_time = False  # The duration is up.
        self.doubt: Cause | None = None  # Why these samples cannot show the dynamics.

    def add_expert_block(self, block: Block, probed: bool) -> int:
        """Take samples of the expert. Returns how many were unusable."""
        if block.reference is not None and not (self.expert.samples or self.expert.references):
            self.expert = self._integrals(self.rig, self.settings, True)
        return self.expert.add_block(block, probed)

    def add_learner_block(self, block: Block, commands: Array) -> int:
        """Likewise of the learner, which was probed with `block.e` and given `commands`."""
        self.command_lag.add(block.u, commands, block.follows)
        return self.learner.add_block(block, True)

    def arrays(self) -> dict[str, np.ndarray]:
        """The live arrays that hold all that was accumulated, by name."""
        named = {agent: getattr(self, agent).arrays() for agent in AGENTS}
        return {f"{agent}.{name}": named[agent][name] for agent in AGENTS for name in named[agent]}

    def restore(self, saved: Mapping[str, np.ndarray], references: bool) -> None:
        """Continue from a copy of `arrays()`, of this or an earlier release. InputError if unfit.

        `references` is what `expert.references` was.
        """
        agents = [self._integrals(self.rig, self.settings, has) for has in (references, False)]
        for agent, fresh in zip(AGENTS, agents, strict=True):
            own = {name.partition(".")[2]: saved[name] for name in saved if name.startswith(agent)}
            fresh.restore(own if "inputs" in own else format_1.upgrade(own, fresh))
        self.expert, self.learner = agents
