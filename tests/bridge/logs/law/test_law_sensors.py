"""Sensors that the mapping does not describe in full: slow ones, angles and other units."""

import control
import numpy as np
import pytest

from experts.random_rigs import STATES, Rig
from rt_core.errors import InputError

RIG = Rig(11)


@pytest.fixture(scope="module")
def log():
    return RIG.record()


@pytest.mark.parametrize("every", [2, 2.5])
def test_a_slow_sensor_is_named_and_a_design_model_allows_for_it(every):
    held = np.zeros(4)

    def sense(k, x):
        held[:] = x if k % every < 1 else [x[0], x[1], held[2], x[3]]
        return held

    log = RIG.record(sense=sense)
    result = RIG.fit(log, with_model=False)
    assert result.status == "undetermined" and f"q2 is renewed only every {every}" in result.reason
    assert RIG.error(RIG.fit(log)) < 1e-6


def test_a_coarse_encoder_is_not_a_slow_sensor():
    log = RIG.record(sense=lambda k, x: np.round(x / 0.003) * 0.003)
    assert not any("renewed" in text for text in RIG.fit(log).warnings)


@pytest.mark.parametrize("keys", [{}, {"offset": {"q2": np.pi}}, {"reference": [0, 0, "goal", 0]}])
def test_an_angle_that_wraps_at_pi_fits_as_any_other(log, keys):
    log = log | {"q2": log["q2"] % (2 * np.pi) - np.pi, "goal": np.pi + 0 * log["t"]}
    result = RIG.fit(log, with_model=False, wrap="q2", **keys)
    assert RIG.error(result) < 1e-6 and not any("left out" in text for text in result.warnings)


def test_an_angle_that_is_not_named_in_wrap_is_pointed_out(log):
    result = RIG.fit(log | {"q2": log["q2"] % (2 * np.pi)}, with_model=False)
    assert "q2 jumps by a full turn; if it is an angle, name it in wrap" in result.warnings


@pytest.mark.parametrize(
    ("names", "factor", "unit"),
    [
        (["q2", "v2"], 180 / np.pi, "degrees"),
        (["v2"], 30 / np.pi, "rpm"),
        (["q1", "v1"], 1e3, "milli"),
    ],
)
def test_other_units_than_the_models_are_named(log, names, factor, unit):
    log = log | {name: factor * log[name] for name in names}
    result = RIG.fit(log)
    assert result.status == "undetermined" and f"in {', '.join(names)} ({unit}" in result.reason
    assert RIG.error(RIG.fit(log, scale=dict.fromkeys(names, 1 / factor))) < 1e-6


def test_a_model_whose_states_are_in_another_order_is_refused(log):
    system = control.ss(RIG.A, RIG.B, np.eye(4), 0, states=STATES)
    assert RIG.error(RIG.fit(log, model=system)) < 1e-6
    with pytest.raises(InputError, match="state in the model's order, which is q1, v1"):
        RIG.fit(log, model=system, state=STATES[::-1])
