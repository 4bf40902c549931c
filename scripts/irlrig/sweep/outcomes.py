"""One run of a sweep, and the few numbers that are kept of each."""

import math
from typing import Any, NamedTuple

import numpy as np

from irlrig.sweep.digests import build
from rt_core.errors import LinkError

STATUSES = ("converged", "not_optimal", "undetermined", "diverged", "aborted", "failed")
FIGURES = ("gain_error", "cost_error", "error_estimate", "tolerance", "data_seconds")
MAX_REASON_CHARS = 1000
PENDING = -1


class Outcome(NamedTuple):
    """A run's verdict, or `failed` if it raised. The errors are true ones; unknown is None."""

    run: int
    status: str
    reason: str
    gain_error: float | None = None
    cost_error: float | None = None  # Infinite if the learned cost has no saddle point.
    error_estimate: float | None = None
    tolerance: float | None = None
    data_seconds: float | None = None


def run_one(run: int, document: dict[str, Any], method: str, version: str) -> Outcome:
    """Simulate one run, on whichever worker calls this."""
    if version != build():
        raise LinkError(f"a worker has irlrig {build()}; install the same as here, {version}")
    from threadpoolctl import threadpool_limits

    from irlrig.offline.simulation import simulate

    try:
        with threadpool_limits(1):  # Threaded sums round differently from machine to machine.
            result = simulate(document, method=method)
    except Exception as error:  # One bad run must not cost the others. The table shows it.
        return Outcome(run, "failed", f"{type(error).__name__}: {error}"[:MAX_REASON_CHARS])
    known = vars(result) | result.extras["truth"]
    figures = (known.get(key) for key in FIGURES)
    return Outcome(
        run,
        result.status,
        result.reason[:MAX_REASON_CHARS],
        *(None if value is None or math.isnan(value) else float(value) for value in figures),
    )


class Outcomes:
    """Every run's status and figures, in arrays that are allocated once: 41 bytes a run."""

    def __init__(self, runs: int) -> None:
        self.status = np.full(runs, PENDING, dtype=np.int8)  # (runs,) index into STATUSES
        self.figures = {key: np.full(runs, np.nan) for key in FIGURES}  # each (runs,)
        self.done = 0

    def add(self, outcome: Outcome) -> None:
        """Keep one run."""
        self.done += int(self.status[outcome.run] == PENDING)
        self.status[outcome.run] = STATUSES.index(outcome.status)
        for key, column in self.figures.items():
            value = getattr(outcome, key)
            column[outcome.run] = np.nan if value is None else value
