"""Where a learned law holds the learner, and when it may not."""

import numpy as np
import pytest

from scenarios import Loop

SPRUNG = {
    "duration": 12.0,
    "plant": {"dt": 0.01, "A": [[0, 1], [-4, -1]], "B": [0, 4], "noise": 1e-4},
    "expert": {"Q": [10, 1], "R": 1},
    "learner": {"K": [0.2, 0.1]},
    "probe": {"amplitude": 0.5, "band": [0.5, 25]},
}
ENCODER = {"learner__state": ["x1", "rate:x1"], "learner__rate_filter": 80.0}
ENCODER |= {"expert__rate_of": {"x2": "x1"}, "expert__rate_filter": 80.0}
OUTPUT = {"learner__output": ["x1"], "learner__K": [0.2], "expert__observer": {"speed": 20.0}}
OUTPUT |= {"plant__measured": ["x1"], "expert__Q": [10, 0], "plant__noise": 1e-6}


@pytest.mark.parametrize("sensing", [{}, ENCODER, OUTPUT], ids=["state", "encoder", "output"])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_a_stated_reference_gets_the_input_that_holds_the_plant_there(angle, sensing):
    reference = [angle] if sensing is OUTPUT else [angle, 0.0]
    loop = Loop(SPRUNG, plant__input_offset=1.5, learner__reference=reference, **sensing)
    loop.until(lambda: loop.controller.handed_over)
    inputs = [loop.step() for _ in range(300)]
    assert loop.rig.read(loop.tick).learner.x[0] == pytest.approx(angle, abs=0.01)
    assert np.mean(inputs[-50:]) == pytest.approx(1.5 + angle, abs=0.01)


@pytest.mark.parametrize(("limit", "deployed"), [(1.9, False), (2.6, True)])
def test_a_law_that_would_rest_outside_the_envelope_is_refused(limit, deployed):
    def shift(sample):  # The expert works at an angle of 2, and the learner near 0.
        sample.expert.x[0] += 2.0
        sample.expert.u[0] += 2.0

    result = Loop(SPRUNG, safety__envelope=[limit, 50.0]).learn(shift)
    assert (result.status, result.deployed) == ("converged", deployed)
    assert deployed or "hold x1 at 2, outside safety.envelope" in result.warnings[-1]


@pytest.mark.parametrize(
    ("learner", "probed", "words"),
    [
        ({"B": [0, -4]}, True, "u1 acts on it in the opposite direction"),
        ({"B": [0, 9]}, True, "or more; check the wiring"),
        ({"A": [[0, 1], [-20, -1]]}, True, "or more; check the wiring"),
        ({"B": [0, -4]}, False, "differ"),
    ],
)
def test_plants_that_differ_are_named_and_no_more_data_is_asked_for(learner, probed, words):
    keys = {"plant__learner": learner, "expert__probed": probed, "plant__x0": [1.0, 0.0]}
    result = Loop(SPRUNG, duration=6.0, **keys).learn()
    assert (result.status, result.deployed) == ("undetermined", False)
    assert words in result.reason
    assert not any(word in result.reason for word in ("more data", "longer", "probe"))
