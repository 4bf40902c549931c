"""One batch of probed motion of the expert and the learner, which every method learns from."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.arrays import Array
from rt_core.integrals.quadratic import Blocks, QuadraticIntegrals
from rt_core.servo.probing import LEARNER, Probe
from rt_core.signals import Half


@dataclass(frozen=True)
class Batch:
    """Both agents' samples at consecutive ticks, and nothing of the plant's matrices."""

    expert: list[Half]
    learner: list[Half]
    period_s: float
    interval_ticks: int

    @classmethod
    def record(cls, scenario: Scenario, duration_s: float) -> "Batch":
        """Simulate, with the learner on `learner.K` and a probing signal of its own."""
        rig, settings = scenario.rig, scenario.settings
        assert settings.K is not None
        simulator = Simulator(scenario)
        probe, e = Probe(settings.probe, rig, settings.seed, LEARNER), np.zeros(rig.m)
        batch = cls([], [], rig.period_s, settings.interval_ticks)
        for tick in range(rig.ticks(duration_s) + 1):
            simulator.read(tick)
            batch.expert.append(deepcopy(simulator.expert.half))
            batch.learner.append(deepcopy(simulator.learner.half))
            probe.write(tick, e)
            simulator.write(e - settings.K @ batch.learner[-1].x)
        return batch

    def integrals(self, halves: list[Half]) -> Blocks:
        """The quadratic interval integrals of one agent's samples."""
        x, u = np.array([half.x for half in halves]), np.array([half.u for half in halves])
        d = np.array([() if half.d is None else half.d for half in halves])
        rows = QuadraticIntegrals(x.shape[1], u.shape[1], d.shape[1], self.interval_ticks)
        rows.add_rows(x, u, d, np.full(len(x), self.period_s), np.arange(len(x)) > 0)
        return rows.blocks()

    def copied_gain(self) -> Array:
        """K_T (m, n), by least squares on `u[k] - e[k] = -K_T x[k-1]`."""
        states = np.array([half.x for half in self.expert[:-1]])
        inputs, probing = (np.array([getattr(h, key) for h in self.expert[1:]]) for key in "ue")
        return np.linalg.lstsq(states, probing - inputs, rcond=None)[0].T
