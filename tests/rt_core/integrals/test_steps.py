"""The outlier test, on signals whose outliers are known."""

import numpy as np
import pytest

from rt_core.integrals.first_order import Integrals
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo

RIG = RigInfo(6, 1, 0, 0.002)


def integrate(signals):
    rows = len(signals)
    x, u = signals[:, :6].copy(), signals[:, 6:].copy()
    flags = np.zeros(rows, bool), np.ones(rows, bool)
    integrals = Integrals(RIG, Settings.read({}, RIG))
    integrals.add_block(Block(x, u, np.zeros((rows, 0)), 0 * u, *flags, np.ones(rows)), True)
    return integrals


@pytest.mark.parametrize(
    ("before", "quiet", "level", "false_alarms"),
    [(0, 7, 0, 4), (0, 20, 0, 4), (0, 5000, 0, 8), (500, 9000, 0, 0), (500, 9000, 1e-6, 8)],
)
def test_outliers_are_found_and_counted_after_a_quiet_stretch(before, quiet, level, false_alarms):
    signals = np.random.default_rng(quiet).normal(size=(before + quiet + 3000, 7))
    whole = integrate(signals).windows[0].rows
    signals[before : before + quiet] *= level
    signals[-2000::200, 2] += 50
    integrals = integrate(signals)
    assert 10 <= integrals.counts()["outliers"] <= 10 + false_alarms
    assert integrals.windows[0].rows >= whole - 10
