"""The law that drives the learner, and changes of it that leave the input continuous.

The command is a `Law`'s, plus the probing and a fading remnant of the last law, within the input
limit. A switch takes the new law at once and fades only a constant, because a blend of two stable
laws could be unstable.
"""

import numpy as np
from numba import types

from rt_core.arrays import Array
from rt_core.compiling import Record, fill, kernel, part
from rt_core.law import Law
from rt_core.sensing.deriver import MAX_BRIDGED_TICKS
from rt_core.servo.probing import LEARNER, Probe, sum_tones
from rt_core.servo.state import ONE, PAST_TICKS
from rt_core.settings import Settings

HANDOVER_S = 0.25
MIN_HANDOVER_TICKS = 10
NEVER = -(2**62)  # As a `settled_tick`: nothing is fading.


@part
def dot(row: Array, vector: Array, size: int) -> float:
    """The product of their first `size` entries."""
    total = 0.0
    for j in range(size):
        total += row[j] * vector[j]
    return total


@part
def within_turn(angle: float, turn: float) -> float:
    """`angle` less whole turns; as it is if `turn` is 0."""
    return float(angle - turn * np.rint(angle / turn)) if turn else angle


@part
def _at_rest(s: Record, i: int, y: Array) -> float:
    return float(dot(s.start[i], y, s.n) + s.start[i, s.n])


@part
def _step_memory(s: Record, y: Array, u: Array, integrate: bool) -> None:
    """Move w on by a tick. An integrator waits while it would push u further past a limit."""
    for i in range(s.q):
        s.later[i] = dot(s.F[i], s.w, s.q) + dot(s.G[i], y, s.n) + dot(s.H[i], u, s.m) + s.drift[i]
    for i in range(s.q):
        waits = not integrate
        for j in range(s.m):
            waits |= s.waits_for[j, i] * s.cut[j] * s.C[j, i] * (s.later[i] - s.w[i]) < 0
        if not (waits and s.integrators[i]):
            s.w[i] = s.later[i]


@part
def _recall(s: Record, elapsed: int) -> None:
    """Set w, `elapsed` ticks after the last answer. Over those, y moved in a straight line."""
    lost = elapsed > MAX_BRIDGED_TICKS + 1
    for i in range(s.q):
        shifted = s.next_w[i] + dot(s.start[i], s.shift, s.n)
        s.w[i] = _at_rest(s, i, s.y) if lost and not s.integrators[i] else shifted
    for missed in range(1, 0 if lost else elapsed):
        for i in range(s.n):
            last = s.last_y[i] + s.shift[i]
            s.between[i] = last + (s.y[i] - last) * missed / elapsed
        _step_memory(s, s.between, s.held, True)


@part
def _wanted(s: Record, i: int, tick: int, y: Array) -> float:
    """Input i, before its limit."""
    value = s.offset[i] - dot(s.C[i], s.w, s.q)
    if s.probing:
        value += sum_tones(s.tones[i], s.tone_count, tick * s.period_s)
    if tick < s.settled_tick:
        left = min((s.settled_tick - tick) / s.fade_ticks, 1.0)
        value += left * left * (3 - 2 * left) * s.carry[i]
    return float(value - dot(s.K[i], y, s.n))


@part
def command(s: Record, tick: int, afresh: bool) -> None:
    """Set u, and w, for the measurements y. `afresh` starts the law at rest there.

    An angle is taken within half a turn of its reference, and its filters are shifted along.
    """
    for i in range(s.n):
        if s.turns[i]:
            s.y[i] = s.reference[i] + within_turn(s.y[i] - s.reference[i], s.turns[i])
            s.shift[i] = s.turns[i] * np.rint((s.y[i] - s.last_y[i]) / s.turns[i])
    if afresh:
        for i in range(s.q):
            s.w[i] = _at_rest(s, i, s.y)
    else:
        _recall(s, tick - s.last_tick)
    for i in range(s.m):
        s.wanted[i] = _wanted(s, i, tick, s.y)
        s.u[i] = min(max(s.wanted[i], -s.input_limit[i]), s.input_limit[i])


