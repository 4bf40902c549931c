"""The watch on the learner: could the plant have got there, and does it answer its input?

These are parts of the servo's kernel. Without a `WatchModel`, each signal is expected where it was
last, and only a jump of a whole turn is caught.
"""

from rt_core.compiling import Record, part
from rt_core.servo.policy import dot, within_turn
from rt_core.servo.state import FROZEN, NO_ANSWER, PAST_TICKS, SENSOR, TURN

MAX_REJECTED_TICKS = 3  # A jump that stays for longer is real, or a fault for the slower tests.
# The gate widens by this many times the mean surprise of the last readings, which covers noise.
SURPRISES, SURPRISE_MEMORY_TICKS = 8.0, 50
TURN_SLACK, MOST_TURN_SLACK = 0.01, 0.25  # Of a turn.
# An input has no answer if this share of it is missing. A load can take less, and still be borne.
MISSING = 0.9
# More than a reversed drive and a load can take is a push, which gets this share of the suspicion.
PUSH, PUSH_WEIGHT = 3.0, 0.4
RECOVERING = 0.9  # The law is winning once it asks for less than this share of what it did.
FOLLOWING = 0.25  # A position and its rate disagree if one shows less than this of the other.
# While both readings change, it takes this much more travel: noise sets them apart too, and so does
# a load that the rig's own observer does not know of.
BOTH_ALIVE = 3.0
# The steps of white noise reverse in 2/3 of the ticks, and those of a shaken mass in at most half.
NOISY_REVERSALS, REVERSAL_MEMORY_TICKS = 0.58, 200
SILENT_S, SILENT_TICKS = 0.3, 20  # A driver may repeat a reading for less.
ROUNDING = 1e-9  # Of a signal's RMS.


@part
def _predict(s: Record) -> None:
    """Move the estimate on by a tick, under the newest input and error."""
    for i in range(s.order):
        s.later[i] = dot(s.moves[i], s.estimate, s.order) + dot(s.corrects[i], s.error, s.n)
        for j in range(s.m):
            s.later[i] += s.pushes[i, j] * (s.held[j] - s.rest_u[j])
    for i in range(s.order):
        s.estimate[i] = s.later[i]


@part
def _turned(s: Record, i: int, jump: float) -> bool:
    """Whether a signal has jumped by a turn: more than it can, or all that it has ever spanned."""
    turn = s.whole_turn[i]
    slack = min(TURN_SLACK * turn + SURPRISES * s.surprise[i], MOST_TURN_SLACK * turn)
    span = max(s.highest[i], s.y[i]) - min(s.lowest[i], s.y[i])
    least = turn / 2 if s.last_turned == i else turn - slack
    slipped = s.reach[i] + SURPRISES * s.surprise[i] < turn / 2 and abs(jump) < turn + slack
    return bool(least < abs(jump) and (slipped or span < turn + slack))


@part
def believe(s: Record, elapsed: int, afresh: bool) -> None:
    """Put the prediction in place of each reading in y that the plant could not have reached."""
    s.rejected = s.turned = -1
    if afresh:
        return
    for i in range(s.order):
        s.estimate[i] = s.last_estimate[i]
    for _ in range(elapsed):
        _predict(s)
    for i in range(s.n):
        expected = s.rest_y[i] + dot(s.shows[i], s.estimate, s.order) + s.error[i]
        s.jump[i] = within_turn(s.y[i] - expected, s.turns[i])
        turned = _turned(s, i, s.jump[i])
        if turned:
            s.turned = i
        wild = abs(s.jump[i]) > elapsed * s.reach[i] + SURPRISES * s.surprise[i]
        if turned or (wild and s.rejected_ticks < MAX_REJECTED_TICKS):
            s.y[i], s.jump[i], s.rejected = expected, 0.0, i


@part
def _observe(s: Record, afresh: bool) -> None:
    """Take the readings that were believed."""
    for i in range(s.order):
        s.last_estimate[i] = 0.0 if afresh else s.estimate[i]
        for j in range(s.n):
            s.last_estimate[i] += s.placed[i, j] * (s.y[j] - s.rest_y[j] if afresh else s.shift[j])
    for i in range(s.n):
        s.error[i] = s.y[i] - s.rest_y[i] - dot(s.shows[i], s.last_estimate, s.order)
        s.lowest[i], s.highest[i] = min(s.lowest[i], s.y[i]), max(s.highest[i], s.y[i])
        if afresh:
            s.surprise[i], s.moved[i], s.travelled[i] = s.spread[i], 0.0, 0.0
            s.moving_error[i] = s.error[i]
        elif abs(s.jump[i]) > s.reach[i] and s.rejected_ticks >= MAX_REJECTED_TICKS:
            s.surprise[i] = abs(s.jump[i])  # It has stayed, and may as well jump back.
        else:  # The addend keeps it from the subnormal numbers, which are slow.
            s.surprise[i] += (abs(s.jump[i]) + 1e-100 - s.surprise[i]) / SURPRISE_MEMORY_TICKS


@part
def _unanswered(s: Record, j: int, elapsed: int) -> bool:
    """Whether input j has stood at a limit for long, as if it were absent, or to no avail."""
    pull, demand = s.held[j] - s.rest_u[j], abs(s.wanted[j] - s.rest_u[j])
    s.demand[j] += (demand - s.demand[j]) * min(elapsed / s.patience_ticks, 1.0)
    at_limit = (s.pinned[j] or abs(pull) > s.far[j]) and abs(pull) > s.least_pull[j]
    missing = -dot(s.force[j], s.error, s.n) / pull if at_limit else 0.0
    fallen = at_limit and abs(dot(s.falls, s.last_estimate, s.order)) > 1
    losing = (fallen or missing > MISSING) and demand > RECOVERING * s.demand[j]
    weight = -1.0 if not losing else PUSH_WEIGHT if missing > PUSH and not fallen else 1.0
    s.unanswered[j] = max(s.unanswered[j] + weight * elapsed, 0)
    return bool(s.unanswered[j] > s.patience_ticks)


