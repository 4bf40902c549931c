"""The mapping that is proposed for a log alone."""

import tomllib

import numpy as np
import pytest

import irlrig
from bridge.logs.guess import starting_mapping
from bridge.logs.listing import list_signals
from experts.random_rigs import STATES, Rig, late, rounded


def proposed(log):
    return tomllib.loads(starting_mapping(list_signals(log, {})[0]))


@pytest.mark.parametrize("change", [dict, lambda log: rounded(log, 4), lambda log: late(log, "b")])
def test_the_law_picks_input_states_and_set_point_whatever_their_names(change):
    rig = Rig(1)
    log = rig.record(steps=0.3, probe=0.0, push=1.0)
    noise = rig.random.standard_normal(len(log["t"]))
    log |= {"a": log.pop("r"), "b": log.pop("u")[:, 0], "warmth": 20 + noise.cumsum() / 50}
    mapping = proposed(change(log))
    assert [mapping[key] for key in ("state", "input", "reference")] == [
        STATES,
        "b",
        ["a", 0, 0, 0],
    ]


def test_two_inputs_with_their_probes_and_an_angle_fit_as_proposed():
    rig = Rig(2, m=2)
    log = rig.record()
    log["q2"] %= 2 * np.pi
    mapping = proposed(log)
    assert (mapping["input"], mapping["wrap"]) == (["u[0]", "u[1]"], "q2")
    assert rig.error(irlrig.fit(log, mapping)) < 1e-6


def test_without_a_law_a_set_point_is_still_no_state():
    rig = Rig(3)
    log = rig.record(steps=0.3, probe=0.0, push=1.0)
    log |= {"mode": log.pop("r"), "q2_des": np.sin(log["t"])}
    mapping = proposed({k: v for k, v in log.items() if k[0] != "v"})
    assert (mapping["state"], mapping["reference"]) == (["q1", "q2"], [0, "q2_des"])


@pytest.mark.parametrize("name", ["acrobot_lqr", "pendubot_swingup", "flexlink", "helicopter_10"])
def test_real_logs_get_their_owners_roles(hardware_logs, name):
    mapping = proposed(hardware_logs / f"{name}.csv")
    stated = tomllib.loads((hardware_logs / f"{name.split('_')[0]}.toml").read_text())
    for key in ("state", "input", "reference", "feedforward"):
        assert mapping.get(key) == stated.get(key)
