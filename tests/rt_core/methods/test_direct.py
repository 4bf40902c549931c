"""Verdicts of the direct method, each scored on the true plant by SciPy."""

import numpy as np
import pytest

from irlrig.scenario.document import built_in
from plant_sim.scenario import Scenario
from scenarios import Loop, document, learn, random_scenario, relative, scipy_gain

SUBOPTIMAL = {"expert": {"K": [3.44166667, 0.566666667]}}


def assert_converged(result, error):
    assert result.status == "converged", result.reason
    assert error <= result.tolerance
    assert all(np.linalg.eigvalsh(M)[0] > 0 for M in (result.P, result.Q, result.R))
    assert result.deployed


@pytest.mark.parametrize("name", sorted(set(built_in()) - {"rotary", "servo", "outputs", "crane"}))
def test_every_built_in_scenario_with_a_measured_state_converges(name):
    assert_converged(*learn(name))


@pytest.mark.parametrize(("n", "m", "z"), [(1, 1, 0), (2, 3, 1), (3, 1, 2), (5, 2, 1), (16, 4, 0)])
def test_random_plants_of_any_shape_converge(n, m, z):
    result, error = learn(random_scenario(n, n, m, z))
    assert_converged(result, error)
    assert (result.L is None) == (z == 0)


def test_one_second_of_clean_data_is_enough_for_the_papers_example():
    result, error = learn(duration=1.0, learner__tolerance=1e-4)
    assert_converged(result, error)
    assert result.data_seconds <= 1.0
    assert result.extras["imitation_index"] < 1e-6


@pytest.mark.parametrize(
    "effect",
    [
        {"plant__noise": 0.005},
        {"plant__quantisation": 0.005},
        {"plant__saturation": 2.5},
        {"plant__offset": [300.0, -50.0], "plant__input_offset": 7.0},
        {"plant__unmeasured": 0.05, "plant__disturbance": 0.3},
        {"plant__outlier_rate": 0.002, "plant__outlier_size": 3.0, "plant__noise": 0.001},
        {"plant__loss": 0.05, "plant__noise": 0.001},
        {"expert__probed": False, "plant__noise": 0.001},
        {"plant__expert_until": 2.0},
        {"expert__Q": [1.0, 0.0]},
    ],
    ids=lambda effect: next(iter(effect)),
)
def test_real_effects_are_handled(effect):
    assert_converged(*learn(duration=40.0, learner__tolerance=0.01, **effect))


def test_every_entry_of_the_gain_is_right_when_units_differ_by_a_million():
    scale = np.array([1e3, 1e-3])
    result, error = learn(
        plant__A=np.array([[-1.0, 2.0], [2.2, 1.7]]) * np.outer(scale, 1 / scale),
        plant__B=[0.0, 3e-3],
        plant__D=[1e3, 0.0],
        plant__x0=scale,
        plant__noise=1e-3 * scale,
        expert__Q=[8e-6, 12e6],
        learner={"K": np.array([1.2129, 2.2812]) / scale, "gamma": 40.0, "tolerance": 0.005},
    )
    assert_converged(result, error)
    np.testing.assert_allclose(result.K[0] * scale, [1.9869, 3.5779], rtol=0.005)


def test_an_input_that_never_moves_is_named():
    tables = document("l1011", duration=2.0, probe__amplitude=[1.0, 0.0])
    tables["learner"]["K"][1] = [0.0] * 4
    tables["expert"] = {"K": 1.5 * np.array(tables["learner"]["K"])}
    result, _ = learn(tables)
    assert result.status == "undetermined"
    assert result.reason.startswith("u2 did not move")
    assert relative(result.expert_gain, tables["expert"]["K"]) < 1e-6


def test_heavy_noise_ends_undetermined_with_a_bound_that_holds():
    result, error = learn(plant__noise=0.05, duration=3.0)
    assert result.status == "undetermined"
    assert result.tolerance < result.error_estimate
    assert error < result.error_estimate
    assert not result.deployed


@pytest.mark.parametrize("deploy", [False, True])
def test_an_expert_with_no_cost_is_not_optimal_and_deployed_only_on_request(deploy):
    result, error = learn(learner__deploy_nearest=deploy, plant__noise=0.001, **SUBOPTIMAL)
    assert result.status == "not_optimal"
    assert result.distance == pytest.approx(error, rel=0.1)
    assert result.deployed == deploy


def test_an_optimal_expert_outside_the_form_asked_for_is_not_called_not_optimal():
    result, _ = learn("l1011", learner__R=[1.0, 1.0])
    assert result.status == "undetermined"
    assert 'learner.R = "learn"' in result.reason


