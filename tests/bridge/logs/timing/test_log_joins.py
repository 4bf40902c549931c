"""Several logs, and several clocks in one log: what is a run, and what is joined how."""

import numpy as np
import pytest
from scipy.io import loadmat

from experts.expert_logs import KEYS, K, as_csv, record, take
from rt_core.errors import InputError

LOG = record(600)
T = LOG["t"]
ONE = {"time": "t", "state": "x", "input": "u"}


def only(*names, rows=slice(None), shift_s=0.0):
    return {"t": T[rows] + shift_s} | {name: LOG[name][rows] for name in names}


def assert_whole(samples, rows=slice(None)):
    assert (samples.x == np.c_[LOG["pos"], LOG["vel"]][rows]).all()
    assert (np.c_[samples.u, samples.e][1:] == np.c_[LOG["u"], LOG["e"]][rows][:-1]).all()


def test_logs_with_the_same_columns_are_runs():
    samples, log = take([LOG, only("pos", "vel", "u", "e", rows=slice(100))], KEYS)
    assert np.flatnonzero(samples.new_run).tolist() == [0, 600]
    assert np.flatnonzero(~samples.follows).tolist() == [0, 600]
    assert (log.report()["runs"], log.report()["rows"]) == (["log 1", "log 2"], 700)


def test_logs_with_other_columns_are_joined_and_pair_up_in_order():
    late = slice(200, None)
    logs = [only("pos", "vel"), only("pos", "vel"), only("u", "e", rows=late), only("u", "e")]
    samples, log = take(logs[::2], KEYS)
    assert_whole(samples, late)
    assert "pos, vel at t of log 1" in log.report()["joined"][0]
    assert "the stamps are the same" in log.report()["joined"][0]
    assert take(logs, KEYS)[1].report()["runs"] == ["log 1 with log 3", "log 2 with log 4"]


def test_states_are_interpolated_the_short_way_and_never_across_a_gap():
    t = np.delete(np.arange(700) * 0.0017, range(300, 310))
    angle = {"t": t, "x": (40 * t + np.pi) % (2 * np.pi) - np.pi}
    samples, log = take([angle, only("u", shift_s=0.0005)], ONE | {"wrap": "x"})
    now = T + 0.0005
    kept = (now <= t[-1]) & ~((now > t[299]) & (now < t[300]))
    assert np.exp(1j * samples.x[:, 0]) == pytest.approx(np.exp(40j * now[kept]))
    assert set(samples.u[:, 0]) <= set(LOG["u"])
    assert f"interpolated linearly; {(~kept).sum()} rows have no value" in log.report()["joined"][0]


@pytest.mark.parametrize("latency_s", [-2e-4, 2e-4, 1.3e-3])
def test_an_input_stamped_apart_from_its_state_finds_that_state(latency_s):
    samples, log = take([only("pos", "vel"), only("u", "e", shift_s=latency_s)], KEYS)
    assert_whole(samples, slice(len(samples.x)))
    assert len(samples.x) >= 599
    assert "last value logged" in log.report()["joined"][0]


def test_a_choice_that_the_data_cannot_make_follows_the_stamps_and_is_pointed_out():
    free = record(600, 0.01, law=lambda t, x, e: -K[0] @ x)  # Either way, u is linear in x.
    logs = [
        {key: free[key] for key in ("t", "pos", "vel")},
        {"t": free["t"] + 2e-3, "u": free["u"]},
    ]
    samples, log = take(logs, ONE | {"state": ["pos", "vel"]})
    assert (samples.x[:, 0] == free["pos"]).all()
    assert "give join" in log.warnings()[0]


def test_a_command_from_another_clock_is_held_and_slow_states_are_pointed_out():
    slow = {"t": T[::4], "x": T[::4], "r": T[::4]}
    samples, log = take([slow, only("u")], ONE | {"reference": "r", "join": "linear"})
    assert samples.x[:, 0] == pytest.approx(T[:597])
    assert (samples.reference[:, 0] == np.repeat(T[::4], 4)[:597]).all()
    assert "4 times more slowly" in log.warnings()[0]


