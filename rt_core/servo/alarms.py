"""What the servo's kernel found wrong with the learner, by name and in words."""

from typing import NamedTuple

from rt_core.compiling import Record
from rt_core.servo.state import ENVELOPE, FROZEN, SENSOR, TURN
from rt_core.signals import RigInfo


class Alarm(NamedTuple):
    """A fault of the learner."""

    cause: str  # As `Result.watch` gives it.
    signal: int
    text: str


def read_alarm(state: Record, rig: RigInfo) -> Alarm:
    """The alarm of the newest tick."""
    s, names = state[0], rig.state_names
    at = int(s["signal"])
    if s["alarm"] == ENVELOPE:
        return Alarm("envelope", at, f"{names[at]} left safety.envelope")
    if s["alarm"] == TURN:
        text = f"{names[at]} jumped by a whole turn (if it wraps, name it in learner.wrap)"
        return Alarm("turn", at, text)
    if s["alarm"] == FROZEN:
        return Alarm("sensor", at, f"{names[at]} stood still (check its sensor, and for a jam)")
    if s["alarm"] == SENSOR:
        pair = [at, int(s["rate_at"][at])]
        still, other = pair if abs(s["moved"][at]) < abs(s["travelled"][at]) else pair[::-1]
        text = f"{names[still]} did not move as {names[other]} says (check both sensors)"
        return Alarm("sensor", still, text)
    along = s["force"][at] * s["error"] * (s["held"][at] - s["rest_u"][at])
    signal = int(along[: rig.n].argmin())
    text = (
        f"{names[signal]} did not answer {rig.input_names[at]} at its limit (check for a dead or "
        "frozen sensor, a tripped or reversed drive, or an overload)"
    )
    return Alarm("no answer", signal, text)
