import numpy as np
import pytest

from bridge.plant.screening import Screen
from rt_core.errors import LinkError
from rt_core.rows import Layout
from rt_core.signals import Half, RigInfo, Sample
from servos import sample_of

RIG = RigInfo(2, 1, 1, 0.01, state_names=("pos", "vel"), input_names=("volts",))


def usable(screen, sample):
    """What is left of `sample` in the screen's row."""
    learner, layout = screen.take(sample), Layout(RIG)
    row = layout.blank(1)[0]
    row[: layout.sent] = screen.row
    left = sample_of(layout, row)
    assert learner is (left.learner and sample.learner)
    return left


def half(**changes):
    signals = {"x": [1.0, 2.0], "u": [0.0], "d": [0.0], "e": [0.0]} | changes
    return Half(**{key: value and np.array(value) for key, value in signals.items()})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x": [1.0, np.nan]}, "expert's vel (expert.x) reads nan"),
        ({"u": [-np.inf]}, "expert's volts (expert.u) reads -inf"),
        ({"d": [1e200]}, "(expert.d) reads 1e+200"),
        ({"e": [np.nan]}, "(expert.e)"),
        ({"x": None}, "expert.x must be a NumPy array of shape (2,)"),
        ({"u": [1j]}, "expert.u must hold real numbers"),
    ],
)
def test_an_expert_that_goes_bad_is_left_out_and_named_once(changes, words):
    said = []
    screen, learner = Screen(RIG, said.append), half()
    assert usable(screen, Sample(0, half(), learner)).expert is not None
    for tick in (1, 2):
        sample = Sample(tick, half(**changes), learner)
        left = usable(screen, sample)
        assert (
            left.expert is None and left.learner.x.tolist() == [1, 2] and sample.expert is not None
        )
    (warning,) = screen.warnings()
    assert words in warning and "2 ticks" in warning and len(said) == 1


def test_the_learner_is_left_out_only_for_its_state():
    screen = Screen(RIG, print)
    assert usable(screen, Sample(0, None, half(d=[np.nan]))).learner is not None
    assert usable(screen, Sample(1, None, half(x=[np.inf, 0.0]))).learner is None
    assert screen.learner_fault == "the learner's pos (learner.x) reads inf"


@pytest.mark.parametrize("halves", [(half(x=[[1.0], [2.0]]), None), (None, half(u=[0.0, 0.0]))])
def test_a_mistake_in_the_rigs_code_is_an_error(halves):
    with pytest.raises(LinkError, match="must be a NumPy array of shape"):
        Screen(RIG, print).take(Sample(0, *halves))
