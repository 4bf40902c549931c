import json
from types import SimpleNamespace

import control
import numpy as np
import pytest
from scipy import signal

import irlrig
from irlrig import InputError, scenario_from
from irlrig.scenario.document import load_document
from scenarios import relative

A = np.array([[0.0, 1.0, 0.0], [2.0, -0.5, 1.0], [0.0, 0.0, -3.0]])
B = np.array([[0.0, 0.0], [1.0, 0.2], [0.0, 3.0]])
Q, R = np.diag([4.0, 1.0, 0.5]), np.diag([1.0, 5.0])
PLANT = control.ss(A, B, np.eye(3), 0, states=["angle", "rate", "flow"], inputs=["torque", "valve"])
GAME = control.ss([[-1, 2], [2.2, 1.7]], [[1, 0], [0, 3]], np.eye(2), 0, inputs=["gust", "force"])


@pytest.mark.parametrize("plant", [PLANT, signal.StateSpace(A, B, np.eye(3), np.zeros((3, 2)))])
def test_the_learned_cost_goes_straight_into_lqr_and_gives_the_experts_gain(plant):
    result = irlrig.simulate(scenario_from(plant, Q=Q, R=R))
    assert (result.status, result.deployed) == ("converged", True)
    assert relative(control.lqr(PLANT, result.Q, result.R)[0], control.lqr(PLANT, Q, R)[0]) < 1e-4


def test_so_does_the_cost_of_the_paper_method():
    plant = control.ss(GAME.A, GAME.B[:, 1:], GAME.C, 0)
    result = irlrig.simulate(scenario_from(plant, Q=[8, 12], R=2), method="paper")
    expected = control.lqr(plant, np.diag([8, 12]), 2)[0]
    assert relative(control.lqr(plant, result.Q, result.R)[0], expected) < result.tolerance


def test_two_processes_learn_from_an_expert_given_by_its_gain():
    K = control.lqr(PLANT, Q, R)[0]
    result = irlrig.run(scenario_from(PLANT, expert_gain=K, learner_gain=2 * K), clock="lockstep")
    assert relative(control.lqr(PLANT, result.Q, result.R)[0], K) < 1e-4


@pytest.mark.parametrize("disturbances", ["gust", ["gust"], 0, np.array([-2])], ids=str)
def test_disturbances_are_split_off_and_labels_carried_over(disturbances):
    scenario = scenario_from(GAME, Q=[8, 12], R=2, gamma=3, disturbances=disturbances)
    plant = scenario["plant"]
    assert (plant["B"], plant["D"]) == ([[0], [3]], [[1], [0]])
    assert (plant["input_names"], plant["state_names"]) == (["force"], GAME.state_labels)
    assert json.loads(json.dumps(scenario)) == scenario


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_the_papers_game_is_learned_whatever_the_scale_of_its_cost(scale):
    cost = {"Q": [8 * scale, 12 * scale], "R": 2 * scale, "gamma": 3 * scale**0.5}
    result = irlrig.simulate(scenario_from(GAME, disturbances="gust", **cost))
    assert result.status == "converged"
    np.testing.assert_allclose(result.K, [[1.9869, 3.5779]], atol=1e-4)


def test_a_base_scenario_gives_the_other_keys_and_is_left_alone():
    base = load_document("paper")
    for key in "ABD":
        del base["plant"][key]
    before = json.dumps(base)
    scenario = scenario_from(GAME, disturbances="gust", base=base)
    assert json.dumps(base) == before
    assert np.array_equal(irlrig.simulate(scenario).Q, irlrig.simulate("paper").Q)


def test_arguments_replace_the_bases_keys():
    scenario = scenario_from(GAME, disturbances=0, expert_gain=[2, 4], dt=0.002, base="paper")
    assert (scenario["expert"], scenario["plant"]["dt"]) == ({"K": [2, 4]}, 0.002)
    assert scenario["learner"] == load_document("paper")["learner"]


@pytest.mark.parametrize(
    ("plant", "changes", "words"),
    [
        (PLANT.sample(0.01), {}, "discrete-time"),
        (control.ss(A, B, np.eye(3), 0, True), {}, "discrete-time"),
        (signal.StateSpace(A, B, np.eye(3), np.zeros((3, 2)), dt=0.1), {}, "discrete-time"),
        (control.tf(1, [1, 1]), {}, "TransferFunction, which has no A and B"),
        ((A, B), {}, "tuple, which has no A and B"),
        (control.ss([], [], [], 1), {}, "plant.A is empty"),
        (SimpleNamespace(A=[[1, 2], [3]], B=B), {}, "rows of different lengths"),
        (SimpleNamespace(A=A * np.nan, B=B), {}, "plant.A holds nan"),
        (SimpleNamespace(A=A * 1j, B=B), {}, "plant.A holds"),
        (PLANT, {"disturbances": "wind"}, r"a label \(torque, valve\)"),
        (PLANT, {"disturbances": [2]}, "index from 0 to 1"),
        (PLANT, {"disturbances": [True, False]}, "index from 0 to 1"),
        (PLANT, {"disturbances": [1, "valve"]}, "twice"),
        (PLANT, {"disturbances": [0, 1]}, "at least one to control"),
        (PLANT, {"disturbances": 1, "R": 1}, "needs gamma"),
        (PLANT, {"gamma": 3}, "needs an adversary"),
        (PLANT, {"R": None}, "expert is missing"),
        (PLANT, {"expert_gain": B.T}, "not both"),
        (PLANT, {"Q": -Q}, "expert.Q"),
        (PLANT, {"learner_gain": 0 * B.T}, "learner.K does not stabilise"),
        (PLANT, {"dt": -1}, "plant.dt"),
        (PLANT, {"base": {"probe": 1}}, "must be a table"),
    ],
)
def test_bad_input_is_named(plant, changes, words):
    with pytest.raises(InputError, match=words):
        scenario_from(plant, **{"Q": Q, "R": R, **changes})
