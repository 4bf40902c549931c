"""Decide, on a sample of a run, how to read it so that one plain law holds on its rows."""

from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from bridge.logs.law.search import EXACT, Found, exact_law, fit, laws
from bridge.logs.law.ticks import Ticks
from bridge.logs.mapping import LAG_KEYS, LogMapping
from bridge.logs.timing.rows import LogRows, Rows
from rt_core.arrays import Array, Mask

CLEARLY_LESS = 0.7  # A lag must cut the floor to this share, or do as much in rows.
LEAST_SHARE = 0.1  # Of the driven rows. A law on fewer is more likely a start-up's.
MOST_SWITCHES = 6  # Two laws that take turns more often are one scheduled law.
AT_PI = -0.5  # An angle whose mean cosine is below this rests at pi.


@dataclass(frozen=True)
class Reading:
    """How a run is read. Without a law that was `found`, all its rows are taken as they are."""

    mapping: LogMapping
    lags: dict[str, bool]  # Each of `LAG_KEYS`.
    at_pi: list[int]
    sample: Ticks
    found: Found | None = None
    others: tuple[Found, ...] = ()  # Laws on other rows of the sample, longest first.

    @property
    def late(self) -> list[int]:
        """The columns that were written a row late."""
        return _late(self.mapping, self.lags)

    @property
    def terms(self) -> Array:
        """The slopes (m, terms) of the law's further terms."""
        return self.found.law.slopes[:, len(self.sample.x) :] if self.found else np.zeros((0, 0))

    @property
    def switches(self) -> bool:
        """Whether the law has a sign among its terms, which makes e depend on the state."""
        return bool(self.terms[:, len(self.mapping.tracked) :].any())

    @property
    def kept(self) -> Mask:
        """The sample's rows that are the expert's."""
        return self.sample.active & (self.found.kept if self.found else True)

    def lawful(self, rows: Rows) -> tuple[Ticks, Mask]:
        """Ticks with the further terms in e and only the law's rows active; and its glitches."""
        ticks = Ticks.of(rows, self.mapping, self.at_pi)
        if self.found is None:
            return ticks, np.zeros_like(ticks.active)
        kept, lone, _ = self.found.law.rows(ticks.evidence(self.mapping))
        if self.terms.any():
            e = ticks.e + self.terms @ ticks.signals(self.mapping)[len(ticks.x) :]
            ticks = ticks._replace(e=e)
        return ticks._replace(active=ticks.active & kept), lone


def find_reading(rows: LogRows) -> Reading:
    """The reading under which the clearest law holds. What the mapping states is not questioned."""
    reading = _best_lags(rows, [])
    cosines = np.cos(reading.sample.x[:, reading.kept])
    if at_pi := [at for at in rows.mapping.angles if cosines[at].sum() < AT_PI * cosines.shape[1]]:
        reading = _best_lags(rows, at_pi)
    if reading.found is None or reading.found.kept.all():
        return reading
    sample, evidence = reading.sample, reading.sample.evidence(rows.mapping)
    first, *others = sorted(
        islice(laws(evidence), 4), key=lambda f: -np.count_nonzero(f.kept & evidence.driven)
    ) or [reading.found]
    held = [np.count_nonzero(found.kept & evidence.driven) for found in (first, *others)]
    scheduled = any(np.diff(found.kept).sum() > MOST_SWITCHES for found in others)
    if scheduled or held[0] < max(sum(held[1:]), LEAST_SHARE * evidence.driven.sum()):
        stated = _choices(rows.mapping)[0]
        return Reading(rows.mapping, stated, reading.at_pi, sample, None, (first, *others))
    return replace(reading, found=first, others=tuple(others))


def _best_lags(rows: LogRows, at_pi: list[int]) -> Reading:
    mapping, best, exact = rows.mapping, None, False
    for lags in _choices(mapping):
        chunks = rows.chunks(_late(mapping, lags), sample=True)
        parts = zip(*(Ticks.of(chunk, mapping, at_pi) for chunk in chunks), strict=True)
        reading = Reading(mapping, lags, at_pi, Ticks(*map(np.hstack, parts)))
        if "output" in mapping.scenario["learner"]:  # An observer's law has a memory.
            return reading
        evidence = reading.sample.evidence(mapping)
        found = exact_law(evidence)
        exact |= found is not None  # Then only another exact law can do as well.
        reading = replace(reading, found=found if exact else next(laws(evidence), None))
        if best is None or _better(reading, best):
            best = reading
    assert best is not None
    return best


def _choices(mapping: LogMapping) -> list[dict[str, bool]]:
    """The lags to try: first as stated, and then with ever more that would need stating."""
    options = [[mapping.lags[key]] if key in mapping.lags else [False, True] for key in LAG_KEYS]
    choices = [dict(zip(LAG_KEYS, late, strict=True)) for late in product(*options)]
    choices.sort(key=lambda lags: len(unstated(mapping, lags)))
    distinct = {tuple(_late(mapping, lags)): lags for lags in reversed(choices)}
    return [lags for lags in choices if lags in distinct.values()]


def unstated(mapping: LogMapping, lags: dict[str, bool]) -> list[str]:
    """The keys that the mapping would need to state `lags`."""
    usual = dict.fromkeys(LAG_KEYS, False) | {"probe_late": lags["input_late"]} | mapping.lags
    return [key for key in LAG_KEYS if lags[key] != usual[key]]


def _late(mapping: LogMapping, lags: dict[str, bool]) -> list[int]:
    return sorted({at for key in lags if lags[key] for at in mapping.late_columns(key)})


def _better(new: Reading, old: Reading) -> bool:
    """Whether `new` is clearly the better reading.

    Without noise, a state is a linear map of the one before, so a wrong lag can be exact too. Then
    the steps of a set point tell, or the terms that are needed, or what the input does next.
    """
    if new.found is None:
        return False
    if old.found is None:  # Its rows may fit just as well, and only the others be to blame.
        evidence = old.sample.evidence(old.mapping)
        if len(evidence.shown) != len(new.kept):
            return True
        return new.found.law.floor < CLEARLY_LESS * fit(evidence, new.kept & evidence.shown).floor
    a, b = new.found, old.found
    gain = a.support * a.clarity - b.support * b.clarity
    if abs(gain) > -np.log(CLEARLY_LESS) * b.support:
        return bool(gain > 0)
    if abs(a.glitches - b.glitches) > min(a.glitches, b.glitches) + 2:
        return a.glitches < b.glitches
    if (fewer := old.terms.any(axis=0).sum() - new.terms.any(axis=0).sum()) != 0:
        return bool(fewer > 0)
    return bool((_surprise(new) < CLEARLY_LESS**2 * _surprise(old)).any())


def _surprise(reading: Reading) -> Array:
    """What the state and the inputs leave unexplained of each state's next change, in RMS."""
    ticks = reading.sample
    at = np.flatnonzero(reading.kept[:-1] & reading.kept[1:] & ticks.followed[:-1])
    known = np.vstack([ticks.x, ticks.u, ticks.d, np.ones_like(ticks.time_s)])[:, at].T
    change = (ticks.x[:, at + 1] - ticks.x[:, at]).T
    left = change - known @ np.linalg.lstsq(known, change, rcond=None)[0]
    return np.maximum(left.std(axis=0), EXACT * change.std(axis=0))
