import math

import numpy as np
import pytest
from scipy.signal import lfilter

from irlrig import InputError
from rt_core.sensing.deriver import Deriver
from rt_core.settings import Settings, check_before_handshake
from rt_core.signals import RigInfo

H, CUTOFF = 0.002, 50.0
RIG = RigInfo(3, 1, 0, H, state_names=("arm", "tilt", "spin"), state_units=("rad", "rad", ""))
PID = {"state": ["tilt", "rate:tilt", "integral:arm", "arm"], "rate_filter": CUTOFF}


def sensing(rig=RIG, **learner):
    return Settings.read({"learner": learner}, rig).sensing


def motion(ticks=2000):
    return np.sin(np.arange(ticks)[:, None] * H * [3.0, 7.0, 1.0] + [1.0, 2.0, 0.0])


def by_scipy(y, reference=0.0):
    rate = lfilter([CUTOFF, -CUTOFF], [1 + CUTOFF * H, -1], y[:, 1] - y[0, 1])
    return np.column_stack([y[:, 1], rate, lfilter([0, H], [1, -1], y[:, 0] - reference), y[:, 0]])


def test_a_live_rig_and_its_log_give_one_structure():
    live = sensing(**PID)
    logged = sensing(live.rig, rate_filter=CUTOFF)
    assert live.derives and not logged.derives
    assert live.rig.state_units == ("rad", "rad/s", "rad s", "rad")
    assert live.rates == logged.rates == ((1, 0, CUTOFF),)
    assert live.integrals == logged.integrals == ((2, 3),)


@pytest.mark.parametrize(
    ("keys", "cutoff"), [({}, None), ({"rate_filter": 9}, 9), ({"rate_filter": "none"}, math.inf)]
)
def test_a_measured_rate_has_the_filter_that_is_stated(keys, cutoff):
    assert sensing(rate_of={"spin": "arm"}, **keys).rates == ((2, 0, cutoff),)


def test_with_outputs_the_first_gain_may_still_use_rates():
    found = Settings.read({"learner": {"output": "tilt", "K": [1, 2, 3, 4], **PID}}, RIG)
    assert found.sensing.rig.state_names == ("tilt",) and not found.sensing.rates
    assert found.sensing.law(found.K, np.zeros(1)).F.shape == (2, 2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"state": ["tlit"]}, "did you mean 'tilt'"),
        ({"state": ["arm", "ARM"]}, "twice"),
        ({"state": ["arm", 3]}, "in quotes"),
        ({"state": []}, "give 1 to 32"),
        ({"state": ["rate:arm"]}, "rate_filter is missing"),
        ({"state": ["rate:rate:arm"], "rate_filter": 1}, "of a measurement"),
        ({"rate_filter": 1}, "filters nothing"),
        ({"state": ["arm"], "K": [1, 2, 3]}, "make it 1x1"),
        ({"rate_of": ["arm"]}, "table of names"),
        ({"rate_of": {"arm": "arm"}}, "of its own"),
        ({"rate_of": {"spin": "arm", "tilt": "arm"}}, "of its own"),
        ({"rate_of": {"spin": "arm"}, "state": ["spin"]}, "not in the state"),
        ({"output": ["rate:arm"], "rate_filter": 1}, "measured signals only"),
        ({"order": 4}, "goes with output"),
        ({"output": "arm", "order": 33}, "from 1 to 32"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        sensing(**keys)


def test_a_file_is_checked_as_far_as_it_can_be_without_the_rig():
    learner = {"K": [1, 2, 3, 4], "reference": [0, 0, 0], **PID}
    check_before_handshake({"learner": learner, "safety": {"envelope": [1, 1, 1]}})
    with pytest.raises(InputError, match="make it 1x4"):
        check_before_handshake({"learner": {**learner, "K": [1, 2]}})


def test_the_derived_state_and_the_law_agree_with_scipy():
    found, y, K = sensing(reference=[0.3, 0, 0], **PID), motion(), np.array([[1.0, 2, 3, 4]])
    expected = by_scipy(y, 0.3)
    states, fresh = Deriver(found).rows(y, np.ones(len(y)))
    settled = ~np.isnan(states[:, 0])
    assert settled[100:].all() and not settled[:90].any() and fresh.tolist().count(True) == 1
    np.testing.assert_allclose(states[settled], expected[settled], atol=1e-11)
    law = found.law(K, np.array([0.5]))
    w = law.start @ np.append(y[0], 1)
    for now, x in zip(y, expected, strict=True):
        assert law.offset - law.K @ now - law.C @ w == pytest.approx(0.5 - K @ x, abs=1e-10)
        w = law.F @ w + law.G @ now + law.drift


def test_missed_ticks_are_bridged():
    y = motion()
    ticks = np.flatnonzero(np.random.default_rng(0).random(len(y)) > 0.1)
    y[500] = np.nan
    states, fresh = Deriver(sensing(**PID)).rows(y[ticks], np.diff(ticks, prepend=-1.0))
    known = ~np.isnan(states[:, 0])
    assert known.mean() > 0.8 and not fresh[1:].any()
    assert np.abs(states - by_scipy(motion())[ticks])[known].max() < 2e-3


@pytest.mark.parametrize("elapsed", [math.inf, 100])
def test_after_a_restart_no_rate_spans_the_jump(elapsed):
    deriver = Deriver(sensing(**PID))
    deriver.rows(motion(), np.ones(2000))
    states, new_runs = deriver.rows(
        np.tile([5.0, 5.0, 0.0], (201, 1)), np.r_[elapsed, np.ones(200)]
    )
    assert np.isnan(states[0]).all() and np.flatnonzero(new_runs).tolist() == [0]
    assert np.nanmax(np.abs(states[:, 1])) < 1e-9
    assert states[-1, 2] == pytest.approx(200 * H * 5)