@part
def _prepare(s: Record) -> None:
    """Keep w as the memory of the newest answer, and work out the next."""
    for i in range(s.q):
        s.last_w[i] = s.w[i]
    _step_memory(s, s.last_y, s.held, True)
    for i in range(s.q):
        s.next_w[i] = s.w[i]


@part
def actuate(s: Record, read_back: Array, saturated: bool) -> None:
    """Work out what the actuator gets of the command: within its slew, and the rig's own limit.

    A read-back may be late or noisy, so it counts only where it is `saturated` and stands still.
    """
    for i in range(s.m):
        got = min(max(s.u[i], s.held[i] - s.slew_step[i]), s.held[i] + s.slew_step[i])
        top = read_back[i]
        if saturated and top == s.read_back[i] and (got - top) * (top - s.rest_u[i]) > 0:
            got = top
        s.cut[i], s.read_back[i] = s.wanted[i] - got, top
        s.pinned[i], s.held[i] = s.cut[i] != 0 and got == s.held[i], got


@part
def remember(s: Record, tick: int) -> None:
    """Move past the `command` of this tick."""
    for i in range(s.n):
        s.past_y[s.answered % PAST_TICKS, i] = s.last_y[i] = s.y[i]
    for i in range(s.m):
        s.past_u[s.answered % PAST_TICKS, i] = s.held[i]
    s.answered, s.last_tick = s.answered + 1, tick
    _prepare(s)


@kernel(types.void(ONE))
def _warm_up(state: Record) -> None:
    """Set w by running the law's filters and observer over the past."""
    s = state[0]
    first = max(s.answered - PAST_TICKS, 0)
    for i in range(s.q):
        s.w[i] = _at_rest(s, i, s.past_y[first % PAST_TICKS])
    for k in range(first, s.answered - 1):
        _step_memory(s, s.past_y[k % PAST_TICKS], s.past_u[k % PAST_TICKS], False)


@kernel(types.void(ONE, types.b1))
def _join(state: Record, smooth: bool) -> None:
    """Go on from w. If `smooth`, start from the newest command too."""
    s = state[0]
    if smooth:
        for i in range(s.m):
            s.carry[i] = s.held[i] - _wanted(s, i, s.last_tick, s.last_y)
        s.settled_tick = s.last_tick + 1 + s.fade_ticks
    _prepare(s)


class Policy:
    """Puts laws into the servo's `state`."""

    def __init__(self, state: Record, settings: Settings, law: Law) -> None:
        rig = settings.sensing.measured
        self.law, self._state = law, state
        self.fade_ticks = max(MIN_HANDOVER_TICKS, rig.ticks(HANDOVER_S))
        tones = Probe(settings.probe, rig, settings.seed, LEARNER).tones
        fill(state, tones=tones, tone_count=tones.shape[1], fade_ticks=self.fade_ticks)
        self._limit, slew_limit = settings.safety.input_limit, settings.safety.slew_limit
        fill(state, input_limit=self._limit, slew_step=slew_limit * rig.period_s)
        self.switch(law, probing=True)

    def switch(self, law: Law, probing: bool, smooth: bool = True) -> None:
        """Use `law` from the next tick on. If `smooth`, it starts from the newest command."""
        old, self.law, state = self.law, law, self._state
        last_w, w = state["last_w"][0, : len(old.F)], state["w"][0, : len(law.F)]
        fill(state, **vars(law), q=len(w), probing=probing, settled_tick=NEVER)
        fill(state, waits_for=law.waits_for(self._limit))
        if not state["answered"][0]:
            return
        if all(np.array_equal(getattr(law, key), getattr(old, key)) for key in "FGH"):
            w[:] = last_w
        else:
            _warm_up(state)
        if law.integrators.any():  # They carry the plant's load, whatever their new gains.
            missing = old.C @ (old.integrators * last_w) - law.C @ (law.integrators * w)
            w += np.linalg.lstsq(law.C * law.integrators, missing, None)[0]
        _join(state, smooth)
