"""Turn a log's rows into blocks of the expert's samples, and give them to a controller.

A row holds x[k] and the input computed from it. A sample holds x[k] and the input that acted
before it, so inputs move down by one row.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any

import numpy as np

from bridge.files.toml_file import read_toml
from bridge.logs.columns import texts
from bridge.logs.law.account import LeftOut, findings, slow_sensors
from bridge.logs.law.reading import Reading, find_reading
from bridge.logs.law.ticks import Ticks
from bridge.logs.mapping import LogMapping, decimal_mark, mapping_table, signal_names
from bridge.logs.opening import Logs, open_logs
from bridge.logs.text.table import Wanted
from bridge.logs.timing.rows import LogRows, OnRead, RowCounts
from bridge.logs.timing.runs import Run, find_runs
from rt_core.arrays import Array, Mask
from rt_core.causes.design import SLOW_SENSOR
from rt_core.errors import InputError
from rt_core.signals import Block, RigInfo

if TYPE_CHECKING:
    from rt_core.controller import Controller

SAME_PERIOD = 0.05  # Runs whose periods differ by more than this share were not logged alike.


class ExpertLog:
    """One or more runs under a mapping, each searched for its law. Take its blocks once."""

    def __init__(
        self, runs: Sequence[Run], document: Mapping[str, Any], files: ExitStack, on_read: OnRead
    ) -> None:
        mappings = [LogMapping.read(document, run.expand) for run in runs]
        self.mapping = mapping = mappings[0]
        for run, other in zip(runs, mappings, strict=True):
            if other.signals != mapping.signals:
                raise InputError(f"{run.name} and {runs[0].name} differ in the signals' widths")
        self._on_read, self._total = on_read, len(runs)
        self._runs: list[LogRows] = []
        for run, own in zip(runs, mappings, strict=True):
            file = files.enter_context(TemporaryFile())  # noqa: SIM115
            self._runs.append(LogRows(run, own, file, partial(self._tell, len(self._runs))))
            for source in run.sources:
                source.release()
        self._readings = [find_reading(rows) for rows in self._runs]
        self.probed = mapping.trusts_e and not any(r.switches for r in self._readings)
        self.rig = RigInfo(
            len(mapping.state),
            len(mapping.input),
            len(mapping.disturbance),
            self._runs[0].period_s,
            "log",
            state_names=mapping.labels(mapping.state),
            input_names=mapping.labels(mapping.input),
        )
        kinds = *asdict(RowCounts()), "used", "saturated", "left_out", "overflows"
        self._counts = dict.fromkeys(kinds, 0)
        self._notes: list[str] = []
        self._beyond_limit = 0

    def preload(
        self, controller: "Controller", on_block: Callable[[Block, Array, bool], None] | None = None
    ) -> None:
        """Give `controller` every block. `on_block` sees those left out too, as `blocks` says."""
        if sensors := [note for reading in self._readings for note in slow_sensors(reading)]:
            controller.learner.data.doubt = SLOW_SENSOR(sensors=list(dict.fromkeys(sensors)))
        controller.preload((block for block, _ in self.blocks(on_block)), probed=self.probed)

    def blocks(
        self, on_block: Callable[[Block, Array, bool], None] | None = None
    ) -> Iterator[tuple[Block, Array]]:
        """A sample for each complete row of the expert's, and its time within its run.

        `on_block` gets the same for all complete rows, and whether they are the expert's.
        """
        for number, (rows, reading) in enumerate(zip(self._runs, self._readings, strict=True)):
            left_out, last, new_run = LeftOut(), None, True
            for chunk in rows.chunks(reading.late):
                self._tell(self._total + number, 0, rows.counts.rows / rows.spool.rows)
                if not len(chunk.time_s):
                    continue
                ticks, lone = reading.lawful(chunk)
                self._count(ticks)
                left_out.add(ticks, lone)
                block, starts, last = self._block(rows, ticks, lone, last)
                cuts = np.flatnonzero(starts[1:] | np.diff(ticks.active)) + 1
                for start, end in pairwise([0, *cuts, len(starts)]):
                    kept, time_s = bool(ticks.active[start]), ticks.time_s[start:end]
                    fresh = bool(starts[start]) or (new_run and kept)
                    part = replace(block.part(slice(start, end)), new_run=fresh)
                    if kept:
                        new_run = False
                        yield part, time_s
                    if on_block is not None:
                        on_block(part, time_s, kept)
            self._close_run(rows, reading, left_out, used=not new_run)

    def report(self) -> dict[str, Any]:
        """What was read, as plain data."""
        return {
            "states": list(self.rig.state_names),
            "inputs": list(self.rig.input_names),
            "period_s": self.rig.period_s,
            **self._counts,
            "runs": [rows.run.name for rows in self._runs] if len(self._runs) > 1 else [],
            "joined": list(
                dict.fromkeys(text for rows in self._runs for text in rows.join.account())
            ),
        }

    def warnings(self) -> list[str]:
        """Signs, in the rows read, that the mapping does not describe the log."""
        beyond = (
            f"the input passes input_limit in {self._beyond_limit} rows, "
            "so the limit was taken as what the plant received"
        )
        return [beyond] * bool(self._beyond_limit) + list(dict.fromkeys(self._notes))

    def _tell(self, done: int, rows: int, share: float | None) -> None:
        """Report progress after `done` passes through a run, of which each run takes two."""
        rows += sum(each.spool.rows for each in self._runs)
        self._on_read(rows, None if share is None else (done + share) / (2 * self._total))

    def _block(
        self, rows: LogRows, ticks: Ticks, lone: Mask, last: Array | None
    ) -> tuple[Block, Mask, Array]:
        """The samples of `ticks`, those that start a run, and the next call's `last`."""
        mapping, n, m = self.mapping, self.rig.n, self.rig.m
        time_s, x, angles = ticks.time_s, ticks.x, mapping.angles
        now = [time_s, ticks.stretch, ticks.active, x, ticks.u, ticks.e, ticks.d]
        table = np.vstack([*now, ticks.saturated | lone])
        before = np.column_stack([table[:, 0] if last is None else last, table[:, :-1]])
        restarts = ticks.restarts | (before[2] != ticks.active)
        # An expert may clear its integrators when the state is reset, and hold them at a limit.
        unwound = restarts | (before[-1] > table[-1])
        starts = (ticks.stretch != before[1]) | (unwound & mapping.integrates)
        follows = ticks.follows & ~restarts & ~starts
        follows &= (np.abs(x[angles] - before[3:][angles]) < np.pi).all(axis=0)
        acting = before[3 + n :]
        acting[:, ~follows] = table[3 + n :, ~follows]
        span = rows.steps_s(np.append(before[0, 0], time_s)) / self.rig.period_s
        span[0] = span[0] or 1.0
        u, e, d = (np.ascontiguousarray(part.T) for part in np.split(acting[:-1], [m, 2 * m]))
        set_points = np.ascontiguousarray(ticks.reference.T) if mapping.reference else None
        block = Block(np.ascontiguousarray(x.T), u, d, e, acting[-1] > 0, follows, span, set_points)
        return block, starts, table[:, -1]

    def _count(self, ticks: Ticks) -> None:
        self._counts["used"] += int(np.count_nonzero(ticks.active))
        self._counts["left_out"] += int(np.count_nonzero(~ticks.active))
        self._counts["saturated"] += int(np.count_nonzero(ticks.saturated & ticks.active))
        self._beyond_limit += int(np.count_nonzero(ticks.beyond_limit))

    def _close_run(self, rows: LogRows, reading: Reading, left_out: LeftOut, used: bool) -> None:
        run, counts = rows.run, rows.counts
        if not used:
            rest = "; in the rest, active is zero" * bool(left_out.stretches)
            raise InputError(
                f"{run.name} has no usable row: of {counts.rows}, {counts.incomplete} have an "
                f"empty cell and in {counts.settling} the rate filter is still settling{rest}"
            )
        for key, count in (asdict(counts) | {"overflows": rows.overflows}).items():
            self._counts[key] += count
        where = f"in {run.name}, " * (len(self._runs) > 1)
        self._notes += [where + note for note in findings(rows, reading, left_out)]
        self._notes += rows.join.warnings()
        self._notes += [f"{log.name} {log.damage}" for log in run.sources if log.damage]
        if abs(rows.period_s / self.rig.period_s - 1) > SAME_PERIOD:
            self._notes.append(
                f"the rows of {run.name} are {rows.period_s:g} s apart, but the first run's "
                f"{self.rig.period_s:g} s is taken as the expert's period"
            )


