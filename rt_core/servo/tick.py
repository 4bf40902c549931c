"""The servo's tick, as one kernel: check the row, answer it, and move past it."""

import numpy as np
from numba import types

from rt_core import rows
from rt_core.arrays import Array
from rt_core.compiling import Record, kernel, part
from rt_core.sensing.deriver import MAX_BRIDGED_TICKS
from rt_core.servo.envelope import breach
from rt_core.servo.policy import actuate, command, remember
from rt_core.servo.state import ENVELOPE, NO_ALARM, ONE
from rt_core.servo.watch import believe, judge
from rt_core.signals import MAX_MAGNITUDE

EVENT = 8  # Added to an outcome when there is an alarm, or the phase's time is up.
# CHECK refuses a bad tick or reading, TAKE leaves such a reading unanswered, and LOOK only answers.
CHECK, TAKE, LOOK = range(3)

_breach = part(breach)


@part
def _unseen(s: Record, row: Array) -> bool:
    """Whether the watch has no past from which to predict this row."""
    lost = row[rows.TICK] - s.last_tick > MAX_BRIDGED_TICKS + 1
    return bool(lost or row[rows.RESTART] == 1 or not (s.answered and s.observing))


@part
def _advance(s: Record, row: Array, answered: bool) -> None:
    tick = int(row[rows.TICK])
    elapsed = tick - s.tick if s.started else 0
    s.tick, s.started, s.alarm = tick, True, NO_ALARM
    s.ticks_run += elapsed
    s.imitated_ticks += elapsed * s.imitating
    if answered:
        actuate(s, row[rows.SIGNALS + s.n :], row[rows.LEARNER_SATURATED] == 1)
        judge(s, tick - s.last_tick, _unseen(s, row))
        s.observing = True
    if row[rows.RESTART] == 1:
        s.answered = 0
        if not answered:
            s.settled_tick = tick
    if answered:
        remember(s, tick)
    outside = _breach(s, s.y, max(elapsed, 1)) if row[rows.HAS_LEARNER] == 1 else -1
    if outside >= 0 and not s.alarm:
        s.alarm, s.signal = ENVELOPE, outside


@kernel(types.i8(ONE, types.f8[::1], types.i8))
def step(state: Record, row: Array, mode: int) -> int:
    """Put the command in `row`, or NaN, and return the outcome. A refused row changes nothing."""
    s, tick = state[0], row[rows.TICK]
    if mode == CHECK and not (0 <= tick <= rows.MAX_TICK and tick == np.floor(tick)):
        return rows.BAD_TICK
    if mode != LOOK and s.started and tick <= s.tick:
        return rows.STALE
    sound = present = row[rows.HAS_LEARNER] == 1
    for i in range(s.n):
        s.y[i] = row[rows.SIGNALS + i]
        sound &= abs(s.y[i]) <= MAX_MAGNITUDE
    if mode == CHECK and present and not sound:
        return rows.UNSOUND
    if sound:
        believe(s, int(tick) - s.last_tick, _unseen(s, row))
        command(s, int(tick), row[rows.RESTART] == 1 or not s.answered)
    for i in range(s.m):
        row[s.command_at + i] = s.u[i] if sound else np.nan
    row[s.rejected_at] = s.rejected + 1 if sound else 0
    outcome = rows.ANSWERED if sound else rows.SILENT
    if mode == LOOK:
        return outcome
    _advance(s, row, sound)
    return outcome + EVENT if s.alarm or s.ticks_run >= s.phase_end else outcome
