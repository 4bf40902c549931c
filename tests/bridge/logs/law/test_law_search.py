"""Logs that the mapping does not describe in full: which rows, which lag and which terms."""

import re

import numpy as np
import pytest

import irlrig
from experts.random_rigs import STATES, Rig, late, rounded
from irlrig.report.fit.stored import read_drawing
from report_page import Page
from rt_core.errors import InputError

PUSHED = {"probe": 0.0, "push": 1.0, "seconds": 10.0}
# Inputs, period and the digits that are logged.
RIGS = pytest.mark.parametrize(("m", "period_s", "digits"), [(1, 0.005, 15), (2, 0.01, 4)])


def said(result):
    return " | ".join(result.warnings)


def left_out_s(result):
    spans = re.search(r"the rows from (.*?) were left out", said(result))[1]
    return [float(time_s) for time_s in re.findall(r"[\d.]+", spans)]


def noisy(rig, log, share):
    noise = share * rig.random.standard_normal((4, len(log["t"])))
    return log | {s: log[s] + log[s].std() * n for s, n in zip(STATES, noise, strict=True)}


@RIGS
def test_a_clean_log_is_used_whole(m, period_s, digits):
    rig = Rig(1, m, period_s)
    result = rig.fit(rounded(rig.record(steps=0.3, **PUSHED), digits))
    assert rig.error(result) < 1e-3 and not re.search("left out|late|term", said(result))


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_rows_with_the_controller_off_are_left_out_and_shaded(noise, tmp_path):
    rig = Rig(8)
    log = rig.record(lambda t, x, r: -rig.K @ x * (not 5 <= t < 6), **PUSHED)
    result = rig.fit(noisy(rig, log, noise), out=tmp_path)
    assert rig.error(result) < 0.002 and left_out_s(result) == pytest.approx([5, 6], abs=0.03)
    overview = read_drawing(tmp_path)[0].overview
    shaded_s = overview["edges_s"][:-1][overview["counts"][:, -1] > 0]
    assert shaded_s[[0, -1]] == pytest.approx([5, 6], abs=0.06)
    assert noise or "left out: not the expert's law" in Page(tmp_path).texts


@RIGS
def test_a_start_up_law_is_left_out_without_a_design_model(m, period_s, digits):
    rig = Rig(2, m, period_s)
    log = rig.record(lambda t, x, r: -rig.K @ x - (t < 4) * np.tanh(3 * rig.K @ x))
    result = rig.fit(rounded(log, digits), with_model=False)
    assert rig.error(result) < 1e-3 and left_out_s(result) == pytest.approx([0, 4], abs=0.05)


@RIGS
def test_of_two_laws_the_longer_is_used_unless_active_chooses(m, period_s, digits):
    rig = Rig(3, m, period_s)
    other = rig.gain(5 * rig.weights)
    log = rounded(rig.record(lambda t, x, r: -(other if t < 4 else rig.K) @ x, **PUSHED), digits)
    result = rig.fit(log)
    assert rig.error(result) < 1e-3 and "another linear law holds between 0 and 3.9" in said(result)
    result = rig.fit(log | {"on": 2.0 * (log["t"] < 4)}, active="on")
    np.testing.assert_allclose(result.expert_gain, other, atol=1e-3 * np.abs(other).max())
    assert "because there active is zero" in said(result) and "another" not in said(result)
    assert result.extras["log"]["used"] == round(4 / period_s)


def test_an_expert_that_was_never_active_is_an_error():
    rig = Rig()
    log = rig.record(seconds=1.0)
    with pytest.raises(InputError, match="active is zero"):
        rig.fit(log | {"on": 0 * log["t"]}, active="on")


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, x: 1 + 0.02 * t,
        lambda t, x: 1 + 0.3 * (x[0] > 0),
        lambda t, x: 1 + 0.2 * (t // 2),
        lambda t, x: 1 + np.tanh(3 * x[1]) ** 2,
    ],
)
def test_no_law_is_found_in_a_gain_that_drifts_or_is_scheduled(factor):
    rig = Rig(4)
    result = rig.fit(rig.record(lambda t, x, r: -factor(t, x) * rig.K @ x, probe=0.0, push=1.0))
    assert result.status == "undetermined" and result.extras["log"]["left_out"] == 0


