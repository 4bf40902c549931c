"""All that reaches the learner's actuator passes here: limits, watchdog and safe state."""

from math import hypot

import numpy as np

from bridge.plant.excursions import Excursions
from bridge.plant.slew import Input, SlewLimiter
from rt_core.arrays import Array
from rt_core.sensing.angles import wrapped
from rt_core.settings import SafetySettings
from rt_core.signals import MAX_MAGNITUDE, Half, Rig, RigInfo

WATCHDOG_TICKS = 20
READ_BACK_LAG_TICKS = 8  # For this long after `go_safe`, a read-back may show the old input.
_NO_START = (
    "learner.u does not show where the actuator is, and safety.slew_limit must start from there; "
    "check that read-back, and that safety.input_limit covers it"
)
_IGNORED = "the actuator did not take the commands (if a limit cut learner.u, set `saturated`)"

Trip = tuple[str, str]  # A cause of the protocol's `end`, and the reason in words.


class Guard:
    """Enforces `SafetySettings` on a rig, whatever the controller does.

    Each tick starts with `count`, and goes on with `drive` under a controller, or `keep_safe`.
    """

    def __init__(
        self, rig: Rig, info: RigInfo, safety: SafetySettings, watchdog_ticks: int | None = None
    ) -> None:
        self.watchdog_ticks = watchdog_ticks or safety.watchdog_ticks or WATCHDOG_TICKS
        self.limited = 0  # Inputs that a limit has cut.
        self._rig, self._safety = rig, safety
        self._limits = safety.input_limit.tolist() if _any_finite(safety.input_limit) else None
        self._slew = self._excursions = None
        if _any_finite(safety.slew_limit):
            taken = getattr(rig, "taken", None)
            self._slew = SlewLimiter(safety, info.period_s, taken if callable(taken) else None)
        if _any_finite(safety.envelope):
            self._excursions = Excursions(safety, info)
        # If its order to stop is lost, a device drives on until its own watchdog acts.
        self._settling_ticks = READ_BACK_LAG_TICKS + (getattr(rig, "watchdog_ticks", 0) or 0)
        self._driving = False
        self._ticks = self._settled_at = 0
        self._answered_at = self._renewed_at = 0
        self._step: list[float] | None = None  # What this period's slew has been spent on.
        self._may_step, self._just_tripped = True, False

    @property
    def overdue(self) -> bool:
        """Whether the watchdog trips unless this tick renews the input."""
        limit = self._ticks - self.watchdog_ticks
        return self._answered_at <= limit or self._renewed_at <= limit

    def arm(self) -> None:
        """A controller takes the rig."""
        self._answered_at = self._ticks
        if not self._driving:
            self._renewed_at = self._ticks
        if self._excursions is not None:
            self._excursions.forget()

    def count(self, elapsed: int, same_period: bool = False) -> None:
        """A sample has come, `elapsed` ticks after the last; in a batch, in the `same_period`."""
        self._ticks += elapsed
        # A trip's write comes just before the next tick, so the two share a period.
        if not (same_period or self._just_tripped):
            self._step = None
        self._may_step, self._just_tripped = self._step is None, False

    def drive(
        self, tick: int, learner: Half | None, u: Input | None, answered: bool, fault: str | None
    ) -> Trip | None:
        """Apply a controller's input `u`, if it gave one. The trip, if the rig must go safe.

        `fault` says why the rig's learner half was of no use, if it had one.
        """
        watch = self._excursions
        if learner and watch and (state := watch.breach(tick, learner.x.tolist())):
            return "envelope", f"the learner's {state} did not settle inside safety.envelope"
        if answered:
            self._answered_at = self._ticks
        if u is not None and learner is not None:
            fault = self.apply(u, learner)
        if fault is None and not self._driving:
            self._renewed_at = self._ticks
        if not self.overdue:
            return None
        ticks = f"{self.watchdog_ticks} ticks in a row"
        if fault is None and self._answered_at <= self._renewed_at:
            return "watchdog", f"no command came in time for {ticks}"
        cause = fault or "its state or its command was missing"
        return "watchdog", f"the learner's input was not renewed for {ticks}, because {cause}"

    def apply(self, u: Input, learner: Half) -> str | None:
        """Write `u`, inside the limits. Returns why that does not renew the input, if so."""
        fault = None
        if self._limits is not None or self._slew is not None:
            cut = self._within_input_limit(u)
            if self._slew is not None:
                if not self._may_step and self._step is not None:
                    cut = self._step
                settled = self._ticks >= self._settled_at
                if (eased := self._slew.limit(cut, learner.u.tolist(), settled)) is None:
                    return _NO_START if settled else None
                if self._slew.ignored and not learner.saturated:
                    fault = _IGNORED
                cut = self._step = self._within_input_limit(eased)
            self.limited += cut != u
            u = cut
        self._driving = True
        if fault is None:
            self._renewed_at = self._ticks
        self._rig.write(np.array(u))
        return fault

    def keep_safe(self, learner: Half | None) -> None:
        """A tick in the safe state: `u = trim - safe_gain (x - reference)`, or no drive."""
        self._answered_at = self._ticks
        if (u := self._safe_input(learner)) is not None:
            assert learner is not None
            self.apply(u, learner)
        if not self._driving:
            self._renewed_at = self._ticks
        elif self.overdue:
            self.release()

    def make_safe(self, learner: Half | None) -> None:
        """Enter the safe state now."""
        if self._safe_input(learner) is None:
            self.release()
        else:
            self._may_step = self._just_tripped = self._step is None
            self.keep_safe(learner)

    def release(self) -> None:
        """Stop driving the learner."""
        if self._driving:
            self._settled_at = self._ticks + self._settling_ticks
        self._driving, self._step = False, None
        if self._slew is not None:
            self._slew.release()
        self._rig.go_safe()

    def _within_input_limit(self, u: list[float]) -> list[float]:
        if self._limits is None:
            return u
        return [min(max(value, -top), top) for value, top in zip(u, self._limits, strict=True)]

    def _safe_input(self, learner: Half | None) -> Input | None:
        safety = self._safety
        if safety.safe_gain is None or learner is None:
            return None
        if not hypot(*learner.x.tolist()) <= MAX_MAGNITUDE:
            return None
        error = wrapped(learner.x - safety.reference, safety.turns)
        return list((safety.trim - safety.safe_gain @ error).tolist())


def _any_finite(limit: Array) -> bool:
    return bool(np.isfinite(limit).any())
