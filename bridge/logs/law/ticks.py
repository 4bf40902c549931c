"""A log's rows as the expert's ticks: what it saw, and what it asked for."""

from typing import NamedTuple

import numpy as np

from bridge.logs.law.search import Evidence
from bridge.logs.mapping import LogMapping
from bridge.logs.timing.rows import Rows
from rt_core.arrays import Array, Mask
from rt_core.sensing.angles import wrapped

LIMIT_MARGIN = 1e-3  # Of a limit's range: a value rounded for the file still counts as at it.


class Ticks(NamedTuple):
    """Each array has the rows along its last axis. The first three are as in `Rows`."""

    time_s: Array
    follows: Mask
    stretch: Array
    x: Array
    reference: Array  # (n, rows), or (0, rows)
    u: Array
    e: Array  # The probe and the feed-forward.
    d: Array
    saturated: Mask
    beyond_limit: Mask  # The log's input was, so u is clipped.
    restarts: Mask
    active: Mask  # The expert was in control.

    @classmethod
    def of(cls, rows: Rows, mapping: LogMapping, at_pi: list[int]) -> "Ticks":
        """The angles `at_pi`, by their place in the state, wrap at 0 and 2 pi instead."""
        x, reference, asked = map(rows.stack, (mapping.state, mapping.reference, mapping.input))
        x[at_pi] %= 2 * np.pi
        if mapping.reference:  # The expert turns the short way.
            error = x[mapping.angles] - reference[mapping.angles]
            reference[mapping.angles] += error - wrapped(error, 2 * np.pi)
        u = np.clip(asked, mapping.input_limit[:, :1], mapping.input_limit[:, 1:])
        e = np.zeros_like(u)
        for signals in (mapping.probe, mapping.feedforward):
            if signals:
                e += rows.stack(signals)
        saturated = _at_limit(u, mapping.input_limit) | _at_limit(u - e, mapping.feedback_limit)
        return cls(
            *(rows.time_s, rows.follows, rows.stretch, x, reference, u, e),
            d=rows.stack(mapping.disturbance),
            saturated=saturated | _any(rows.stack(mapping.saturated)),
            beyond_limit=_any(np.abs(asked - u) > 1e-8 + LIMIT_MARGIN * np.abs(u)),
            restarts=_any(rows.stack(mapping.restart)),
            active=~_any(rows.stack(mapping.active) == 0),
        )

    @property
    def followed(self) -> Mask:
        """Whether the next row comes with no gap, so that it shows what this row's input did."""
        return np.append(self.follows[1:] & ~self.restarts[1:], False)

    def signals(self, mapping: LogMapping) -> Array:
        """The errors, and then the further terms that `term_names` names."""
        tracked = mapping.tracked
        error = self.x - self.reference if tracked else self.x
        signs = np.sign(np.vstack([self.x, error[tracked], self.u - self.e]))
        return np.vstack([error, self.reference[tracked], signs])

    def evidence(self, mapping: LogMapping) -> Evidence:
        """For the search. Gaps and limits change an integral's constant, so then as changes."""
        signals, feedback = self.signals(mapping), np.subtract(self.u, self.e)
        shown = self.active & ~self.saturated & self.followed
        if mapping.integrates:
            signals, feedback = np.diff(signals, prepend=0.0), np.diff(feedback, prepend=0.0)
            shown &= np.append(False, shown[:-1])
        return Evidence(signals, feedback, shown, self.active & self.u.any(axis=0), len(self.x))


def term_names(mapping: LogMapping) -> list[str]:
    """The further terms that a law may have: set points, and then signs."""
    states, points = mapping.labels(mapping.state), mapping.labels(mapping.reference)
    errors = [f"the error in {states[at]}" for at in mapping.tracked]
    feedback = [f"the feedback in {name}" for name in mapping.labels(mapping.input)]
    return [f"{points[at]}, so that set point has a gain of its own" for at in mapping.tracked] + [
        f"the sign of {name}, as to compensate friction" for name in (*states, *errors, *feedback)
    ]


def _at_limit(values: Array, limits: Array) -> Mask:
    low, high = limits[:, :1], limits[:, 1:]
    margin = np.where(np.isfinite(high), LIMIT_MARGIN * (high - low) / 2, 0.0)
    return _any((values <= low + margin) | (values >= high - margin))


def _any(flags: np.ndarray) -> Mask:
    return np.asarray(flags.any(axis=0))