@RIGS
@pytest.mark.parametrize("names", ["u", "r", "ur"])
def test_each_lag_is_found_by_itself_and_its_key_states_it(m, period_s, digits, names):
    rig = Rig(5, m, period_s)
    log = rounded(late(rig.record(steps=0.3, **PUSHED), *names), digits)
    found = rig.fit(log)
    keys = re.findall(r"(\w+_late) = true", said(found))
    assert keys == [{"u": "input_late", "r": "reference_late"}[name] for name in names]
    stated = rig.fit(log, **dict.fromkeys(keys, True))
    assert max(rig.error(found), rig.error(stated)) < 1e-3 and "_late" not in said(stated)


def test_a_lag_that_is_stated_is_not_questioned():
    rig = Rig(5)
    assert rig.fit(late(rig.record(**PUSHED), "u"), input_late=False).status == "undetermined"


def test_a_probe_may_be_on_time_beside_a_late_input():
    rig = Rig(6)
    result = rig.fit(late(rig.record(), "u"), with_model=False)
    assert rig.error(result) < 1e-6 and "probe_late = false" in said(result)


@RIGS
def test_further_terms_are_fitted_and_named_even_with_a_lag(m, period_s, digits):
    rig = Rig(7, m, period_s)
    N = 0.5 * rig.K[:, 0]
    log = rig.record(lambda t, x, r: N * r - rig.K @ x + 0.1 * np.sign(x[3]), steps=0.3, **PUSHED)
    result = rig.fit(rounded(late(log, "u", "r"), digits))
    terms = re.findall(r"term, ([^,\s]+)[^|]*? times (r|the sign of \w+)", said(result))
    assert rig.error(result) < 1e-3 and [name for _, name in terms] == ["r", "the sign of v2"]
    assert [float(size) for size, _ in terms] == pytest.approx([N[0] - rig.K[0, 0], 0.1], 0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rad_s", [[1.3], [0.5, 1.3], np.geomspace(0.1, 0.6, 9)])
def test_a_smooth_reference_that_is_not_logged_is_suspected_first(seed, rad_s):
    rig = Rig(seed)

    def law(t, x, r):
        return rig.K[:, 0] * np.sin(np.multiply(rad_s, t)).mean() - rig.K @ x

    result = rig.fit(rig.record(law, probe=0.0, seconds=20.0))
    assert result.status == "undetermined" and "reference" in result.reason.split(";")[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_wrong_sign_is_not_taken_for_a_reference(seed):
    rig = Rig(seed)
    log = rig.record(**PUSHED)
    reason = rig.fit(log | {"u": -log["u"]}).reason
    assert "the sign in u = -Kx" in reason and "reference" not in reason.split(";")[0]


def test_an_unprobed_expert_that_is_not_optimal_is_still_called_so():
    rig = Rig(1)
    result = rig.fit(rig.record(lambda t, x, r: -rig.K @ (x * [1, 0.3, 1, 0.3]), **PUSHED))
    assert result.status == "not_optimal"


def test_a_log_longer_than_its_sample_is_searched_in_every_row():
    rig = Rig(9, period_s=0.001)
    log = rig.record(seconds=5.0, probe=0.0, push=1.0)
    log = {name: np.concatenate([values] * 20) for name, values in log.items()}
    log["t"], log["u"][51_000:51_200] = 0.001 * np.arange(100_000), 0.0
    result = rig.fit(late(log, "u"))
    assert rig.error(result) < 1e-6 and left_out_s(result) == pytest.approx([51, 51.2], abs=0.01)


def test_the_pendubots_swing_up_is_left_out(hardware_logs):
    result = irlrig.fit(hardware_logs / "pendubot_swingup.csv", hardware_logs / "pendubot.toml")
    np.testing.assert_allclose(np.diag(result.Q), [0.0125, 6.5, 6.88, 9.36], rtol=1e-4)
    assert result.status == "converged" and left_out_s(result) == pytest.approx([0, 4.4], abs=0.1)
