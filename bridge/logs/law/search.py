"""Find linear laws in rows of which only some may follow one.

A digital controller's law is exact on the signals that it saw. Its own rows miss it by no more than
the log's rounding or noise, the *floor*, and other rows miss it by far more. A law that drifts or
bends has no such gap: its misses grow smoothly, and every refit takes in more of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rt_core.arrays import Array, Mask

# As shares of the feedback's spread: a floor that is all rounding, and the least that picks rows,
# which leaves room for a rate filter that has not quite settled.
ROUNDING, EXACT = 1e-6, 1e-4
NEAR, FAR = 3.0, 25.0  # In floors: a row follows the law, or is foreign to it.
# The largest floor, as a share of the law's own spread. To pick rows by, FAR floors must be small.
COARSEST, COARSEST_TO_PICK = 0.05, 0.01
# A stretch has at least so many rows that follow the law, and ends within so many that are between
# NEAR and FAR. A foreign row with none other that close is a glitch, and ends no stretch.
FEW_ROWS = 8
ROWS_PER_UNKNOWN = 3  # In a trial fit. A law needs half as many again, which did not choose it.
COLLAPSE = 3.0  # A further term is kept if the floor would be so many times higher without it.
TRIAL_VALUES, SCORED_ROWS, TRIES, REFITS = 50_000, 2048, 8, 6  # These bound the work.


class Evidence(NamedTuple):
    """Rows to be explained by `feedback = slopes @ signals + constant`."""

    signals: Array  # (p, rows)
    feedback: Array  # (m, rows)
    shown: Mask  # (rows,) a law would show here: no limit acted
    driven: Mask  # (rows,) the input is not zero
    needed: int  # So many signals, the first, are in every law. The others are further terms.


class Law(NamedTuple):
    """`feedback = slopes @ signals + constant`, where a miss is measured in `units`."""

    slopes: Array  # (m, p)
    constant: Array  # (m, 1)
    units: Array  # (m, 1)
    floor: float

    def rows(self, evidence: Evidence) -> tuple[Mask, Mask, Mask]:
        """The rows in its stretches; the glitches among them; and the rows that blur their ends."""
        left = (evidence.feedback - self.slopes @ evidence.signals - self.constant) / self.units
        squares = np.einsum("ik,ik->k", left, left) * (evidence.shown / max(self.floor, EXACT) ** 2)
        # An input of exactly zero speaks for a controller that was off, so a smaller miss will do.
        far = squares > np.where(evidence.driven, FAR, 2 * NEAR) ** 2
        lone = np.zeros_like(far)
        if far.any():
            apart = np.diff(np.cumsum(evidence.shown)[far], prepend=-np.inf, append=np.inf)
            lone[far] = np.minimum(apart[:-1], apart[1:]) > FEW_ROWS
        if not (foreign := far & ~lone).any():
            return ~foreign, lone, foreign
        near, stretch = evidence.shown & (squares <= NEAR**2), np.cumsum(foreign)
        count = np.bincount(stretch, near)
        # Where another law merely crosses this one, the misses fill the whole way out to FAR.
        holds = (count >= FEW_ROWS) & (np.bincount(stretch, squares * ~far) <= NEAR**2 * count)
        foreign |= evidence.shown & ~holds[stretch]
        near &= ~foreign
        out = _nearer(foreign, near) | _nearer(foreign[::-1], near[::-1])[::-1]
        return ~out, lone & ~out, out & evidence.shown & ~foreign


class Found(NamedTuple):
    """A law, with the rows that it holds on."""

    law: Law
    kept: Mask
    glitches: int
    support: int  # The rows that show it,
    clarity: float  # and the logarithm of its spread over its floor.


def exact_law(evidence: Evidence) -> Found | None:
    """The law without further terms, if all rows follow it to rounding."""
    if np.count_nonzero(evidence.shown & evidence.driven) < _least_rows(evidence):
        return None
    law = fit(evidence, evidence.shown, prune=np.inf)
    found = _checked(evidence, law) if law.floor <= EXACT else None
    return found if found and found.kept.all() and not found.glitches else None


def laws(evidence: Evidence) -> Iterator[Found]:
    """The laws that stretches of the rows follow, clearest first. No row is in two of them."""
    at = np.flatnonzero(evidence.shown & evidence.driven)
    if len(at) < _least_rows(evidence):
        return
    scored, units = _spread_out(at, SCORED_ROWS), _units(evidence)
    slopes, constants, floors, clarity = _trials(evidence, at, units)
    left = (evidence.feedback[:, scored] - slopes @ evidence.signals[:, scored] - constants) / units
    votes = np.einsum("tik,tik->tk", left, left) <= (NEAR * floors[:, None]) ** 2
    taken = np.zeros_like(evidence.shown)
    for _ in range(TRIES):
        # A coarse fit gets every row's vote, so clarity counts twice.
        best = int(np.argmax(scores := votes.sum(axis=1) * clarity**2))
        if scores[best] <= 0:
            return
        law = _settled(evidence, Law(slopes[best], constants[best], units, floors[best]))
        if law and (found := _checked(evidence, law)):
            yield found._replace(kept=found.kept & ~taken)
            taken |= found.kept
            votes &= ~taken[scored]
            evidence = evidence._replace(driven=evidence.driven & ~taken)
        # Trials that most of the same rows voted for would end the same way.
        alike = 2 * (votes & votes[best]).sum(axis=1) > votes.sum(axis=1)
        clarity[best] = clarity[alike & (floors < NEAR * floors[best])] = 0.0


def _trials(evidence: Evidence, at: np.ndarray, units: Array) -> tuple[Array, Array, Array, Array]:
    """Fits to a few of the rows `at`, spread over spans of every length and place.

    Returns the slopes, constant, floor and clarity of each.
    """
    p = len(evidence.signals)
    size, most = ROWS_PER_UNKNOWN * (p + 1), max(TRIAL_VALUES // (ROWS_PER_UNKNOWN * p * p), 8)
    spans = np.geomspace(size, len(at), 2 + int(np.log2(len(at) / size))).astype(int)
    picks = [
        np.linspace(0, len(at) - span, min(max(4 * len(at) // span, 16), most))[:, None]
        + np.linspace(0, span - 1, size)
        for span in spans
    ]
    rows = at[np.vstack(picks).astype(int)]
    x, y = (part[:, rows].swapaxes(0, 1) for part in evidence[:2])
    x_mean, y_mean = x.mean(axis=2, keepdims=True), y.mean(axis=2, keepdims=True)
    x, y = x - x_mean, y - y_mean
    slopes = _solve(x @ x.swapaxes(1, 2), x @ y.swapaxes(1, 2))
    squares = (((y - slopes @ x) / units) ** 2).sum(axis=(1, 2))
    floors = np.maximum(np.sqrt(squares / (size - p - 1)), EXACT)
    spreads = np.sqrt(((y / units) ** 2).sum(axis=1).mean(axis=1))
    clarity = np.log(np.maximum(spreads / floors, 1.0)) * (floors < 2 * COARSEST * spreads)
    return slopes, y_mean - slopes @ x_mean, floors, clarity


def _settled(evidence: Evidence, law: Law) -> Law | None:
    """Refit on the law's own rows until they stay the same, and drop the terms not needed."""
    before = 0
    for _ in range(REFITS):
        kept, lone, _ = law.rows(evidence)
        rows = kept & evidence.shown & ~lone
        if (count := int(np.sum(rows & evidence.driven))) < _least_rows(evidence):
            return None
        if abs(count - before) <= count // 100:
            return fit(evidence, rows, prune=COLLAPSE)
        law, before = fit(evidence, rows), count
    return None


