"""A scenario's expert and learner, behind the interface that hardware has."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from plant_sim import kernels
from plant_sim.adversary import Attack, gain_in_charge, worst_case
from plant_sim.agent import Agent, Mechanism
from plant_sim.scenario import Scenario
from rt_core.arrays import Array
from rt_core.compiling import Record
from rt_core.game import imitation_index
from rt_core.rows import Layout
from rt_core.servo.probing import EXPERT, Probe
from rt_core.signals import Block, RigInfo, Sample

# The paper measures Te over 250 samples, 8 ms apart.
TRIAL_SAMPLES = 250
TRIAL_SPACING_S = 0.008


class Simulator:
    """A `Rig`. After hand-over it runs the imitation trial and any worst case, and then finishes.

    The trial restarts both plants from one state, under one disturbance and with no probing. The
    worst case restarts the learner from rest, against the gain that the trial showed.
    """

    def __init__(
        self, scenario: Scenario, mechanisms: tuple[Mechanism, Mechanism] | None = None
    ) -> None:
        rig, seed = scenario.rig, scenario.settings.seed
        keys = np.random.default_rng([seed, 2]).integers(2**62, size=2).tolist()
        self.expert, self.learner = (
            Agent(plant, effects, scenario.x0, rig.period_s, key, scenario.front_end, mechanism)
            for plant, effects, key, mechanism in zip(
                (scenario.expert_plant, scenario.learner_plant),
                (scenario.effects, scenario.learner_effects),
                keys,
                mechanisms or (None, None),
                strict=True,
            )
        )
        if (steps := scenario.set_points) is not None:
            self.expert.set(set_point_size=steps.size, set_point_ticks=rig.ticks(steps.time_s))
        self._scenario = scenario
        self._layout = layout = Layout(rig)
        for agent, at in ((self.expert, layout.expert), (self.learner, layout.learner)):
            agent.set(present_at=at.present, saturated_at=at.saturated)
            agent.set(x_at=at.x.start, u_at=at.u.start, d_at=at.d.start, e_at=at.e.start)
        tones = Probe(scenario.settings.probe, rig, seed, EXPERT).tones
        self.expert.set(tones=tones, tone_count=tones.shape[1], period_s=rig.period_s)
        self.expert.set(K=scenario.expert.K, probing=scenario.expert_probed)
        self.expert.half.e = self.expert.record["e"][0, : rig.m]
        self._probing = self.expert.record["probing"]
        self._both = self.expert.record, self.expert.queue, self.learner.record, self.learner.queue
        self._mechanisms = mechanisms or ()
        self._change_s = math.inf if scenario.change is None else scenario.change[0]
        self._loss_key = keys[0]
        self._tick = 0
        self._learner_from = round((scenario.expert_until_s or 0.0) / rig.period_s)
        self._trial_wanted = False
        self._trial_ticks = range(0)  # Those that it samples, once it has started.
        self._trial: list[tuple[Array, Array]] = []  # The learner's state and the expert's.
        self._moves: list[tuple[Array, Array]] = []  # What the learner sensed and did in it.
        self._attack: Attack | None = None
        self._attack_end = 0

    def describe(self) -> RigInfo:
        """Sizes, period and labels."""
        return self._scenario.rig

    def read(self, tick: int) -> Sample | None:
        """Advance to `tick`. Over skipped ticks the learner's input is held."""
        while self._tick < tick:
            self._step()
        restart = self._trial_wanted and not self._trial_ticks
        if restart:
            self._start_trial()
        elif len(self._trial) >= TRIAL_SAMPLES:
            restart = self._attack is None and self._start_attack()
            if tick >= self._attack_end:
                return None
        sample = Sample(tick, self.expert.half, self.learner.half, restart)
        if self._scenario.expert_until_s is not None:
            if tick < self._learner_from:
                sample.learner = None
            else:
                sample.expert = None
        loss = self._scenario.effects.loss
        if loss and kernels.uniform(self._loss_key, tick, kernels.LOSS_CHANNEL) < loss:
            sample.expert = sample.learner = None
        return sample

    def write(self, u: Array) -> None:
        """Hold `u` on the learner."""
        self.learner.wanted[:] = u

    def taken(self) -> bool:
        """No write is lost."""
        return True

    def go_safe(self) -> None:
        """Hold zero on the learner."""
        self.learner.wanted[:] = 0.0

    def notify(self, probing: bool, handed_over: bool) -> None:
        """Follow the controller: probe the expert or not, and start the trial."""
        self._probing[0] = probing and self._scenario.expert_probed
        self._trial_wanted = handed_over

    def report(self) -> dict[str, Any]:
        """The figures of each trial that ran to its end, and how far the learner is from rest."""
        index = None
        if len(self._trial) >= TRIAL_SAMPLES:
            states = np.array(self._trial)
            index = imitation_index(states[:, 0], states[:, 1])
        figures: dict[str, Any] = {"imitation_index": index, "final_state": self.learner.x.tolist()}
        if self._attack is not None and self._tick >= self._attack_end:
            figures["worst_case"] = self._attack.report()
        if notes := [text for each in self._mechanisms for text in each.warnings]:
            figures["warnings"] = notes
        return figures

    def log_expert(self, count: int) -> Block:
        """Run the expert alone for `count` ticks, under its present law, and give its log.

        Unlike a live rig's samples, a log has the set point.
        """
        scenario, layout = self._scenario, self._layout
        rows, set_points = layout.blank(count), np.empty((count, scenario.rig.n))
        self._change_expert()
        kernels.log_rows(self.expert.record, self.expert.queue, self._tick, rows, set_points)
        self._tick += count
        block = layout.block(rows, layout.expert, np.ones(count, np.bool_), np.ones(count))
        if scenario.set_points is None:
            return block
        offset = np.pad(scenario.effects.offset, (0, len(scenario.front_end.integrals)))
        return replace(block, reference=set_points + offset[list(scenario.front_end.measured)])

    def serve(self, servo: Record, most_ticks: int) -> Array:
        """As `read`, the servo's tick and `write`, in compiled code: the rows of the next ticks.

        There are none where those ticks need Python. After the last, the servo must `react`.
        """
        scenario = self._scenario
        self._change_expert()
        if self._change_s < math.inf:
            most_ticks = min(most_ticks, int(self._change_s // scenario.rig.period_s) - self._tick)
        plain = not (self._mechanisms or self._trial_wanted) and scenario.expert_until_s is None
        rows = self._layout.blank(max(most_ticks, 0) if plain else 0)
        count = kernels.serve_rows(*self._both, self._tick, servo, scenario.effects.loss, rows)
        self._tick += count
        return rows[:count]

    def _change_expert(self) -> None:
        if self._tick * self._scenario.rig.period_s >= self._change_s:
            self.expert.set(K=self._scenario.final_expert().K)
            self._change_s = math.inf

    def _step(self) -> None:
        tick, expert, learner = self._tick, self.expert, self.learner
        self._change_expert()
        if due := tick + 1 in self._trial_ticks:
            self._moves.append((learner.sensed.copy(), learner.wanted.copy()))
        if self._attack is not None:
            self._attack.play(self._scenario.effects.input_offset)
        if not self._mechanisms and tick >= self._learner_from:
            kernels.step_both(*self._both, tick)
            expert.half.saturated = expert.saturated.item()
            learner.half.saturated = learner.saturated.item()
        else:
            kernels.lead(expert.record, tick)
            expert.step(tick)
            if tick >= self._learner_from:
                learner.step(tick)
        if due:
            self._trial.append((learner.x.copy(), expert.x.copy()))
        self._tick = tick + 1

    def _start_trial(self) -> None:
        x0 = self._scenario.x0
        start = x0 if x0.any() else self.expert.x.copy()
        self.expert.set(set_point_size=np.zeros_like(x0))
        self.expert.place(start, self._tick)
        self.learner.place(start, self._tick)
        self.learner.set(disturbance_key=self.expert.record["disturbance_key"][0])
        spacing = self._scenario.rig.ticks(TRIAL_SPACING_S)
        first = self._tick + spacing
        self._trial_ticks = range(first, first + TRIAL_SAMPLES * spacing, spacing)

    def _start_attack(self) -> bool:
        scenario, expert = self._scenario, self._scenario.final_expert()
        if scenario.worst_case is None or expert.cost is None:
            return False
        plant = scenario.designed(scenario.learner_plant)
        sensed, wanted = map(np.array, zip(*self._moves, strict=True))
        if not (np.isfinite(sensed).all() and np.isfinite(wanted).all()):
            return False
        case = worst_case(plant, gain_in_charge(sensed, wanted, expert.K), expert.cost)
        if case is None:
            return False
        amplitude, time_s = scenario.worst_case
        self._attack = Attack(
            self.learner, case, expert.cost, amplitude.item(), scenario.rig.period_s
        )
        self._attack_end = self._tick + scenario.rig.ticks(time_s)
        self.learner.place(np.zeros_like(scenario.x0), self._tick)
        return True