@part
def _frozen(s: Record, i: int, elapsed: int, pinned: bool) -> bool:
    """Whether reading i has for long not changed at all, though the model says that it must have.

    Friction can hold a plant against any input short of the limit.
    """
    if s.y[i] != s.last_y[i]:
        s.still[i], s.moving_error[i] = 0.0, s.error[i]
    elif abs(s.error[i] - s.moving_error[i]) > s.spread[i] + (0.0 if pinned else s.borne[i]):
        s.still[i] += elapsed
    return bool(s.spread[i] and s.still[i] > s.patience_ticks)


@part
def _listen(s: Record, i: int) -> None:
    """Follow the steps of reading i. A repeat or a jump is no noise, but a count or a dead band."""
    step = s.y[i] - s.last_y[i]
    if step:
        s.reversals[i] += ((step * s.last_step[i] < 0) - s.reversals[i]) / REVERSAL_MEMORY_TICKS
        if s.repeats[i] or abs(s.jump[i]) > SURPRISES * s.surprise[i] or s.reversals[i] < 1e-100:
            s.reversals[i] = 0.0
        s.last_step[i], s.finest_step[i] = step, min(s.finest_step[i], abs(step))
    elif not s.repeats[i] and s.reversals[i] > NOISY_REVERSALS:
        # A speed that slips and sticks has been here before.
        for k in range(max(s.answered - PAST_TICKS, 0), s.answered - 1):
            if s.past_y[k % PAST_TICKS, i] == s.y[i]:
                s.reversals[i] = 0.0
    s.repeats[i] = 0 if step else s.repeats[i] + 1


@part
def _abrupt(s: Record, i: int) -> bool:
    """Whether reading i last moved by more than the finest step, by which it would come to rest."""
    return bool(abs(s.last_step[i]) > max(2 * s.finest_step[i], ROUNDING * s.spread[i]))


@part
def _fell_silent(s: Record, i: int) -> bool:
    """Whether reading i has stopped as no plant does. This shows even while the plant rests.

    Friction can be abrupt too, but it leaves the noise, and it stops only one mass for each input.
    """
    if not s.spread[i] or s.repeats[i] <= max(SILENT_S / s.period_s, SILENT_TICKS):
        return False
    all_at_once = s.n > s.m and s.order > 2 * s.m
    for other in range(s.n):
        all_at_once &= s.repeats[other] == s.repeats[i] and _abrupt(s, other)
    return bool(all_at_once or (_abrupt(s, i) and s.reversals[i] > NOISY_REVERSALS))


@part
def _disagrees(s: Record, i: int, elapsed: int, size: float) -> bool:
    """Whether position i has for long not moved as its rate says. The motion has `size`, in RMS."""
    rate, kept = s.rate_at[i], max(1 - 2 * elapsed / s.patience_ticks, 0.0)
    step = (s.y[rate] - s.rest_y[rate]) * elapsed * s.period_s
    alive = s.y[i] != s.last_y[i] and s.y[rate] != s.last_y[rate]
    least = s.least_travel[i] * (BOTH_ALIVE if alive else 1.0)
    most = least + 2 * abs(step)  # One jump is no lasting disagreement.
    change = min(max(s.y[i] - s.shift[i] - s.last_y[i], -most), most)
    s.moved[i], s.travelled[i] = kept * s.moved[i] + change, kept * s.travelled[i] + step
    larger = max(abs(s.moved[i]), abs(s.travelled[i]))
    least += s.unsure_travel[i] * size
    apart = larger > least and s.moved[i] * s.travelled[i] < FOLLOWING * larger**2
    s.disagreed[i] = max(s.disagreed[i] + (elapsed if apart else -elapsed), 0)
    return bool(s.disagreed[i] > s.patience_ticks)


@part
def judge(s: Record, elapsed: int, afresh: bool) -> None:
    """Move past an answered tick, and raise the alarm that is due, if any."""
    _observe(s, afresh)
    s.rejected_ticks = s.rejected_ticks + 1 if s.rejected >= 0 else 0
    s.last_turned = s.turned
    if s.rejected >= 0:
        s.rejections[s.rejected] += 1
    if s.turned >= 0 and s.rejected_ticks > MAX_REJECTED_TICKS:
        s.alarm, s.signal = TURN, s.turned
    for i in range(0 if afresh else s.n):
        _listen(s, i)
    if afresh or not s.order:
        return
    pinned, size = False, 0.0
    for j in range(s.m):
        pinned |= s.pinned[j] != 0
        if _unanswered(s, j, elapsed):
            s.alarm, s.signal = NO_ANSWER, j
    for i in range(s.n):
        size = max(size, abs(s.y[i] - s.rest_y[i]) / s.spread[i] if s.spread[i] else 0.0)
    for i in range(s.n):
        if s.rate_at[i] >= 0 and _disagrees(s, i, elapsed, size):
            s.alarm, s.signal = SENSOR, i
        if _frozen(s, i, elapsed, pinned) or _fell_silent(s, i):
            s.alarm, s.signal = FROZEN, i