@contextmanager
def expert_log(
    logs: Logs, document: Mapping[str, Any], on_read: OnRead | None = None
) -> Iterator[ExpertLog]:
    """Open one log or several under the mapping `document`."""
    top = mapping_table(document)
    names = signal_names(top)
    wanted = Wanted(tuple(dict.fromkeys(texts(top, "time") + names)), decimal_mark(top))
    with open_logs(logs, wanted) as sources, ExitStack() as files:
        yield ExpertLog(find_runs(sources, names), document, files, on_read or (lambda *_: None))


def preload_expert(controller: "Controller", log: Path, mapping: Path) -> list[str]:
    """Give a live run its expert from a log, and return the warnings about that log.

    The run's own `[learner]` and `[probe]` apply, not the mapping's.
    """
    rig = controller.settings.sensing.rig  # The learner's state, with any rates and integrals.
    with expert_log(log, read_toml(mapping)) as expert:
        for key, logged, live in (
            ("state", expert.rig.n, rig.n),
            ("input", expert.rig.m, rig.m),
            ("disturbance", expert.rig.z, rig.z),
        ):
            if logged != live:
                raise InputError(
                    f"{mapping} names {logged} {key} columns, but the rig has {live}; "
                    "name the same signals, in the rig's order"
                )
        expert.preload(controller)
        return expert.warnings()
