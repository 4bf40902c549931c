"""All that the servo's kernels read and write, as one record."""

from rt_core.compiling import record_types
from rt_core.servo.probing import TONES_SHAPE
from rt_core.signals import MAX_INPUTS, MAX_STATES

PAST_TICKS = 300  # A new law's filters and observer are first run over this much of the past.
NO_ALARM, ENVELOPE, TURN, SENSOR, FROZEN, NO_ANSWER = range(6)
_N, _M = MAX_STATES, MAX_INPUTS

STATE, ONE = record_types(
    # The rig, and where the servo writes in its rows.
    ("n m command_at rejected_at", "i8"),
    ("period_s", "f8"),
    # The newest tick, if `started`. Unlike it, the counts survive a reconnection.
    ("tick ticks_run imitated_ticks", "i8"),
    ("started imitating", "b1"),
    ("phase_end", "f8"),  # In `ticks_run`.
    ("alarm signal", "i8"),  # What this tick has to report, and of which signal.
    # Room for one tick's work: the measurements, the whole turns by which they were
    # shifted from the last, the law's memory, and the command before and after its limit.
    ("y between shift w later", "f8", _N),
    ("wanted u", "f8", _M),
    # The fields of `Envelope`.
    ("reference envelope turns", "f8", _N),
    ("level in_a_row", "f8"),
    # The fields of the `Law`, which has a memory of size q, and the limits on its command.
    ("q", "i8"),
    ("offset input_limit slew_step", "f8", _M),
    ("drift integrators", "f8", _N),
    ("K C waits_for", "f8", _M, _N),
    ("F G", "f8", _N, _N),
    ("H", "f8", _N, _M),
    ("start", "f8", _N, _N + 1),
    # Added to the law: a remnant of the last law, until it has faded, and the probing.
    ("settled_tick fade_ticks tone_count", "i8"),
    ("carry", "f8", _M),
    ("probing", "b1"),
    ("tones", "f8", *TONES_SHAPE),
    # How many ticks were answered since the start at rest; the newest; its memory, and the next.
    ("answered last_tick", "i8"),
    ("last_y last_w next_w", "f8", _N),
    # What the actuator got, what it did not, and what it read back; whether a limit holds it still.
    ("held cut read_back", "f8", _M),
    ("pinned", "i8", _M),
    # The fields of the `WatchModel`.
    ("order", "i8"),
    ("patience_ticks", "f8"),
    ("rate_at", "i8", _N),
    ("rest_y spread reach borne falls least_travel unsure_travel", "f8", _N),
    ("rest_u least_pull far", "f8", _M),
    ("moves shows corrects placed", "f8", _N, _N),
    ("pushes", "f8", _N, _M),
    ("force", "f8", _M, _N),
    # The watch's observer, if `observing`, and its gate. A signal's index is -1 for none.
    ("observing", "b1"),
    ("rejected rejected_ticks turned last_turned", "i8"),
    ("rejections", "i8", _N),
    ("estimate last_estimate error jump surprise whole_turn lowest highest", "f8", _N),
    # Its slower tests: recent sums, and the ticks for which each has pointed to a fault.
    ("moved travelled disagreed still moving_error", "f8", _N),
    ("demand unanswered", "f8", _M),
    # Each reading's newest and finest step, how often its steps reverse, and its ticks without one.
    ("last_step finest_step reversals repeats", "f8", _N),
    ("past_y", "f8", PAST_TICKS, _N),
    ("past_u", "f8", PAST_TICKS, _M),
)
