"""Work out one agent's state from its measurements, across missed ticks and restarts."""

import numpy as np

from rt_core.arrays import Array
from rt_core.compiling import kernel
from rt_core.sensing.angles import wrapped
from rt_core.sensing.structure import Sensing
from rt_core.signals import MAX_MAGNITUDE

# Up to this many missed ticks are filled in along a straight line. After more, the memory is lost.
MAX_BRIDGED_TICKS = 20
# A rate is used once its filter holds less than this share of a guess.
FORGOTTEN = 1e-4
# The share of a rate that is in doubt after a gap as long as its filter's time constant.
BRIDGE_DOUBT = 0.01
_AGE, _DOUBT = range(2)


@kernel(
    "void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1],"
    " f8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], b1[::1])"
)
def _derive(
    M: Array,
    N: Array,
    F: Array,
    G: Array,
    start: Array,
    integrators: Array,
    drift: Array,
    turns: Array,
    w: Array,
    last: Array,
    record: Array,
    measured: Array,
    elapsed: Array,
    states: Array,
    fresh: Array,
) -> None:
    """`w` and `last` are the memory and the measurement of the last usable row."""
    kept = -1.0  # Of a filter's memory over a tick; negative without a filter.
    for i in range(len(w)):
        if not integrators[i]:
            kept = F[i, i]
    for k in range(len(measured)):
        y = measured[k]
        record[_AGE] += elapsed[k]
        states[k], fresh[k] = np.nan, False
        if not (np.abs(y) <= MAX_MAGNITUDE).all():
            continue
        crossed = False  # An angle that passes opposite its reference jumps by a turn.
        for j in range(len(y)):
            if turns[j] and abs(y[j] - last[j]) > turns[j] / 2:
                shift, crossed = np.copysign(turns[j], y[j] - last[j]), record[_AGE] < np.inf
                last[j] += shift
                w += start[:, j] * shift
        if record[_AGE] > MAX_BRIDGED_TICKS + 1:
            for i in range(len(w)):
                w[i] = (start[i] * y).sum()
            record[_DOUBT], fresh[k] = 1.0, integrators.any()
        else:
            ticks = round(record[_AGE])
            for tick in range(ticks):
                for i in range(len(w)):
                    w[i] = F[i, i] * w[i] + drift[i]
                    for j in range(len(y)):
                        w[i] += G[i, j] * (last[j] + (y[j] - last[j]) * tick / ticks)
            guessed = BRIDGE_DOUBT * ((ticks - 1) * (1 - kept)) ** 2
            record[_DOUBT] = max(record[_DOUBT] * kept**ticks, guessed)
        last[:], record[_AGE] = y, 0.0
        if not crossed and (kept < 0 or record[_DOUBT] < FORGOTTEN):
            for i in range(len(M)):
                states[k, i] = 0.0
                for j in range(len(y)):
                    states[k, i] += M[i, j] * y[j]
                for j in range(len(w)):
                    states[k, i] += N[i, j] * w[j]


class Deriver:
    """Runs the rate filters and integrators as the agent's own controller does."""

    def __init__(self, sensing: Sensing) -> None:
        self._system = system = sensing.derivation(sensing.seen)
        self._drift = -system.integrators * (system.G @ sensing.reference)
        self._memory, self._last = np.zeros(len(system.F)), np.zeros(sensing.measured.n)
        self._turns, self._reference = sensing.turns, sensing.reference
        self._record = np.array([np.inf, 1.0])

    def rows(self, measured: Array, elapsed_ticks: Array) -> tuple[Array, np.ndarray]:
        """The states (rows, n) of the measurements (rows, p), and which rows start a new run.

        `elapsed_ticks` (rows,) counts from the row before, and is infinite at a restart. A state is
        NaN where a measurement is not finite, while a rate's filter settles, and where an angle's
        error wraps. In a new run the integrals start from zero, so that they are off from the
        agent's own by another constant.
        """
        states = np.empty((len(measured), len(self._system.M)))
        fresh = np.empty(len(measured), dtype=np.bool_)
        with np.errstate(invalid="ignore"):
            turned = self._reference + wrapped(measured - self._reference, self._turns)
        _derive(
            *self._system,
            self._drift,
            self._turns,
            self._memory,
            self._last,
            self._record,
            np.ascontiguousarray(np.where(self._turns, turned, measured)),
            np.ascontiguousarray(elapsed_ticks, dtype=np.float64),
            states,
            fresh,
        )
        return states, fresh
