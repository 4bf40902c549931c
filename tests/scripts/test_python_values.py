"""The API takes NumPy's types, and matches pandas' labels by name or refuses them."""

import sys

import numpy as np
import pytest
from scipy import linalg

import irlrig
from experts.expert_logs import KEYS, record
from irlrig.launch.rig_factory import find_factory

pandas, control = pytest.importorskip("pandas"), pytest.importorskip("control")

STATES, BACKWARDS = ["pos", "vel"], ["vel", "pos"]
A, B, WEIGHTS = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1.0]]), np.array([30, 4.0])
K = B.T @ linalg.solve_continuous_are(A, B, np.diag(WEIGHTS), np.eye(1))
SYSTEM = control.ss(A, B, np.eye(2), 0, states=STATES)
GAIN = pandas.DataFrame(K, columns=STATES)[BACKWARDS]
Q = pandas.Series(WEIGHTS, STATES)[BACKWARDS]


def test_a_scenario_from_a_system_matches_labels_by_name():
    scenario = irlrig.scenario_from(SYSTEM, Q=Q, R=np.int64(1), learner_gain=GAIN)
    assert (scenario["expert"]["Q"], scenario["learner"]["K"]) == (WEIGHTS.tolist(), K.tolist())
    with pytest.raises(irlrig.InputError, match=r"labelled \['speed', 'pos'\], but the states"):
        irlrig.scenario_from(SYSTEM, expert_gain=GAIN.rename(columns={"vel": "speed"}))


def test_invert_and_solve_game_match_labels_by_name():
    frame = pandas.DataFrame(A, STATES, STATES)
    for model in ((SYSTEM,), (frame, pandas.Series(B[:, 0], STATES)[BACKWARDS])):
        result = irlrig.invert(*model, GAIN, structure="diagonal", dt=SYSTEM.dt)
        np.testing.assert_allclose(np.diag(result.Q), WEIGHTS, rtol=1e-6)
    np.testing.assert_allclose(irlrig.solve_game(frame, B, Q, 1).K, K)


def test_names_may_be_arrays_and_numbers_numpys():
    names = np.array(STATES)
    assert irlrig.invert(A, B, GAIN, dt=0, state_names=names).state_names == STATES
    rig = irlrig.RigInfo(*np.array([2, 1, 0]), np.float32(0.5), state_names=pandas.Index(STATES))
    assert rig == irlrig.RigInfo(2, 1, 0, 0.5, state_names=("pos", "vel"))
    settings = {"learner": {"K": K, "state": names, "transfer": np.False_}, "seed": np.int8(3)}
    controller = irlrig.Controller(rig, settings)
    np.testing.assert_allclose(controller.command(np.int64(0), Q), -K @ WEIGHTS)
    with pytest.raises(irlrig.InputError, match=r"learner\.K has labels"):
        irlrig.Controller(rig, {"learner": {"K": GAIN}})


def test_a_fit_takes_pandas_names_and_means():
    log = pandas.DataFrame(record(600))
    keys = {"state": log.columns[1:3], "window": [np.int64(0), np.float32(1)]}
    result = irlrig.fit(log, **KEYS | keys, offset=log[BACKWARDS].mean())
    plain = irlrig.fit(log, **KEYS, window=[0, 1], offset=dict(log[STATES].mean().items()))
    np.testing.assert_array_equal(result.expert_offset, plain.expert_offset)


def test_a_rig_and_its_driver_may_have_the_names_of_irlrigs_packages(tmp_path, monkeypatch):
    (tmp_path / "bridge.py").write_text("import plant_sim\ndef make(): return plant_sim.VOLTS")
    (tmp_path / "plant_sim.py").write_text("VOLTS = 12")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    ours = sys.modules["bridge"]
    assert find_factory("bridge:make", {})() == 12
    assert sys.modules["bridge"] is ours
