"""Turn rows into blocks: derive the state, mark the gaps, and set aside what is unusable.

The sums that come of them do not depend on how the rows were batched.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rt_core.arrays import Array
from rt_core.evidence.data import AGENTS, Data
from rt_core.rows import RESTART, TICK, HalfColumns, Layout
from rt_core.sensing.deriver import Deriver
from rt_core.servo.probing import LEARNER, Probe
from rt_core.settings import Settings
from rt_core.signals import MAX_MAGNITUDE, Block, RigInfo, Sample

QUEUED_ROWS = 256  # NumPy takes as long over one row as over this many.


class Intake:
    """Feeds `data`, and `fresh` if there is one, which gets the learner's samples alone."""

    def __init__(self, rig: RigInfo, settings: Settings, data: Data) -> None:
        self.fresh: Data | None = None
        self.logged_s = 0.0
        self.rejected = 0
        self.faults: Counter[str] = Counter()  # Live samples set aside, by the signal at fault.
        self._rig, self._data, self._sensing = rig, data, settings.sensing
        self._layout, self._probe = Layout(rig), Probe(settings.probe, rig, settings.seed, LEARNER)
        self._derivers = {
            agent: Deriver(self._sensing) for agent in AGENTS if self._sensing.derives
        }
        self._queue, self._queued = self._layout.blank(QUEUED_ROWS), 0
        self.break_off()

    def take(self, rows: Array) -> None:
        """Queue live rows (count, width), whose ticks rise."""
        if self._queued + len(rows) > QUEUED_ROWS:
            self.flush()
        if len(rows) > QUEUED_ROWS:
            self._add(rows)
        else:
            self._queue[self._queued : self._queued + len(rows)] = rows
            self._queued += len(rows)

    def flush(self) -> None:
        """Hand on the rows that wait."""
        if count := self._queued:
            self._queued = 0
            self._add(self._queue[:count])

    def break_off(self) -> None:
        """Let nothing span the last row and the next."""
        self.flush()
        self._present, self._usable = ({agent: _Gaps() for agent in AGENTS} for _ in range(2))

    def preload(self, samples: Iterable[Sample | Block], probed: bool) -> None:
        """Take a log of the expert, which is in the method's state already."""
        self.flush()
        for count, block in enumerate(_log_blocks(samples, Layout(self._sensing.rig))):
            self.rejected += self._data.add_expert_block(block, probed)
            first = int(block.new_run or not count)
            self.logged_s += float(block.span[first:].sum()) * self._rig.period_s
        self._data.expert.resume()

    def _add(self, rows: Array) -> None:
        layout = self._layout
        for agent, at in zip(AGENTS, (layout.expert, layout.learner), strict=True):
            present = rows[:, at.present] == 1
            usable = present & self._sound(agent, rows, at)
            states, new_runs = rows[:, at.x], np.zeros(len(rows), np.bool_)
            if self._derivers:
                ticks, unbroken = self._present[agent].before(rows, present)
                elapsed = np.where(unbroken, ticks, np.inf)
                states = np.full((len(rows), self._sensing.rig.n), np.nan)
                derived = self._derivers[agent].rows(rows[present, at.x], elapsed)
                states[present], new_runs[present] = derived
                usable &= (np.abs(states) < MAX_MAGNITUDE).all(axis=1)
            block = replace(self._usable[agent].block(rows, usable, layout, at), x=states[usable])
            starts = np.flatnonzero(usable).searchsorted(np.flatnonzero(new_runs)).tolist()
            kept = rows[usable]
            for run, (first, end) in enumerate(itertools.pairwise([0, *starts, len(block.x)])):
                self._feed(agent, block.part(slice(first, end)), kept[first:end], run > 0)

    def _feed(self, agent: str, block: Block, rows: Array, new_run: bool) -> None:
        takers = [self._data] if self.fresh is None else [self._data, self.fresh]
        for taker in takers if new_run else ():
            getattr(taker, agent).start_run()
        if len(rows) and agent == "expert":
            self._data.add_expert_block(block, True)
        elif len(rows):
            # An instrument need not be aligned, so this tick's probing will do.
            probed = replace(block, e=self._probe.rows(rows[:, TICK]))
            for taker in takers:
                taker.add_learner_block(probed, np.ascontiguousarray(rows[:, self._layout.command]))

    def _sound(self, agent: str, rows: Array, at: HalfColumns) -> np.ndarray:
        """Which rows have no bad signal in this half. The others are counted."""
        rig, signals = self._rig, [rows[:, at.x.start : at.d.stop]]
        if agent == "expert":
            signals += [rows[:, at.e], rows[:, self._layout.reference]]
        bad = ~(np.abs(np.hstack(signals)) < MAX_MAGNITUDE) & (rows[:, [at.present]] == 1)
        names = [*rig.state_names, *rig.input_names, *["disturbance"] * rig.z]
        names += ["probing"] * rig.m + ["reference"] * rig.n
        spoiled: np.ndarray = bad.any(axis=1)
        self.rejected += int(spoiled.sum())
        self.faults.update(f"the {agent}'s {names[at]}" for at in bad[spoiled].argmax(axis=1))
        return ~spoiled


class _Gaps:
    """What lies between the rows that were chosen from a stream."""

    def __init__(self) -> None:
        self._tick, self._restarts = -math.inf, 0  # Of the last chosen row, and since it.

    def before(self, rows: Array, chosen: np.ndarray) -> tuple[Array, np.ndarray]:
        """For each chosen row: the ticks since the one before, and whether no restart came."""
        restarts = self._restarts + np.cumsum(rows[:, RESTART] == 1)
        ticks, counts = np.r_[self._tick, rows[chosen, TICK]], np.r_[0, restarts[chosen]]
        self._tick, self._restarts = ticks[-1], restarts[-1] - counts[-1]
        return ticks[1:] - ticks[:-1], counts[1:] == counts[:-1]

    def block(self, rows: Array, chosen: np.ndarray, layout: Layout, at: HalfColumns) -> Block:
        """One agent's half of the chosen rows."""
        (ticks, unbroken), rows = self.before(rows, chosen), rows[chosen]
        stated = rows[:, layout.elapsed_s] / layout.rig.period_s
        span = np.where(stated > 0, stated, np.where(np.isnan(stated) & (ticks < np.inf), ticks, 1))
        return layout.block(rows, at, unbroken & (ticks == 1), span)


def _log_blocks(samples: Iterable[Any], layout: Layout) -> Iterator[Block]:
    """Blocks as they are, and samples gathered into blocks, less those whose tick does not rise."""
    for is_block, items in itertools.groupby(samples, lambda item: isinstance(item, Block)):
        if is_block:
            yield from items
            continue
        gaps, newest = _Gaps(), -math.inf
        while len(rows := np.array([*map(layout.row, itertools.islice(items, QUEUED_ROWS))])):
            highest = np.maximum.accumulate(np.r_[newest, rows[:, TICK]])
            rows, newest = rows[rows[:, TICK] > highest[:-1]], highest[-1]
            if len(rows):
                block = gaps.block(rows, rows[:, layout.expert.present] == 1, layout, layout.expert)
                if len(block.x):
                    yield block
