import control
import numpy as np
import pytest

from irlrig.report.loops import closed_loops
from irlrig.report.margins import margins as margins_of
from irlrig.report.optimality import least_singular_value
from rt_core.game import solve_game
from rt_core.result import Result
from rt_core.settings import Settings
from rt_core.signals import RigInfo
from rt_core.systems.design import DesignModel
from rt_core.systems.sampled_loop import SampledLoop


def under(A, B, K, period_s):
    n, m = B.shape
    sensing = Settings.read({}, RigInfo(n, m, 0, period_s)).sensing
    return SampledLoop(A, B, np.eye(n), sensing.law(K, np.zeros(m)), period_s)


def test_margins_of_a_first_order_plant_match_their_formulas():
    a, k, period_s = 1.0, 5.0, 0.01
    margins = margins_of(under(np.array([[a]]), np.eye(1), np.array([[k]]), period_s), 0)
    assert margins.gain_low == pytest.approx(a / k, rel=1e-3)
    assert margins.gain_high == pytest.approx(a / k / np.tanh(a * period_s / 2), rel=1e-3)
    crossover = np.sqrt(k**2 - a**2)
    assert margins.delay_s == pytest.approx(np.arccos(a / k) / crossover - period_s / 2, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_margins_match_python_control_with_the_other_loop_closed(seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(4, 4)), random.normal(size=(4, 2))
    K = control.lqr(A, B, 20 * np.eye(4), np.eye(2))[0]
    held = control.c2d(control.ss(A, B, K, 0), 0.01)
    loop = control.feedback(held, np.diag([0.0, 1.0]))[0, 0]
    margins = margins_of(under(A, B, K, 0.01), 0)
    response = control.frequency_response(loop, np.geomspace(0.01, 300, 1000))
    _, phase_deg, _, _, crossover, _ = control.stability_margins(
        (response.magnitude, np.degrees(np.unwrap(response.phase)), response.omega)
    )
    assert margins.phase_deg == pytest.approx(abs(phase_deg), abs=0.05)
    assert margins.crossover_rad_s == pytest.approx(crossover, rel=1e-3)
    for factor, stable in ((0.99, True), (1.01, False)):
        poles = control.feedback(factor * margins.gain_high * loop, 1).poles()
        assert (np.abs(poles).max() < 1) == stable


def test_a_loop_has_its_filter_integrator_and_delay():
    h, cutoff, K = 0.002, 80.0, np.array([[40.0, 9.0, 30.0]])
    rig = RigInfo(3, 1, 0, h, state_names=("p", "rate:p", "integral:p"))
    A, B = np.array([[0, 1, 0], [4, -1, 0], [1, 0, 0.0]]), np.eye(3)[:, [1]]
    result = Result("converged", "direct", "", K=K, A=A, B=B, delay_s=5 * h)
    closed = closed_loops(Settings.read({"learner": {"rate_filter": cutoff}}, rig), result)
    margins = margins_of(closed["learned gain"], 0)
    z = control.tf([1, 0], 1, h)
    law = 40 + 9 * cutoff * (z - 1) / ((1 + cutoff * h) * z - 1) + 30 * h / (z - 1)
    frequency = margins.frequency_rad_s[(margins.frequency_rad_s < 100)][::50]
    at = np.exp(1j * frequency * h)
    wanted = control.c2d(control.tf(1, [1, 1, -4]), h)(at) * law(at) / at**5
    np.testing.assert_allclose(margins.response[: 50 * len(at) : 50], wanted, rtol=1e-3)


@pytest.mark.parametrize("kind", ["integral", "sum", "game"])
@pytest.mark.parametrize("seed", range(5))
def test_an_optimal_gain_never_dips_below_one_and_a_weakened_one_does(kind, seed):
    random = np.random.default_rng(seed)
    A, B, D, root = (random.normal(size=size) for size in ((4, 4), (4, 2), (4, 1), (2, 2)))
    A += np.eye(4) * (0.5 - np.linalg.eigvals(A).real.max())
    R = root @ root.T + np.diag([0.1, 30.0])
    model = DesignModel(A, B, D, None).at_step(0.1 if kind == "sum" else None)
    if kind == "game":
        K = solve_game(A, B, 1e-3 * np.eye(4), R, D, 300.0).K
    else:
        K = (control.dlqr if kind == "sum" else control.lqr)(model.A, model.B, 1e-3 * np.eye(4), R)[
            0
        ]
    frequency = np.geomspace(1e-3, 31, 300)
    # With almost no weight on the state, the bound is met almost exactly.
    assert 1 - 1e-7 < least_singular_value(model, K, R, frequency).min() < 1.01
    assert least_singular_value(model, 0.7 * K, R, frequency).min() < 0.95
