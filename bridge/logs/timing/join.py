"""Put signals from other clocks on the input's. The input itself is never resampled."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bridge.logs.columns import Signals
from bridge.logs.mapping import LogMapping
from bridge.logs.timing.stream import Stream, Timed
from rt_core.arrays import Array
from rt_core.errors import InputError
from rt_core.sensing.angles import wrapped
from rt_core.sensing.names import INTEGRAL, MEASURED, RATE

# Stamps this share of a period apart are of one tick, if nearly all of them come in such pairs.
PAIRED_PERIODS, PAIRED_SHARE = 0.25, 0.9
SAME_PERIODS = 1e-3
LEAST_ROWS = 50  # To choose between the methods by.
CLEARLY_BETTER, EXACT = 0.5, 1e-7
NOTABLE_DOUBT = 1e-3
SLOWER = 1.5
_ROUGHLY: dict[str, Callable[[Array], Array]] = {
    MEASURED: np.asarray,
    RATE: lambda y: np.diff(y, prepend=y[0]),
    INTEGRAL: np.cumsum,
}


class Part(NamedTuple):
    """Some of a mapping's columns, with their stream."""

    stream: Stream
    columns: list[int]  # Among the mapping's.
    title: str  # What and where they are, in words.


class Follower:
    """A stream, read as far as the stamps at which its values are asked for."""

    def __init__(
        self, part: Part, lead: Stream, periods: tuple[float, float], max_step_s: float
    ) -> None:
        self.part, self.period_s = part, periods[0]
        self.found = self.exact = self.asked = 0
        self._shift_s = part.stream.lead_s(lead)
        self._chunks, self._max_step_s = iter(part.stream), max_step_s
        self._shortest_s = float(np.nanmin(periods))
        self._same_s = SAME_PERIODS * self._shortest_s + lead.resolution_s
        self.paired: bool | None = None
        self._time_s, self._values = np.empty(0), np.empty((0, len(part.columns)))

    def at(self, time_s: Array, turns: Array) -> tuple[Array, Array]:
        """The values at `time_s`: the last before each, and interpolated. NaN in a gap.

        `turns` is each column's full turn if it is an angle, which goes the short way, or else 0.
        """
        self._read_around(time_s)
        stamps = np.concatenate([[-np.inf], self._time_s, [np.inf]])
        values = np.pad(self._values, ((1, 1), (0, 0)), constant_values=np.nan)
        time_s = np.nan_to_num(time_s, nan=-1e300)

        def last_before(slack_s: float) -> tuple[np.ndarray, Array]:
            row = np.searchsorted(stamps, time_s + slack_s, side="right") - 1
            return row, time_s - stamps[row]

        row, age_s = last_before(self._same_s)
        step_s = stamps[row + 1] - stamps[row]
        exact, bridged = age_s <= self._same_s, (step_s <= self._max_step_s) & (row > 0)
        change = wrapped(values[row + 1] - values[row], turns)
        weight = np.divide(age_s, step_s, out=np.full(len(row), np.nan), where=bridged)
        linear = np.where(exact[:, None], values[row], values[row] + weight[:, None] * change)
        held = np.where((exact | bridged)[:, None], values[row], np.nan)

        pair_s = PAIRED_PERIODS * self._shortest_s
        partner, apart_s = last_before(pair_s)
        near = apart_s <= pair_s
        if self.paired is None and (exact | bridged).any():
            self.paired = near[exact | bridged].mean() >= PAIRED_SHARE
        if self.paired:
            held = np.where((near & ~exact)[:, None], values[partner], held)
            linear = np.where((exact | bridged)[:, None], linear, held)  # The edge of a gap.
        self.asked += len(time_s)
        self.found += int((exact | bridged | (near & bool(self.paired))).sum())
        self.exact += int(exact.sum())
        return held, linear

    def _read_around(self, time_s: Array) -> None:
        if not len(known := time_s[np.isfinite(time_s)]):
            return
        while True:
            stale = max(int(np.searchsorted(self._time_s, known[0])) - 1, 0)
            self._time_s, self._values = self._time_s[stale:], self._values[stale:]
            if len(self._time_s) and self._time_s[-1] > known[-1] + self._shortest_s:
                return
            if (chunk := next(self._chunks, None)) is None:
                return
            stamped = np.isfinite(chunk.time_s)
            self._time_s = np.append(self._time_s, chunk.time_s[stamped] + self._shift_s)
            self._values = np.vstack([self._values, chunk.values[stamped]])

    @property
    def rate(self) -> str:
        """In words."""
        return "logged once" if math.isnan(self.period_s) else f"{1 / self.period_s:.4g} Hz"

    @property
    def start_s(self) -> float:
        """Its first stamp, from the input's first."""
        return self._shift_s


