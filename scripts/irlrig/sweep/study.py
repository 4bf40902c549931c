"""Carry out a plan: resume what the journal holds, do the rest, and write the files."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from bridge.process.stopping import StopRequest
from irlrig.display.notices import say
from irlrig.display.progress_bar import progress_bar
from irlrig.sweep.digests import file_digests
from irlrig.sweep.journal import open_journal
from irlrig.sweep.outcomes import PENDING, Outcome, Outcomes
from irlrig.sweep.plan import Plan
from irlrig.sweep.plot import write_plot
from irlrig.sweep.table import run_rows, tabulate, write_csv
from irlrig.sweep.workers import dask_workers, local_workers, run_all, usable_cores
from rt_core.errors import InputError


def carry_out(
    plan: Plan, out: Path | None, workers: int | None, scheduler: str | None, stop: StopRequest
) -> Outcomes:
    """Every run's outcome, or those that finished before `stop` was asked for."""
    outcomes, files = Outcomes(plan.runs), file_digests(plan)
    with ExitStack() as cleanup:
        journal = None if out is None else cleanup.enter_context(open_journal(out, plan))
        for outcome in journal or ():
            outcomes.add(outcome)
        for doubt in journal.doubts if journal is not None else ():
            say(f"warning: {out} holds an earlier sweep, and {doubt}; new runs may differ")
        if left := plan.runs - outcomes.done:
            if journal is not None and outcomes.done:
                say(f"resuming: {outcomes.done:,} of {plan.runs:,} runs are in the journal")
            pool = (
                dask_workers(scheduler)
                if scheduler
                else local_workers(min(workers or usable_cores(), left))
            )
            pending = (run for run in range(plan.runs) if outcomes.status[run] == PENDING)
            with pool as crew, progress_bar("sweeping") as show:
                show(f"{outcomes.done:,} of {plan.runs:,} runs", outcomes.done / plan.runs)
                for outcome in run_all(plan, pending, crew, lambda: stop.reason is not None):
                    if file_digests(plan) != files:
                        raise InputError(f"{' or '.join(files)} changed while the sweep ran")
                    if journal is not None:
                        journal.add(outcome)
                    outcomes.add(outcome)
                    if outcome.status == "failed":
                        say(f"seed {plan.seed(outcome.run)} failed: {outcome.reason}")
                    show(f"{outcomes.done:,} of {plan.runs:,} runs", outcomes.done / plan.runs)
        if out is not None and journal is not None and outcomes.done == plan.runs:
            _write_files(out, plan, outcomes, journal)
    return outcomes


def _write_files(out: Path, plan: Plan, outcomes: Outcomes, runs: Iterable[Outcome]) -> None:
    """Each file that is not there yet: one that is may have been edited since."""
    for name, rows in (("table.csv", tabulate(plan, outcomes)), ("runs.csv", run_rows(plan, runs))):
        if not (out / name).exists():
            write_csv(out / name, rows)
    if not (out / "plot.png").exists():
        try:
            write_plot(out / "plot.png", plan, outcomes)
        except InputError as error:
            say(f"no plot was drawn: {error}")
