"""Say what a run shows that its mapping does not state, and the keys that would state it."""

from collections.abc import Iterator

import numpy as np

from bridge.logs.law.reading import Reading, unstated
from bridge.logs.law.ticks import Ticks, term_names
from bridge.logs.timing.rows import LogRows
from rt_core.arrays import Array, Mask

NAMED_STRETCHES = 5
PINNED_SHARE = 0.02  # An input that spends more of the log at an extreme looks clipped.
SLOW_PERIOD_S = 1.0  # Rows so far apart more likely have stamps in milliseconds.
FREQUENT_PAUSES = 0.1
# A sensor is slower than the log if it holds its values for SLOWER rows on average, REGULAR of them
# for just that long, and then jumps by more than the QUANTA that a slowly moving encoder would.
SLOWER, REGULAR, QUANTA, LEAST_HOLDS = 1.2, 0.8, 2.5, 50
_LAGS = {
    ("input_late", True): "the input was written a row after the state that it was computed from",
    ("probe_late", True): "the probe or feed-forward was written a row after the input",
    ("probe_late", False): "the probe or feed-forward was written a row before the input",
    ("reference_late", True): "the reference was written a row after the state that it goes with",
}


class LeftOut:
    """The stretches of a run that were not the expert's: how many, and the times of the first."""

    def __init__(self) -> None:
        self.stretches = self.glitches = 0
        self._edges_s: list[float] = []
        self._active, self._last_s = True, 0.0

    def add(self, ticks: Ticks, glitches: Mask) -> None:
        """The next rows."""
        edges = np.diff(ticks.active, prepend=self._active)
        self.stretches += int(np.count_nonzero(edges & ~ticks.active))
        self.glitches += int(np.count_nonzero(glitches))
        self._edges_s += ticks.time_s[edges][: 2 * NAMED_STRETCHES - len(self._edges_s)].tolist()
        self._active, self._last_s = ticks.active[-1], ticks.time_s[-1]

    def __str__(self) -> str:
        edges_s = [f"{round(edge_s, 3):.10g}" for edge_s in (*self._edges_s, self._last_s)]
        spans = [f"{a} to {b} s" for a, b in zip(edges_s[::2], edges_s[1::2], strict=False)]
        more = self.stretches - len(spans)
        return ", ".join(spans) + f" and {more:,} later stretches" * bool(more)


def findings(rows: LogRows, reading: Reading, left_out: LeftOut) -> list[str]:
    """A sentence for each thing about the run that the mapping did not state."""
    notes = [*_signals(reading), *_rows(reading, left_out), *_law(reading), *_clock(rows)]
    return notes + slow_sensors(reading)


def _rows(reading: Reading, left_out: LeftOut) -> Iterator[str]:
    mapping = reading.mapping
    if left_out.stretches:
        why = ["active is zero"] * bool(mapping.active)
        if not mapping.active or (reading.kept != reading.sample.active).any():
            why.append("the input does not follow the law of the other rows")
        yield (
            f"the rows from {left_out} were left out, because there {' or '.join(why)}"
            + "; to state which rows are the expert's, give active or window" * (not mapping.active)
        )
    spans_s = [reading.sample.time_s[other.kept][[0, -1]] for other in reading.others]
    where = ", ".join(f"between {start_s:.5g} and {end_s:.5g} s" for start_s, end_s in spans_s)
    if reading.others and reading.found:
        gain, other = (
            f.law.slopes[:, : len(mapping.state)] for f in (reading.found, reading.others[0])
        )
        yield (
            f"another linear law holds {where}; the longer one was used"
            + ". Their gain is the same, so a set point may be missing from reference"
            * np.allclose(gain, other, rtol=0.01)
        )
    elif reading.others:
        yield (
            f"no one linear law holds for long enough, though one holds {where}; if one of these "
            "is the expert's, choose it with window or active"
        )
    if left_out.glitches:
        yield f"single rows miss the law ({left_out.glitches:,}), and were not used for the gain"


def _law(reading: Reading) -> Iterator[str]:
    mapping = reading.mapping
    for key in unstated(mapping, reading.lags):
        late = reading.lags[key]
        names = ", ".join(mapping.columns[at] for at in mapping.late_columns(key))
        yield (
            f"{_LAGS[key, late]} ({names}), which was allowed for; "
            f"{key} = {str(late).lower()} states it"
        )
    for name, slopes in zip(term_names(mapping), reading.terms.T, strict=False):
        if slopes.any():
            yield (
                f"the law has a further term, {', '.join(f'{slope:.4g}' for slope in slopes)} "
                f"times {name}; it was fitted as feed-forward, so neither the cost nor an exported "
                "law includes it"
            )
    if any(mapping.probe) and not mapping.trusts_e:
        yield (
            "the probe was not used to learn the plant, because the feed-forward added to it "
            "may depend on the state; if it does not, set feedforward_independent"
        )


def _signals(reading: Reading) -> Iterator[str]:
    mapping, ticks = reading.mapping, reading.sample
    # An input of zero that was left out is a controller that was off, and no limit.
    free = ticks.u[:, (reading.kept | ticks.u.any(axis=0)) & ~ticks.saturated]
    for name, u in zip(mapping.labels(mapping.input), free, strict=True):
        pinned = np.isin(u, [u.min(initial=np.inf), u.max(initial=-np.inf)]).sum()
        if pinned > max(PINNED_SHARE * len(ticks.time_s), 10):
            yield (
                f"{name} sits at its highest or lowest value in {pinned / len(ticks.time_s):.0%} "
                "of the rows; if a limit holds it there, give input_limit"
            )
    for at, name in enumerate(mapping.labels(mapping.state)):
        if at not in mapping.angles and wraps(ticks.x[at]):
            yield f"{name} jumps by a full turn; if it is an angle, name it in wrap"


def _clock(rows: LogRows) -> Iterator[str]:
    if rows.restamped:
        yield (
            "the time stamps are rounded or come in bursts, so the rows were taken as evenly "
            f"spaced, {rows.period_s:.4g} s apart; period, in place of time, states it"
        )
    if rows.period_s >= SLOW_PERIOD_S and not (rows.mapping.timing.unit_stated or rows.run.dated):
        yield f"rows are {rows.period_s:g} s apart; if they are not, give time_unit"
    if rows.counts.pauses > FREQUENT_PAUSES * rows.counts.rows:
        yield (
            f"{rows.counts.pauses} steps are longer than {rows.max_step_s:.3g} s and count as "
            "gaps; raise max_step if the input was held over them, or give period if the stamps "
            "are only rounded"
        )


def wraps(values: Array) -> bool:
    """Whether `values` span one turn, and somewhere jump across all of it."""
    jump = np.fmax.reduce(np.abs(np.diff(values)), initial=0.0)
    return bool(jump > 1.95 * np.pi and np.nanmax(values) - np.nanmin(values) < 2.001 * np.pi)


def slow_sensors(reading: Reading) -> list[str]:
    """A sentence for each state that is renewed at a lower rate than the rows."""
    notes, mapping = [], reading.mapping
    for name, x in zip(mapping.labels(mapping.state), reading.sample.x, strict=True):
        changes = np.abs(np.diff(x[reading.kept]))
        if len(holds := np.diff(np.flatnonzero(changes))) < LEAST_HOLDS:
            continue
        rows = holds[holds <= np.median(holds) + 1].mean()
        if rows >= SLOWER and (np.abs(holds - rows) < 1).mean() >= REGULAR:
            jumps = changes[changes > 0]
            if np.median(jumps) > QUANTA * jumps.min():
                notes.append(f"{name} is renewed only every {rows:.2g} rows")
    return notes
