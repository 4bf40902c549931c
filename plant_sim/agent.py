"""One simulated plant, with its sensors and actuators."""

import math
from typing import Any, Protocol

import numpy as np

from plant_sim import kernels
from plant_sim.front_end import FrontEnd
from plant_sim.plant import Dynamics, Effects
from rt_core.arrays import Array
from rt_core.compiling import fill
from rt_core.game import discretise
from rt_core.signals import Half
from rt_core.systems.sampled_loop import late_hold, split_delay


class Mechanism(Protocol):
    """Dynamics that come from outside, in deviations from the operating point."""

    warnings: list[str]

    def place(self, x: Array) -> Array:
        """Restart, at `x` if that is possible. Returns the state that it is in."""

    def step(self, u: Array, d: Array) -> Array:
        """Hold both for one period. Returns the new state."""


class Agent:
    """Steps `x' = Ax + Bu + Dd + w` exactly, for u, d and the unmeasured w held over a tick.

    With a `mechanism`, that moves the state, and `dynamics` gives only the sizes.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        effects: Effects,
        x0: Array,
        period_s: float,
        key: int,
        front_end: FrontEnd | None = None,
        mechanism: Mechanism | None = None,
    ) -> None:
        (n, m), z = dynamics.B.shape, dynamics.D.shape[1]
        front_end = front_end or FrontEnd.plain(n, m)
        whole, share = split_delay(effects.delay_s, period_s)
        self.record, self.queue = np.zeros(1, kernels.AGENT), np.zeros((whole + 2, m))
        self._mechanism = mechanism
        self.set(n=n, m=m, z=z, sensor_key=key, disturbance_key=key)
        self._set_effects(effects, period_s)
        self._set_front_end(front_end)
        if mechanism is None:
            self._set_dynamics(dynamics, period_s, share)
        self.x = self._field("x", n)
        self.sensed = self._field("sensed", len(front_end.M))  # What the expert's gain acts on.
        self.wanted = self._field("wanted", m)  # The input held from now on.
        self.d = self._field("d", z)
        self.half = Half(
            self._field("sent", len(front_end.measured)), self._field("applied", m), self.d
        )
        self._acting, self.saturated = self._field("acting", m), self.record["saturated"]
        self.set(wanted=effects.input_offset, applied=effects.input_offset)
        self.place(x0, 0)

    def set(self, **values: Any) -> None:
        """Fill in fields of `kernels.AGENT`, each from its first entry on."""
        fill(self.record, **values)

    def place(self, x: Array, tick: int) -> None:
        """Put the plant at rest inputs in state `x`."""
        self.queue[:] = self.d[:] = self.record["hidden"] = 0.0
        self.x[:] = x if self._mechanism is None else self._mechanism.place(x)
        kernels.sense(self.record, tick, True)

    def step(self, tick: int) -> None:
        """Go from `tick` to the next, and update `half`."""
        if self._mechanism is None:
            kernels.step(self.record, self.queue, tick)
        else:
            kernels.act(self.record, self.queue, tick)
            self.x[:] = self._mechanism.step(self._acting, self.d)
            kernels.sense(self.record, tick + 1, False)
        self.half.saturated = self.saturated.item()

    def _field(self, name: str, size: int) -> Array:
        return self.record[name][0, :size]

    def _set_dynamics(self, dynamics: Dynamics, period_s: float, share: float) -> None:
        A, B, D = dynamics
        by_x, held = discretise(A, np.hstack([B, D, np.eye(len(A))]), period_s)
        by_u, by_d, by_hidden = np.hsplit(held, [B.shape[1], held.shape[1] - len(A)])
        by_acted = late_hold(A, B, period_s, share)[2]
        self.set(by_x=by_x, by_acting=by_u - by_acted, by_acted=by_acted, by_d=by_d)
        self.set(by_hidden=by_hidden, by_angle=by_hidden @ A)

    def _set_effects(self, effects: Effects, period_s: float) -> None:
        time_s = effects.unmeasured_time_s
        self.set(
            disturbance=effects.disturbance,
            noise=effects.noise,
            quantum=effects.quantisation,
            offset=effects.offset,
            outlier_rate=effects.outlier_rate,
            outlier_size=effects.outlier_size,
            unmeasured=effects.unmeasured,
            decay=math.exp(-period_s / time_s) if time_s else 0.0,
            saturation=effects.saturation,
            input_offset=effects.input_offset,
            dead_zone=effects.dead_zone,
            friction=effects.friction,
            angle=effects.angles,
        )

    def _set_front_end(self, front_end: FrontEnd) -> None:
        signals, memories = front_end.N.shape
        self.set(signals=signals, memories=memories, p=len(front_end.measured))
        self.set(measured=front_end.measured, processed=front_end.processed)
        self.set(**{name: getattr(front_end, name) for name in (*"MNFGHJ", "start")})
