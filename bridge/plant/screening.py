"""Make a row of a rig's sample. A half of no use is left out, and its bad signal is named."""

from collections.abc import Callable
from math import hypot

import numpy as np

from rt_core.errors import LinkError
from rt_core.rows import HAS_EXPERT, HAS_LEARNER, RESTART, TICK, HalfColumns, Layout
from rt_core.signals import MAX_MAGNITUDE, Half, RigInfo, Sample


class Screen:
    """Passes on each half by itself, so that a bad expert does not cost the learner its control."""

    def __init__(self, rig: RigInfo, say: Callable[[str], None]) -> None:
        self.learner_fault: str | None = None  # Why the last sample lost its learner's half.
        self._layout = layout = Layout(rig)
        self.row: list[float] = layout.blank(1)[0, : layout.sent].tolist()  # The plant's part.
        self._n, self._m, self._z, self._say = rig.n, rig.m, rig.z, say
        self._no_d, self._no_e = [0.0] * rig.z, [0.0] * rig.m
        channels = tuple(f"d{i + 1}" for i in range(rig.z))
        inputs = rig.input_names
        self._names = {"x": rig.state_names, "u": inputs, "d": channels, "e": inputs}
        self._expert_seen = False
        self._dropped: dict[str, tuple[str, int]] = {}  # By half: the first fault, and a count.

    def take(self, sample: Sample) -> Half | None:
        """Put `sample` in `row`, and return the learner's half if that is usable.

        Raises LinkError for a mistake in the rig's code.
        """
        row, layout, expert, learner = self.row, self._layout, sample.expert, sample.learner
        row[TICK], row[RESTART], self.learner_fault = sample.tick, bool(sample.restart), None
        row[HAS_LEARNER] = row[HAS_EXPERT] = False
        if learner is not None:
            if not self._put(learner, layout.learner):
                learner = self._spoiled_learner(learner)
            row[HAS_LEARNER] = learner is not None
        if expert is not None and self._put(expert, layout.expert):
            row[HAS_EXPERT] = self._expert_seen = True
        elif expert is not None:
            if (mistake := self._wrong_form("expert", expert)) and not self._expert_seen:
                raise LinkError(mistake)
            self._note("expert", mistake or self._worst_value("expert", expert, "xude"))
        return learner

    def warnings(self) -> list[str]:
        """What was dropped since the last call."""
        dropped, self._dropped = self._dropped, {}
        return [
            f"the {name}'s half was left out on {count} tick{'s' * (count > 1)}, "
            f"first because {fault}"
            for name, (fault, count) in dropped.items()
        ]

    def _put(self, half: Half, at: HalfColumns) -> bool:
        """Copy a half that has the right form into the row. Returns whether it is sound too."""
        try:
            x, u = half.x.tolist(), half.u.tolist()
            d = self._no_d if half.d is None else half.d.tolist()
            e = self._no_e if half.e is None else half.e.tolist()
            if len(x) != self._n or len(d) != self._z or not len(u) == len(e) == self._m:
                return False
            size = hypot(*(signals := x + u + d + e))
        except (AttributeError, TypeError):
            return False
        self.row[at.x.start : at.e.stop], self.row[at.saturated] = signals, bool(half.saturated)
        return size <= MAX_MAGNITUDE

    def _spoiled_learner(self, learner: Half) -> Half | None:
        """With a sound state it can still be controlled; the controller sets the rest aside."""
        if mistake := self._wrong_form("learner", learner):
            raise LinkError(mistake)
        if hypot(*learner.x.tolist()) <= MAX_MAGNITUDE:
            return learner
        self.learner_fault = self._worst_value("learner", learner, "x")
        self._note("learner", self.learner_fault)
        return None

    def _note(self, name: str, fault: str) -> None:
        if name not in self._dropped:
            self._say(f"warning: {fault}, so the {name}'s half is left out")
        first, count = self._dropped.get(name, (fault, 0))
        self._dropped[name] = first, count + 1

    def _wrong_form(self, name: str, half: Half) -> str | None:
        if not isinstance(half, Half):
            return f"the rig's {name} must be an irlrig.Half, or None"
        for key, labels in self._names.items():
            value, shape = getattr(half, key), (len(labels),)
            if value is None and key in "de":
                continue
            if not (isinstance(value, np.ndarray) and value.shape == shape):
                return f"the rig's {name}.{key} must be a NumPy array of shape {shape}"
            if value.dtype.kind not in "fiu":
                return f"the rig's {name}.{key} must hold real numbers, not {value.dtype}"
        return None

    def _worst_value(self, name: str, half: Half, keys: str) -> str:
        signals = [
            (key, label, value)
            for key in keys
            if getattr(half, key) is not None
            for label, value in zip(self._names[key], getattr(half, key).tolist(), strict=True)
        ]
        key, label, value = signals[np.argmax([abs(signal[2]) for signal in signals])]
        return f"the {name}'s {label} ({name}.{key}) reads {value:g}"
