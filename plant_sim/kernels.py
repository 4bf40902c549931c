"""The simulator's compiled steps.

Random numbers are a hash of (key, tick, channel), so a skipped tick changes no later draw.
"""

import math

import numpy as np
from numba import types

from rt_core.arrays import Array
from rt_core.compiling import Record, kernel, part, record_types
from rt_core.rows import ANSWERED, TICK
from rt_core.servo.probing import TONES_SHAPE, sum_tones
from rt_core.servo.state import ONE as _SERVO
from rt_core.servo.tick import EVENT, TAKE
from rt_core.servo.tick import step as step_servo
from rt_core.signals import MAX_INPUTS, MAX_STATES

_N, _M = MAX_STATES, MAX_INPUTS
AGENT, _ONE = record_types(
    # Sizes: states, inputs, disturbances, signals sent, and the front end's signals and memory.
    ("n m z p signals memories sensor_key disturbance_key set_point_ticks tone_count", "i8"),
    ("disturbance decay outlier_rate period_s", "f8"),
    ("saturated processed disturbance_given probing", "b1"),
    ("present_at saturated_at x_at u_at d_at e_at", "i8"),  # Where its half is in a row.
    # The plant's state, the unmeasured part of its rate, and what the sensors read.
    ("x hidden y next noise quantum offset outlier_size unmeasured angle", "f8", _N),
    # The input as asked for, as limited, as it acts now and as it acted a tick before.
    ("wanted applied acting acted d e saturation input_offset dead_zone", "f8", _M),
    # Trouble for the watch: sensors that are stuck, a load, and the share of an input that is lost.
    ("stuck", "f8", _N),
    ("load lost", "f8", _M),
    ("friction K", "f8", _M, _N),
    ("by_x by_hidden by_angle", "f8", _N, _N),
    ("by_acting by_acted by_d", "f8", _N, _M),
    ("tones", "f8", *TONES_SHAPE),
    # The front end.
    ("w sensed set_point set_point_size sent", "f8", _N),
    ("measured", "i8", _N),
    ("M N F G J start", "f8", _N, _N),
    ("H", "f8", _N, _M),
)
_MATRIX = types.f8[:, ::1]
# First channel of each use of randomness; a use takes at most 100.
_NOISE, _OUTLIER, _UNMEASURED, _DISTURBANCE, LOSS_CHANNEL = range(0, 500, 100)
_SET_POINT = LOSS_CHANNEL + 1


@part
def _mix(value: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel("f8(i8, i8, i8)")
def uniform(key: int, tick: int, channel: int) -> float:
    """Uniform on [0, 1)."""
    counter = np.uint64(tick * 512 + channel) * np.uint64(0x9E3779B97F4A7C15)
    return float(_mix(np.uint64(key) + counter) >> np.uint64(11)) / 2.0**53


@part
def _normal(key: int, tick: int, channel: int) -> float:
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(key, tick, channel)))
    return radius * math.cos(2.0 * math.pi * uniform(key, tick, channel + 1))


@part
def _measure(a: Record, tick: int) -> None:
    """y = what the sensors read of x."""
    key, y = a.sensor_key, a.y
    for i in range(a.n):
        if a.stuck[i]:
            continue
        y[i] = a.x[i] + a.offset[i]
        if a.noise[i] > 0:
            y[i] += a.noise[i] * _normal(key, tick, _NOISE + 2 * i)
    if a.outlier_rate > 0 and uniform(key, tick, _OUTLIER) < a.outlier_rate:
        i = int(uniform(key, tick, _OUTLIER + 1) * a.n)
        size = 0.0 if a.stuck[i] else a.outlier_size[i]
        y[i] += math.copysign(size, uniform(key, tick, _OUTLIER + 2) - 0.5)
    for i in range(a.n):
        if a.quantum[i] > 0:
            y[i] = a.quantum[i] * np.rint(y[i] / a.quantum[i])


