"""Carry over the sums of a format-1 checkpoint, whose rows held less.

Each new column is a linear function of the old ones, or zero, so the Gram matrices convert exactly.
A shifted input is extrapolated from the input's change, which is right for a short delay. Signs and
cubes were not kept, so those samples take no part in the tests for nonlinearity.
"""

from collections.abc import Mapping

import numpy as np

from rt_core.arrays import Array
from rt_core.integrals import steps
from rt_core.integrals.columns import pack
from rt_core.integrals.first_order import Integrals, copy_arrays
from rt_core.integrals.folds import FOLDS

LAGS_PER_SIGNAL = 8


def upgrade(saved: Mapping[str, np.ndarray], fresh: Integrals) -> dict[str, np.ndarray]:
    """One agent's arrays, as `fresh` names and shapes them. InputError if they do not fit."""
    rig, columns = fresh.rig, fresh.columns
    new = {name: array.copy() for name, array in Integrals.arrays(fresh).items()}
    lags = max(LAGS_PER_SIGNAL, rig.n // rig.m)
    convert = _conversion(fresh, len(new["lags"]) - 1, lags)
    size, law_size = len(convert), columns.law_size
    old = {name: new[name] for name in ("slots", "lengths", "target")}
    old |= {"track": new["track"][:7], "lags": new["lags"][:, :lags], "counts": new["counts"][:7]}
    for window in fresh.windows:
        old[f"{window.half_ticks}.grams"] = np.zeros((FOLDS, size, size))
        old[f"{window.half_ticks}.law_grams"] = np.zeros((FOLDS, 2, law_size, law_size))
        old[f"{window.half_ticks}.tallies"] = np.zeros((FOLDS, 3))
    copy_arrays(saved, old)

    new["counts"][steps.IN_RUN] = new["counts"][steps.SAMPLES]
    new["track"][steps.MEAN] = (new["track"][steps.LOWEST] + new["track"][steps.HIGHEST]) / 2
    new["inputs"][:] = new["track"][steps.LAST, rig.n :]
    for window in fresh.windows:
        key = window.half_ticks
        grams, law_grams = convert.T @ old[f"{key}.grams"] @ convert, old[f"{key}.law_grams"]
        ones = grams[:, columns.one, columns.one], law_grams[:, 0, -1, -1]
        new[f"{key}.tallies"] = np.column_stack([old[f"{key}.tallies"], *ones])
        new[f"{key}.grams"], new[f"{key}.law_grams"] = pack(grams), pack(law_grams)
    if fresh.sensing.rates:  # The old sums describe the filtered rates, not the mechanism.
        for window in fresh.windows:
            new[f"{window.half_ticks}.grams"][:] = 0.0
    return {**saved, **new}  # A method's own sums have not changed.


def _conversion(fresh: Integrals, signals: int, lags: int) -> Array:
    """From the old row: x's change, x, u, d, u's change, 1, and each signal with its lags."""
    columns, m = fresh.columns, fresh.rig.m
    kept = np.concatenate([columns.rate, columns.state, columns.input, columns.disturbance])
    banks = np.array_split(columns.instruments, signals + 1)
    instruments = [bank[: lags + 1] for bank in banks[:-1]] + [banks[-1][:lags]]
    rest = np.concatenate([[columns.one], *instruments])
    identity = np.eye(columns.gram_size)
    change = np.zeros((m, columns.gram_size))
    change[np.arange(m), columns.shifted] = -columns.shifts[:, None]
    return np.vstack([identity[kept], change, identity[rest]])
