"""The probing signal: a seeded sum of sines, known at any tick without history."""

import math

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel
from rt_core.settings import ProbeSettings
from rt_core.signals import MAX_INPUTS, MAX_STATES, RigInfo

MIN_TONES = 24
TONES_SHAPE = MAX_INPUTS, 2 * MAX_STATES, 3  # Room for any `Probe.tones`.
EXPERT, LEARNER = 0, 1


@kernel("f8(f8[:, ::1], i8, f8)")
def sum_tones(tones: Array, count: int, time_s: float) -> float:
    """One input's signal, from the first `count` of its tones."""
    total = 0.0
    for j in range(count):
        total += tones[j, 0] * math.sin(tones[j, 1] * time_s + tones[j, 2])
    return total


@kernel("void(f8[:, :, ::1], f8[::1], f8[:, ::1])")
def _sum_rows(tones: Array, times_s: Array, out: Array) -> None:
    for row in range(len(out)):
        for i in range(len(tones)):
            out[row, i] = sum_tones(tones[i], tones.shape[1], times_s[row])


class Probe:
    """Tones of equal size, spread evenly in log frequency, with no two inputs sharing one."""

    def __init__(self, settings: ProbeSettings, rig: RigInfo, seed: int, agent: int) -> None:
        random = np.random.default_rng([seed, agent])
        count = max(MIN_TONES, 2 * rig.n)
        slots = np.arange(count * rig.m).reshape(count, rig.m).T
        place = (slots + random.uniform(0.1, 0.9, slots.shape)) / slots.size
        low, high = settings.band_rad_s
        self.tones = np.empty((rig.m, count, 3))  # amplitude, rad/s, phase
        self.tones[..., 0] = settings.amplitude[:, None] * math.sqrt(2 / count)
        self.tones[..., 1] = low * (high / low) ** place
        self.tones[..., 2] = random.uniform(0, 2 * math.pi, slots.shape)
        self._period_s = rig.period_s

    def write(self, tick: int, out: Array) -> None:
        """Put the signal of the period that starts at `tick` in `out` (m,)."""
        for i, tones in enumerate(self.tones):
            out[i] = sum_tones(tones, len(tones), tick * self._period_s)

    def rows(self, ticks: Array) -> Array:
        """The signal (count, m) of the periods that start at `ticks` (count,)."""
        out = np.empty((len(ticks), len(self.tones)))
        _sum_rows(self.tones, ticks * self._period_s, out)
        return out
