import numpy as np
import pytest

from rt_core.errors import InputError
from rt_core.rows import Layout
from rt_core.signals import Half, RigInfo, Sample
from servos import sample_of

LAYOUT = Layout(RigInfo(n=2, m=1, z=1, period_s=0.01))


def test_the_part_that_a_plant_sends_is_as_the_protocol_states():
    sample = Sample(7, Half([1, 2], [3], [4], [5]), Half([6, 7], [8], saturated=True), True)
    head, timing = [7, 1, 1, 1, 1, 0], [np.nan] * 3
    expected = [*head, *timing, 0, 6, 7, 8, 0, 0, 1, 2, 3, 4, 5]
    np.testing.assert_array_equal(LAYOUT.row(sample)[: LAYOUT.sent], expected)


def test_a_logged_sample_comes_back_from_its_row():
    expert = Half([1, 2], [3], [4], [5], True, reference=[6, 7])
    back = sample_of(LAYOUT, LAYOUT.row(Sample(3, expert, elapsed_s=0.02)))
    assert (back.tick, back.learner, back.restart, back.elapsed_s) == (3, None, False, 0.02)
    for key in Half.__slots__:
        np.testing.assert_array_equal(getattr(back.expert, key), getattr(expert, key))


@pytest.mark.parametrize("x", [[1.0], 1.0, [1, 2, 3], "ab", None])
def test_a_misshapen_signal_is_refused_by_name(x):
    with pytest.raises(InputError, match="x must be 2 numbers"):
        LAYOUT.row(Sample(0, Half(x, [0])))