def test_a_diagonal_cost_recovers_the_experts_own_weights():
    result, _ = learn(learner__structure="diagonal", learner__R=2.0, learner__gamma=3.0)
    np.testing.assert_allclose(result.Q, np.diag([8.0, 12.0]), rtol=1e-3)
    assert result.unique


def test_diagonal_weights_of_several_inputs_are_recovered_up_to_scale():
    result, _ = learn("l1011", learner__structure="diagonal", expert__R=[1.0, 3.0])
    np.testing.assert_allclose(2 * result.R, np.diag([1.0, 3.0]), rtol=1e-3)
    np.testing.assert_allclose(2 * result.Q, np.diag([2.0, 1.0, 1.0, 5.0]), rtol=1e-3)


@pytest.mark.parametrize("name", ["cartpole", "l1011"])
def test_the_family_dimension_is_the_nullity_of_the_map_from_cost_to_gain(name):
    result, _ = learn(name)
    plant, columns = Scenario.read(document(name)).expert_plant, []
    for which, weight in enumerate((result.Q, result.R)):
        for i, j in zip(*np.triu_indices(len(weight)), strict=True):
            step = np.zeros_like(weight)
            step[i, j] = step[j, i] = 1e-5
            ends = [[result.Q, result.R] for _ in range(2)]
            ends[0][which], ends[1][which] = weight + step, weight - step
            columns.append((scipy_gain(plant, *ends[0]) - scipy_gain(plant, *ends[1])).ravel())
    nullity = len(columns) - np.linalg.matrix_rank(np.array(columns), tol=1e-10)
    assert result.family_dimension == nullity - 1


def test_two_uncoupled_plants_leave_their_relative_weight_open():
    tables = random_scenario(0, 2, 2)
    tables["plant"].update(A=np.diag([-1.0, -2.0]), B=np.eye(2))
    tables["learner"].update(K=np.eye(2), structure="diagonal")
    assert learn(tables)[0].family_dimension == 1


def test_transfer_gives_the_optimum_of_the_learners_own_plant():
    scenario, (result, _) = Scenario.read(document("transfer")), learn("transfer")
    best = scipy_gain(scenario.learner_plant, scenario.expert.Q, scenario.expert.R)
    assert relative(result.K, best) < 0.01 < relative(result.expert_gain, best)
    truth = result.extras["truth"]
    assert truth["learned_gain_cost"] < 1.001 * truth["optimal_gain_cost"]
    assert truth["copied_gain_cost"] > 1.5 * truth["optimal_gain_cost"]
    assert not result.warnings


def test_transfer_of_a_cost_that_is_not_unique_warns():
    assert "not unique" in learn("transfer", learner__structure="full")[0].warnings[0]


def test_different_plants_without_transfer_are_noticed():
    result, _ = learn("transfer", learner__transfer=False, duration=8.0)
    assert result.status == "undetermined"
    assert "learner.transfer" in result.reason


def test_with_forgetting_the_learner_follows_a_change_of_cost():
    change = {"at": 3.0, "Q": [30.0, 3.0], "R": 2.0, "gamma": 3.0}
    loop = Loop(learner__memory=2.0, expert__change=change, duration=8.0)
    loop.until(lambda: loop.tick == 2900)
    assert relative(np.array(loop.controller.progress()["K"]), loop.scenario.expert.K) < 1e-4
    result = loop.learn()
    assert (result.status, result.deployed) == ("converged", True)
    assert relative(result.K, loop.scenario.change[1].K) < 1e-4


def test_without_forgetting_a_change_of_cost_is_named():
    change = {"at": 0.5, "Q": [30.0, 3.0], "R": 2.0, "gamma": 3.0}
    result, _ = learn(plant__noise=0.02, expert__change=change, duration=3.0)
    assert result.status == "undetermined"
    assert "learner.memory" in result.reason


@pytest.mark.parametrize(
    "push",
    [lambda t, x: 0.01 * np.sin(0.5 * t + np.arange(4)), lambda t, x: [0, -0.05 * x[0] ** 3, 0, 0]],
    ids=["slow sine", "cubic spring"],
)
@pytest.mark.parametrize("seed", [1, 3])
def test_a_smooth_effect_is_not_mistaken_for_dynamics_in_a_short_record(push, seed):
    loop = Loop("l1011", seed=seed, duration=2.0, learner__tolerance=0.01)

    def disturb(sample):
        for agent in (loop.rig.expert, loop.rig.learner):
            agent.set(hidden=push(0.001 * sample.tick, agent.x))

    assert loop.learn(disturb).status == "undetermined"