class Join:
    """Iterate it once for every column of `parts`, at the stamps of the fastest with an input.

    Only states are ever interpolated. The others are commands, which are held.
    """

    def __init__(self, parts: Sequence[Part], mapping: LogMapping) -> None:
        inputs, measured = ([s.column for s in key if s] for key in (mapping.input, mapping.state))
        self._mapping = mapping
        every = np.arange(len(mapping.columns))
        self._measured = np.isin(every, measured) & ~np.isin(every, inputs)
        self._chosen = mapping.timing.join is not None
        self._interpolated = self._measured & (mapping.timing.join != "previous")
        self._turns = np.isin(every, mapping.wrap) * 2 * np.pi / np.abs(mapping.scale)
        self._doubt = 0.0  # How far the gain depends on a choice that the data did not make.
        self._followers: list[Follower] = []
        self.lead = parts[0]
        if len(parts) == 1:
            return
        beats = [part.stream.look_ahead() for part in parts]
        lasting = set(mapping.lasting)
        for part, (period_s, _) in zip(parts, beats, strict=True):
            if math.isnan(period_s) and not lasting.issuperset(part.columns):
                raise InputError(f"cannot join {part.title}, with fewer than two time stamps")
        driven = [at for at, part in enumerate(parts) if set(part.columns) & set(inputs)]
        lead = min(driven, key=lambda at: beats[at][0])
        self.lead, self._period_s = parts[lead], beats[lead][0]
        for part, (period_s, most) in zip(parts, beats, strict=True):
            if part is not self.lead:
                longest_s = max(most * period_s, mapping.timing.max_step_s or 0.0)
                longest_s = math.inf if lasting.issuperset(part.columns) else longest_s
                periods = period_s, self._period_s
                self._followers.append(Follower(part, self.lead.stream, periods, longest_s))

    def __iter__(self) -> Iterator[Timed]:
        for chunk in self.lead.stream:
            yield self._joined(chunk) if self._followers else chunk

    def check_overlap(self) -> None:
        """Raise InputError if the rows so far found no value on some other clock."""
        for follower in self._followers:
            if not follower.found:
                raise InputError(
                    f"cannot join {follower.part.title} to {self.lead.title}: they share no "
                    f"stretch of time, and start {abs(follower.start_s):.6g} s apart; "
                    "name time columns that count from the same moment, and check time_unit"
                )

    def account(self) -> list[str]:
        """What was joined and how, a sentence for each other clock."""
        return [
            f"Joined {follower.part.title} ({follower.rate}) to the stamps of "
            f"{self.lead.title} ({1 / self._period_s:.4g} Hz): {self._how(follower)}"
            + (
                f"; {lost:,} rows have no value"
                if (lost := follower.asked - follower.found)
                else ""
            )
            + "."
            for follower in self._followers
        ]

    def warnings(self) -> list[str]:
        """Where the join has made up what was never measured."""
        doubt = (
            "the data does not show whether the expert acted on the logged states or on their "
            f"values in between, which changes its gain by about {self._doubt:.1%}; give join"
        )
        return [doubt] * (self._doubt > NOTABLE_DOUBT) + [
            f"{follower.part.title} was logged {follower.period_s / self._period_s:.3g} times more "
            "slowly than the input, so most of its values are filled in; log it as fast"
            for follower in self._followers
            if follower.period_s > SLOWER * self._period_s
            and self._measured[follower.part.columns].any()
        ]

    def _how(self, follower: Follower) -> str:
        interpolated = self._interpolated[follower.part.columns]
        if follower.exact == follower.found:
            return "the stamps are the same"
        if not interpolated.any():
            return "each takes the last value logged by its tick"
        return "interpolated linearly" + ("" if interpolated.all() else ", but commands are held")

    def _joined(self, chunk: Timed) -> Timed:
        held = np.empty((len(chunk.time_s), len(self._turns)), order="F")
        held[:, self.lead.columns] = chunk.values
        linear = held.copy(order="F")
        for follower in self._followers:
            columns = follower.part.columns
            held[:, columns], linear[:, columns] = follower.at(chunk.time_s, self._turns[columns])
        linear = np.where(self._measured, linear, held)
        if not self._chosen:
            self._choose(held, linear)
        return chunk._replace(values=np.where(self._interpolated, linear, held))

    def _choose(self, held: Array, linear: Array) -> None:
        """Whether the expert acted on the logged samples, or on the signal between them.

        The right choice fits its law better. Where neither does, stamps in pairs mean samples.
        """
        complete = np.isfinite(held + linear).all(axis=1)
        if complete.sum() < LEAST_ROWS + held.shape[1] or (held == linear)[complete].all():
            return
        self._chosen = True
        (gain, misfit), (other_gain, other_misfit) = (
            _fit_law(self._mapping, values[complete]) for values in (held, linear)
        )
        if min(misfit, other_misfit) < CLEARLY_BETTER * max(misfit, other_misfit):
            self._interpolated &= other_misfit < misfit
            return
        self._doubt = float(np.linalg.norm(gain - other_gain) / (np.linalg.norm(gain) or 1.0))
        for follower in self._followers:
            self._interpolated[follower.part.columns] &= not follower.paired


def _fit_law(mapping: LogMapping, cells: Array) -> tuple[Array, float]:
    """The gain in `u - e = constant - K (x - reference)`, and what it leaves unexplained.

    It serves only to compare, so a rate is a plain difference and an integral a plain sum.
    """
    values = (cells - mapping.offset) * mapping.scale
    values[:, mapping.wrap] = np.unwrap(values[:, mapping.wrap], axis=0)

    def stack(signals: Signals) -> Array | float:
        columns = [
            _ROUGHLY[s.prefix](values[:, s.column]) if s else np.zeros(len(values)) for s in signals
        ]
        return np.transpose(columns) - np.mean(columns, axis=1) if signals else 0.0

    feedback = np.asarray(stack(mapping.input) - stack(mapping.probe) - stack(mapping.feedforward))
    error = np.asarray(stack(mapping.state) - stack(mapping.reference))
    gain = np.linalg.lstsq(error, feedback, rcond=None)[0]
    rounding = EXACT * np.linalg.norm(feedback)
    return gain, float(max(np.linalg.norm(feedback - error @ gain), rounding))