@pytest.mark.parametrize(
    "keys", [{}, {"time": ["t", "t_u"], "time_unit": ["s", "ms"]}], ids=["evident", "named"]
)
def test_variables_of_different_lengths(keys):
    clock = "t_u" if keys else "time_ms"
    log = only("pos", "vel") | {clock: 1e3 * T[50:], "u": LOG["u"][50:], "e": LOG["e"][50:]}
    assert_whole(take(log, KEYS | keys)[0], slice(50, None))


def test_a_table_with_a_time_column_before_each_signal(tmp_path):
    columns = {"a": T, "pos": LOG["pos"], "vel": LOG["vel"], "b": T + 0.1, "u": LOG["u"]}
    (tmp_path / "a.csv").write_text(as_csv(columns))
    samples, _ = take(tmp_path / "a.csv", ONE | {"time": ["a", "b"], "state": ["pos", "vel"]})
    assert (samples.x[:, 0] == LOG["pos"][50:]).all()


def test_signals_that_take_turns_in_the_rows(tmp_path):
    rows = np.column_stack([*LOG.values()]).tolist()
    lines = (f"{t},{pos},{vel},,\n{t + 1e-4},,,{u},{e}\n" for t, pos, vel, u, e in rows)
    (tmp_path / "a.csv").write_text("t,pos,vel,u,e\n" + "".join(lines))
    assert_whole(take(tmp_path / "a.csv", KEYS)[0])


def test_files_with_dates_are_joined_on_the_dates(tmp_path):
    for name, signals, start in (("x", ("pos", "vel"), 0), ("u", ("u", "e"), 510)):
        log = only(*signals, rows=slice(start, None))
        log["t"] = np.datetime64("2024-01-31T23:59:59") + (1e3 * log["t"]).round().astype("m8[ms]")
        lines = (",".join(map(str, row)) for row in [log, *zip(*log.values(), strict=True)])
        (tmp_path / f"{name}.csv").write_text("\n".join(lines) + "\n")
    assert_whole(take([tmp_path / "x.csv", tmp_path / "u.csv"], KEYS)[0], slice(510, None))


@pytest.mark.parametrize(
    ("logs", "keys", "cause"),
    [
        ([LOG, LOG], {}, "given twice"),
        ([LOG, only("pos", "vel", "u")], {}, "log 2 has no variable 'e'"),
        ([only("pos", "vel", "e"), only("u", "e")], {}, "write log1.e or log2.e"),
        ([only("pos", "vel"), only("pos", "vel"), only("u", "e")], {}, "one of each kind"),
        ([only("pos", "vel"), only("u", "e", shift_s=50)], {}, "no stretch of time.* 50 s apart"),
        ([only("pos", "vel"), {"u": T, "e": T}], {}, "log 2 has no variable 't'"),
        ([only("pos", "vel"), only("u", "e")], {"time": [], "period": 0.002}, "give time"),
        (LOG | {"u": LOG["u"][1:]}, {}, "'u' has 599 rows but 't' has 600"),
        (LOG, {"time": []}, "give either time"),
    ],
)
def test_what_cannot_be_joined_names_the_fix(logs, keys, cause):
    with pytest.raises(InputError, match=cause):
        take(logs, KEYS | keys)


def test_the_helicopters_pair_of_files(hardware_logs):
    pair = [hardware_logs / f"helicopter_10_{part}.mat" for part in "xu"]
    keys = {"time": "data[0]", "state": ["x.data[1]", "x.data(3)"], "input": "u.data[2]"}
    samples, _ = take(pair, keys)
    x, u = (loadmat(path)["data"].T for path in pair)
    assert (samples.x == x[:, 1:3]).all()
    assert (samples.u[1:, 0] == u[:-1, 2]).all()


def test_the_flexible_links_scopes_join_its_shorter_input(hardware_logs):
    keys = {"state": "stage1_X1_meas", "reference": "stage1_X1_ref", "input": "data_Im1[1]"}
    samples, _ = take(hardware_logs / "flexlink_workspace.mat", keys)
    table = np.genfromtxt(hardware_logs / "flexlink.csv", delimiter=",", names=True)
    np.testing.assert_allclose(samples.x[:, 0], table["hub1"], atol=1e-8)
