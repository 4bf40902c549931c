import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import irlrig
from irlrig import InputError, simulate
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.causes.estimates import TOO_FEW
from rt_core.controller import Controller
from rt_core.errors import Unsettled
from scenarios import Loop, document, learn, random_scenario, relative, scipy_gain

NOISY = {"plant__noise": 0.002, "plant__disturbance": 0.3, "learner__tolerance": 0.01}


def updates_of(tables):
    updates = []
    return simulate(tables, method="newton", on_update=updates.append), updates


@pytest.mark.parametrize("Q0", [[1.0, 0.5], [100.0, 100.0], [1e-4, 1e-4]], ids=str)
def test_the_papers_example_takes_a_few_updates_from_any_q0(Q0):
    scenario = Scenario.read(tables := document(learner__Q0=Q0))
    result, updates = updates_of(tables)
    assert (result.status, result.deployed) == ("converged", True)
    assert result.updates == len(updates) <= 10
    assert result.data_seconds <= 4.08
    of_cost = scipy_gain(scenario.expert_plant, result.Q, result.R, result.gamma)
    assert max(np.linalg.norm(K - scenario.expert.K) for K in (result.K, of_cost)) < 1e-3
    assert (result.unique, result.family_dimension) == (False, 1)


@pytest.mark.parametrize("sizes", [(1, 1, 0), (3, 2, 0), (4, 2, 2), (5, 3, 1)], ids=str)
def test_the_last_update_solves_the_riccati_equation_of_the_true_plant(sizes):
    tables = random_scenario(3, *sizes)
    (A, B, D), (result, error) = Scenario.read(tables).expert_plant, learn(tables, "newton")
    assert result.status == "converged"
    assert error < 1e-4
    P, K, Q, R = result.P, result.K, result.Q, result.R
    assert np.trace(R) == pytest.approx(len(R))
    assert relative(R @ K, B.T @ P) < 1e-4
    gained = P @ D @ D.T @ P / (result.gamma or 1.0) ** 2
    assert relative(A.T @ P + P @ A + Q + gained, K.T @ R @ K) < 1e-4


def test_a_diagonal_cost_gives_back_the_designers_weights():
    tables = random_scenario(4, 4, 2)
    result, _ = learn(tables, "newton", learner__structure="diagonal")
    Q, R = (tables["expert"][name] / tables["expert"]["R"].mean() for name in "QR")
    assert (result.status, result.unique) == ("converged", True)
    assert max(relative(result.Q, np.diag(Q)), relative(result.R, np.diag(R))) < 1e-3


def test_a_strong_adversary_takes_more_updates():
    keys = {"learner__structure": "diagonal", "learner__R": 2.0, "learner__gamma": 3.0}
    result, _ = learn("paper", "newton", learner__tolerance=1e-5, **keys)
    assert result.status == "converged"
    assert 2 < result.updates <= 10
    np.testing.assert_allclose(result.Q, np.diag([8.0, 12.0]), rtol=1e-4)


@pytest.mark.parametrize(("seed", "gamma"), [(5, 3.5), (9, 0.3), (21, 1.3)])
def test_it_converges_within_a_fifth_of_the_least_gamma(seed, gamma):
    tables = random_scenario(seed, 3, 1, 1)
    tables["expert"]["gamma"] = tables["learner"]["gamma"] = gamma
    result, error = learn(tables, "newton", learner__R=tables["expert"]["R"])
    assert result.status == "converged"
    assert error < 1e-4


def test_no_update_claims_less_error_than_its_cost_has():
    tables = document(**NOISY | {"duration": 2.0, "learner__tolerance": 1e-6})
    scenario, (_, updates) = Scenario.read(tables), updates_of(tables)
    assert np.isfinite(updates[-1].error_estimate)
    for update in (update for update in updates if update.error_estimate < 0.1):
        K = scipy_gain(scenario.expert_plant, update.Q, update.R, scenario.settings.gamma)
        assert relative(K, scenario.expert.K) <= update.error_estimate


def test_the_iterates_are_the_same_when_no_model_can_be_estimated(monkeypatch):
    tables = document(**NOISY | {"duration": 0.8, "learner__tolerance": 1e-6})
    _, expected = updates_of(tables)

    def unavailable(*_):
        raise Unsettled(TOO_FEW)

    monkeypatch.setattr("rt_core.evidence.estimates.estimate_model", unavailable)
    result, updates = updates_of(tables)
    assert (result.status, result.A) == ("undetermined", None)
    assert len(updates) == len(expected) > 5
    for update, other in zip(updates, expected, strict=True):
        assert all(np.array_equal(getattr(update, name), getattr(other, name)) for name in "PKLQR")


@pytest.mark.parametrize(
    "keys",
    [
        {"plant__delay": 0.006},
        {"plant__offset": [3.0, -2.0], "plant__input_offset": 1.0},
        {"plant__outlier_rate": 1e-3, "plant__outlier_size": 2.0},
        {"expert__probed": False},
    ],
    ids=str,
)
def test_it_converges_under_sensor_noise(keys):
    result, error = learn("paper", "newton", **NOISY, **keys)
    assert (result.status, result.deployed) == ("converged", True)
    assert error <= result.error_estimate <= 0.01


def test_an_expert_that_is_not_optimal_is_left_to_the_direct_method():
    tables = document(duration=1.0)
    tables["expert"] = {"K": [[3.44, 0.567]]}
    result = simulate(tables, method="newton")
    assert (result.status, result.deployed) == ("undetermined", False)
    assert "use the direct method" in result.reason


@pytest.mark.parametrize(
    "keys",
    [{"learner__transfer": True}, {"learner__memory": 5.0}, {"learner__cost": "discrete"}],
    ids=str,
)
def test_options_that_need_a_model_are_refused(keys):
    with pytest.raises(InputError, match="needs the direct method"):
        learn("paper", "newton", **keys)


def test_a_rig_past_the_size_limit_is_refused():
    with pytest.raises(InputError, match="has 500; use the direct method"):
        Controller(irlrig.RigInfo(20, 1, 0, 0.001), {}, "newton")


def test_a_probed_log_is_fitted():
    scenario = Scenario.read(random_scenario(5, 2, 1))
    log = Simulator(scenario).log_expert(3000)
    columns = {"a": log.x[:-1, 0], "b": log.x[:-1, 1], "u": log.u[1:, 0], "e": log.e[1:, 0]}
    keys = {"period": 0.001, "state": ["a", "b"], "input": "u", "probe": "e"}
    result = irlrig.fit(columns, method="newton", **keys)
    assert (result.status, result.method) == ("converged", "newton")
    assert relative(scipy_gain(scenario.expert_plant, result.Q, result.R), scenario.expert.K) < 1e-4


def test_a_checkpoint_holds_all_that_the_updates_need():
    keys = NOISY | {"learner__tolerance": 1e-6}
    first, second = Loop("paper", "newton", **keys), Loop("paper", "newton", **keys).controller
    first.until(lambda: first.tick == 1500)
    second.restore(first.controller.checkpoint())
    expected, resumed = first.controller.conclude(), second.conclude()
    assert all(np.array_equal(getattr(resumed, name), getattr(expected, name)) for name in "PKLQ")


def test_memory_does_not_grow_with_the_data():
    scenario = Scenario.read(document())
    controller = Controller(scenario.rig, scenario.settings.document, "newton")
    log = Simulator(scenario).log_expert(2000)
    controller.preload([log])
    tracemalloc.start()
    try:
        controller.preload([replace(log, new_run=True)] * 10)
        assert tracemalloc.get_traced_memory()[0] < 20_000
    finally:
        tracemalloc.stop()
