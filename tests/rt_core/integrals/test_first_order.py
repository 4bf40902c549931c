import numpy as np
import pytest

from rt_core.errors import InputError
from rt_core.integrals.columns import centre, pack, unpack
from rt_core.integrals.first_order import Integrals
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo

RIG = RigInfo(3, 2, 1, 0.002, state_names=("q", "v", "w"))


def fresh(**learner):
    return Integrals(RIG, Settings.read({"learner": {"gamma": 1.0, **learner}}, RIG), True)


def rough_block(random, rows):
    x, u, d, e, reference = (random.normal(size=(rows, k)).cumsum(axis=0) for k in (3, 2, 1, 2, 3))
    x[random.random(rows) < 0.004, 0] += 100
    u[random.random(rows) < 0.004, 1] = np.nan
    saturated, follows = random.random(rows) < 0.05, random.random(rows) > 0.01
    return Block(x, u, d, e, saturated, follows, random.uniform(0.8, 1.2, rows), reference)


@pytest.mark.parametrize("learner", [{}, {"rate_of": {"v": "q"}}, {"memory": 2.0}])
def test_blocks_of_any_length_give_the_same_bits_as_single_samples(learner):
    random = np.random.default_rng(len(str(learner)))
    singly, in_blocks = fresh(**learner), fresh(**learner)
    for rows in (1, 3, 700, 2, 4500):
        b = rough_block(random, rows)
        unusable = sum(singly.add_block(b.part(slice(k, k + 1)), True) for k in range(rows))
        assert in_blocks.add_block(b, True) == unusable
    assert min(singly.counts().values()) > 0 and singly.windows[-1].rows > 0
    for name, array in singly.arrays().items():
        np.testing.assert_array_equal(in_blocks.arrays()[name], array, name)


def test_centring_by_folds_is_centring_the_rows():
    rows = np.random.default_rng(0).normal(3.0, 1.0, size=(4, 9, 5))
    mean = np.linalg.lstsq(rows[..., 2].reshape(-1, 1), rows.reshape(-1, 5))[0][0]
    left = rows - rows[..., 2:3] * mean
    centred, found = centre(unpack(pack(rows.swapaxes(1, 2) @ rows)), 2)
    np.testing.assert_allclose(found, mean)
    np.testing.assert_allclose(centred, left.swapaxes(1, 2) @ left, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "value"), [("slots", 99), ("target", 0), ("4.tallies", 1e200), ("counts", 1e300)]
)
def test_saved_counts_that_would_index_outside_the_arrays_are_refused(name, value):
    integrals = fresh()
    saved = {key: array.astype(float) for key, array in integrals.arrays().items()}
    saved[name][...] = value
    with pytest.raises(InputError, match="damaged"):
        integrals.restore(saved)