@kernel(types.void(_ONE, types.i8, types.b1))
def sense(agent: Record, tick: int, at_rest: bool) -> None:
    """Read the sensors, put them through the front end, and pick what is sent."""
    a = agent[0]
    _measure(a, tick)
    for i in range(a.memories if at_rest else 0):
        a.w[i] = 0.0
        for j in range(a.n):
            a.w[i] += a.start[i, j] * (a.y[j] - a.offset[j])
    for i in range(a.signals):
        if a.memories == 0:
            a.sensed[i] = a.y[i] - a.offset[i]
            continue
        a.sensed[i] = 0.0
        for j in range(a.n):
            a.sensed[i] += a.M[i, j] * (a.y[j] - a.offset[j])
        for j in range(a.memories):
            a.sensed[i] += a.N[i, j] * a.w[j]
    for i in range(a.p):
        j = a.measured[i]
        a.sent[i] = a.sensed[j] + a.offset[j] if a.processed or j >= a.n else a.y[j]
    for i in range(a.n if a.set_point_ticks else 0):
        draw = uniform(a.sensor_key, tick // a.set_point_ticks, _SET_POINT + i)
        a.set_point[i] = a.set_point_size[i] * (2 * draw - 1)


@part
def _actuate(a: Record, queue: Array, tick: int) -> None:
    """Limit the input, delay it through `queue`, and take off the dead zone and the friction."""
    a.saturated = False
    for i in range(a.m):
        move = a.wanted[i] - a.input_offset[i]
        a.applied[i] = a.wanted[i]
        if abs(move) > a.saturation[i]:
            move, a.saturated = math.copysign(a.saturation[i], move), True
            a.applied[i] = a.input_offset[i] + move
        queue[tick % len(queue), i] = move - min(max(move, -a.dead_zone[i]), a.dead_zone[i])
        drag = a.lost[i] * a.applied[i] - a.load[i]
        for j in range(a.n):
            drag += a.friction[i, j] * np.sign(a.x[j])
        a.acting[i] = queue[(tick + 2) % len(queue), i] - drag
        a.acted[i] = queue[(tick + 1) % len(queue), i] - drag


@part
def _disturb(a: Record, tick: int) -> None:
    """Draw the measured disturbance d, and step the unmeasured first-order one."""
    key = a.disturbance_key
    for i in range(0 if a.disturbance_given else a.z):
        a.d[i] = a.disturbance * uniform(key, tick, _DISTURBANCE + i)
    for i in range(a.n):
        if a.unmeasured[i] > 0:
            kick = math.sqrt(1 - a.decay**2) * _normal(key, tick, _UNMEASURED + 2 * i)
            a.hidden[i] = a.decay * a.hidden[i] + a.unmeasured[i] * kick


@part
def _remember(a: Record) -> None:
    """Step the front end's memory."""
    for i in range(a.memories):
        total = 0.0
        for j in range(a.memories):
            total += a.F[i, j] * a.w[j]
        for j in range(a.n):
            total += a.G[i, j] * (a.y[j] - a.offset[j]) + a.J[i, j] * a.set_point[j]
        for j in range(a.m):
            total += a.H[i, j] * (a.applied[j] - a.input_offset[j])
        a.next[i] = total
    for i in range(a.memories):
        a.w[i] = a.next[i]


@part
def _advance(a: Record) -> None:
    """Move the state on by a tick. What a sine takes off an angle's effect is held over it."""
    for i in range(a.n):
        total = 0.0
        for j in range(a.n):
            total += a.by_x[i, j] * a.x[j]
        for j in range(a.m):
            total += a.by_acting[i, j] * a.acting[j] + a.by_acted[i, j] * a.acted[j]
        for j in range(a.z):
            total += a.by_d[i, j] * a.d[j]
        for j in range(a.n):
            total += a.by_hidden[i, j] * a.hidden[j]
        a.next[i] = total
    for j in range(a.n):
        if a.angle[j]:
            shortfall = math.sin(a.x[j]) - a.x[j]
            for i in range(a.n):
                a.next[i] += a.by_angle[i, j] * shortfall
    for i in range(a.n):
        a.x[i] = a.next[i]


@kernel(types.void(_ONE, _MATRIX, types.i8))
def act(agent: Record, queue: Array, tick: int) -> None:
    """Work out all that acts on the plant from `tick` to the next."""
    _actuate(agent[0], queue, tick)
    _disturb(agent[0], tick)
    _remember(agent[0])


@kernel(types.void(_ONE, _MATRIX, types.i8))
def step(agent: Record, queue: Array, tick: int) -> None:
    """Go from `tick` to the next."""
    act(agent, queue, tick)
    _advance(agent[0])
    sense(agent, tick + 1, False)


@kernel(types.void(_ONE, types.i8))
def lead(expert: Record, tick: int) -> None:
    """Want the expert's law around the operating point, plus its probing."""
    a = expert[0]
    for i in range(a.m):
        a.e[i] = sum_tones(a.tones[i], a.tone_count, tick * a.period_s) if a.probing else 0.0
        a.wanted[i] = a.input_offset[i] + a.e[i]
        for j in range(a.signals):
            a.wanted[i] -= a.K[i, j] * (a.sensed[j] - a.set_point[j])


@kernel(types.void(_ONE, _MATRIX, _ONE, _MATRIX, types.i8))
def step_both(expert: Record, queue: Array, learner: Record, its_queue: Array, tick: int) -> None:
    """Take both agents from `tick` to the next."""
    lead(expert, tick)
    step(expert, queue, tick)
    step(learner, its_queue, tick)


@part
def _put_half(a: Record, row: Array) -> None:
    row[a.present_at], row[a.saturated_at] = 1.0, a.saturated
    for i in range(a.p):
        row[a.x_at + i] = a.sent[i]
    for i in range(a.m):
        row[a.u_at + i], row[a.e_at + i] = a.applied[i], a.e[i]
    for i in range(a.z):
        row[a.d_at + i] = a.d[i]


@kernel(types.void(_ONE, _MATRIX, types.i8, _MATRIX, _MATRIX))
def log_rows(expert: Record, queue: Array, tick: int, rows: Array, set_points: Array) -> None:
    """Run the expert alone, and fill in the `rows` and `set_points` of the ticks after `tick`."""
    a = expert[0]
    for k in range(len(rows)):
        lead(expert, tick + k)
        step(expert, queue, tick + k)
        _put_half(a, rows[k])
        for i in range(a.p):
            set_points[k, i] = a.set_point[a.measured[i]]


@kernel(types.i8(_ONE, _MATRIX, _ONE, _MATRIX, types.i8, _SERVO, types.f8, _MATRIX))
def serve_rows(
    expert: Record,
    queue: Array,
    learner: Record,
    its_queue: Array,
    tick: int,
    servo: Record,
    loss: float,
    rows: Array,
) -> int:
    """Run both agents and the servo, and fill in the blank `rows` of the ticks after `tick`.

    Returns how many: a row on which the servo has something to report is the last.
    """
    for k in range(len(rows)):
        step_both(expert, queue, learner, its_queue, tick + k)
        rows[k, TICK] = tick + k + 1
        if uniform(expert[0].sensor_key, tick + k + 1, LOSS_CHANNEL) >= loss:
            _put_half(expert[0], rows[k])
            _put_half(learner[0], rows[k])
        outcome = step_servo(servo, rows[k], TAKE)
        for i in range(learner[0].m if outcome % EVENT == ANSWERED else 0):
            learner[0].wanted[i] = servo[0].u[i]
        if outcome >= EVENT:
            return k + 1
    return len(rows)
