"""A nonlinear cart-pole in MuJoCo: one rig, balanced by an expert and then by the learner.

Serve it with `irlrig plant SCENARIO --rig irlrig.rigs.cartpole:make`; scenarios/cartpole.toml fits.

The state is (position, angle, velocity, rate) and the input is the force on the cart. Whenever
the learner is not in charge the expert is, so the safe state keeps the pole up.
"""

from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

from bridge.files.extras import require
from rt_core.arrays import Array
from rt_core.game import solve_game
from rt_core.servo.probing import EXPERT, Probe
from rt_core.settings import ProbeSettings, scenario_table
from rt_core.signals import Half, RigInfo, Sample

mujoco = require("mujoco", "mujoco")

EXPERT_Q = np.diag([10.0, 20.0, 1.0, 1.0])
EXPERT_R = 1.0
DEMONSTRATION_S = 5.0  # Before the learner gets its turn.
TRIAL_S = 5.0  # After hand-over, to recover from the tilt.
TILT_RAD = 0.1


class CartPole:
    """A `Rig`. After hand-over it tilts the pole, lets the learner recover, and finishes."""

    def __init__(self, scenario: Mapping[str, Any]) -> None:
        xml = (resources.files("irlrig.rigs") / "cartpole.xml").read_text()
        self._model = mujoco.MjModel.from_xml_string(xml)
        self._data = mujoco.MjData(self._model)
        self._info = RigInfo(
            n=4,
            m=1,
            z=0,
            period_s=self._model.opt.timestep,
            name="cart-pole",
            state_names=("position", "angle", "velocity", "rate"),
            state_units=("m", "rad", "m/s", "rad/s"),
            input_names=("force",),
            input_units=("N",),
        )
        top = scenario_table(scenario)
        settings = ProbeSettings.read(top, self._info)
        self._probe = Probe(settings, self._info, top.integer("seed", 0), EXPERT)
        self._expert_gain = solve_game(*self._linearise(), EXPERT_Q, EXPERT_R).K
        self._tick = 0
        self._trial_start: int | None = None
        self._probing = self._handed_over = self._saturated = False
        self._command: Array | None = None
        self._e: Array | None = None  # None after a period that the learner drove.

    def describe(self) -> RigInfo:
        """Sizes, period and labels."""
        return self._info

    def read(self, tick: int) -> Sample | None:
        """Advance the physics to `tick`, and report the period that has just ended."""
        while self._tick < tick:
            self._step()
        sample = Sample(tick, restart=self._handed_over and self._trial_start is None)
        if sample.restart:
            self._data.qpos[1] += TILT_RAD
            self._trial_start = tick
        if self._trial_start is not None and tick - self._trial_start > self._info.ticks(TRIAL_S):
            return None
        x, u = self._state(), self._data.ctrl.copy()
        if self._e is not None:
            sample.expert = Half(x, u, e=self._e, saturated=self._saturated)
        if tick >= self._info.ticks(DEMONSTRATION_S):
            sample.learner = Half(x, u, saturated=self._saturated)
        return sample

    def write(self, u: Array) -> None:
        """Hold the learner's force."""
        self._command = u.copy()

    def go_safe(self) -> None:
        """Give the pole back to the expert."""
        self._command = None

    def notify(self, probing: bool, handed_over: bool) -> None:
        """Follow the controller."""
        self._probing, self._handed_over = probing, handed_over

    def report(self) -> dict[str, Any]:
        """How far the pole is from rest."""
        return {"final_state": self._state().tolist()}

    def _step(self) -> None:
        if self._command is not None:
            wanted, self._e = self._command, None
        else:
            self._e = np.zeros(1)
            if self._probing:
                self._probe.write(self._tick, self._e)
            wanted = self._e - self._expert_gain @ self._state()
        self._data.ctrl[:] = np.clip(wanted, *self._model.actuator_ctrlrange[0])
        self._saturated = bool(self._data.ctrl[0] != wanted[0])
        mujoco.mj_step(self._model, self._data)
        self._tick += 1

    def _state(self) -> Array:
        return np.concatenate([self._data.qpos, self._data.qvel])

    def _linearise(self) -> tuple[Array, Array]:
        """A (4, 4) and B (4, 1) at the upright rest, by central differences."""
        data, step = mujoco.MjData(self._model), 1e-6

        def slope(point: Array) -> Array:
            data.qpos[:], data.qvel[:], data.ctrl[:] = point[:2], point[2:4], point[4:]
            mujoco.mj_forward(self._model, data)
            return np.concatenate([data.qvel, data.qacc])

        jacobian = np.column_stack([slope(dz) - slope(-dz) for dz in step * np.eye(5)]) / (2 * step)
        return jacobian[:, :4], jacobian[:, 4:]


make = CartPole  # The factory for `--rig`. It reads `seed` and `[probe]`.