def _checked(evidence: Evidence, law: Law) -> Found | None:
    """None unless the law has enough rows, stands well above its floor, and ends sharply."""
    kept, lone, blur = law.rows(evidence)
    rows, n = kept & evidence.shown & evidence.driven & ~lone, evidence.needed
    if (support := int(np.count_nonzero(rows))) < _least_rows(evidence):
        return None
    # Neither a further term nor one that cancels the gain may stand in for the gain's own spread.
    both = law.slopes[:, :n] @ evidence.signals[:n], evidence.feedback
    spread = min(np.linalg.norm((v / law.units).compress(rows, axis=1).std(axis=1)) for v in both)
    picks = (evidence.driven & ~kept & ~blur & evidence.shown).any()
    if max(law.floor, EXACT) > (COARSEST_TO_PICK if picks else COARSEST) * spread:
        return None
    if np.count_nonzero(blur) > FEW_ROWS * np.count_nonzero(np.diff(kept)):
        return None
    return Found(law, kept, int(np.count_nonzero(lone)), support, np.log(spread / law.floor))


def fit(evidence: Evidence, rows: Mask, prune: float = 0.0) -> Law:
    """Least squares. Further terms go, least useful first, while the floor grows under `prune`."""
    p, n, units = len(evidence.signals), evidence.needed, _units(evidence)
    table = np.vstack([evidence.signals, evidence.feedback / units]).compress(rows, axis=1)
    mean = table.mean(axis=1, keepdims=True)
    table -= mean
    gram = table @ table.T

    def on(used: list[int]) -> tuple[float, Array]:
        slopes = np.zeros((len(units), p))
        slopes[:, used] = _solve(gram[np.ix_(used, used)], gram[used, p:])
        left = np.hstack([-slopes, np.eye(len(units))])
        squares = np.einsum("ij,jk,ik->", left, gram, left) / (table.shape[1] - len(used) - 1)
        return max(np.sqrt(abs(squares)), ROUNDING), slopes

    used = list(range(n if prune == np.inf else p))
    highest = max(prune * on(used)[0], EXACT)
    while prune and used[n:]:
        floor, term = min((on([k for k in used if k != at])[0], -at) for at in used[n:])
        if floor > highest:
            break
        used.remove(-term)
    floor, slopes = on(used)
    return Law(slopes * units, (mean[p:] - slopes @ mean[:p]) * units, units, floor)


def _solve(gram: Array, right: Array) -> Array:
    """The slopes (..., m, p) from normal equations that may be singular, in any units."""
    sizes = np.sqrt(np.einsum("...ii->...i", gram))[..., None]
    sizes = np.where(sizes > 1e-12 * sizes.max(axis=-2, keepdims=True, initial=0), sizes, np.inf)
    scaled = gram / sizes / sizes.swapaxes(-1, -2) + 1e-13 * np.eye(gram.shape[-1])
    return (np.linalg.solve(scaled, right / sizes) / sizes).swapaxes(-1, -2)


def _units(evidence: Evidence) -> Array:
    spread = evidence.feedback.compress(evidence.shown, axis=1).std(axis=1, keepdims=True)
    return np.where(spread > 0, spread, 1.0)


def _least_rows(evidence: Evidence) -> int:
    return 3 * ROWS_PER_UNKNOWN * (len(evidence.signals) + 1) // 2


def _spread_out(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: -(-len(rows) // most)]


def _nearer(these: Mask, those: Mask) -> Mask:
    """For each row, whether the last of `these` up to it comes after the last of `those`."""
    row = np.arange(1, len(these) + 1)
    return np.maximum.accumulate(row * these) > np.maximum.accumulate(row * those)
