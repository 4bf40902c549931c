"""The period, from stamps that are the logger's and not the controller's."""

import numpy as np
import pytest

from experts.expert_logs import KEYS, record, take
from rt_core.errors import InputError

ROW = np.arange(3000)
BURST_ENDS = np.cumsum(np.random.default_rng(0).integers(2, 30, 400))


@pytest.mark.parametrize(
    ("period_s", "stamps"),
    [
        (0.0025, np.floor(2.5 * ROW) / 1000),
        (0.0004, np.floor(0.4 * ROW) / 1000),
        (0.005, np.floor(0.32 * ROW) / 64),
        (0.005, 0.05 * (ROW // 10) + 5e-5 * (ROW % 10)),
        (0.002, 0.5 * (ROW // 250) + 1e-5 * (ROW % 250)),
        (0.005, 0.005 * BURST_ENDS[np.searchsorted(BURST_ENDS, ROW, "right")]),
    ],
)
def test_rounded_stamps_and_bursts_give_the_true_period(period_s, stamps):
    samples, log = take(record(steps_s=period_s) | {"t": stamps}, KEYS)
    assert log.rig.period_s == pytest.approx(period_s, rel=1e-4)
    assert samples.follows[1:].all() and np.allclose(samples.span, 1.0)
    assert "rounded or come in bursts" in log.warnings()[0]


def test_a_pause_among_rounded_stamps_is_still_a_gap():
    log = record(steps_s=0.0025) | {"t": np.floor(2.5 * ROW) / 1000}
    samples, log = take({name: np.delete(v, slice(1000, 1100)) for name, v in log.items()}, KEYS)
    assert np.flatnonzero(~samples.follows).tolist() == [0, 1000] and log.rig.period_s == 0.0025


def test_ticks_that_really_are_uneven_keep_their_stamps():
    steps_s = np.tile([0.002, 0.003], 1500)
    samples, log = take(record(steps_s=steps_s), KEYS)
    np.testing.assert_allclose(samples.span[1:] * log.rig.period_s, steps_s[:-1], rtol=1e-6)


def test_the_period_is_the_whole_runs_and_not_its_starts():
    steps_s = np.where(np.arange(12_000) < 4500, 0.001, 0.002)
    assert take(record(12_000, steps_s), KEYS)[1].rig.period_s > 0.0015


@pytest.mark.parametrize("time", ["host", "nothing"])
def test_a_time_column_that_is_named_is_obeyed_or_refused(time):
    log = record(300)
    log["host"] = 2 * log["t"]
    if time in log:
        assert take(log, KEYS | {"time": time})[1].rig.period_s == 0.004
    else:
        with pytest.raises(InputError, match="nothing"):
            take(log, KEYS | {"time": time})


@pytest.mark.parametrize("changes", [[0], [0, 700, 2100]])
@pytest.mark.parametrize("apart", [False, True])
def test_a_set_point_that_is_logged_when_it_changes_is_held(changes, apart):
    log, values = record(), 1.0 + np.arange(len(changes))
    cells = np.full(3000, np.nan)
    cells[changes] = values
    logs = [log, {"t": log["t"][changes], "r": values}] if apart else log | {"r": cells}
    samples, _ = take(logs, KEYS | {"reference": ["r", 0]})
    assert samples.reference[:, 0].tolist() == np.searchsorted(changes, ROW, "right").tolist()
