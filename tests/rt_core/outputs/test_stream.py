"""What is kept of the samples: it is exact, small, and independent of how they came."""

import numpy as np
import pytest

from rt_core.outputs.data import Data
from rt_core.outputs.realisation import Realisation
from rt_core.outputs.record import Record
from rt_core.outputs.stream import Stream
from rt_core.signals import Block, RigInfo


def random_run(seed, n=3, m=2, p=2, rows=1500):
    """A discrete plant under white input, from a random start, with offsets and one restart."""
    random = np.random.default_rng(seed)
    F = random.standard_normal((n, n))
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    G, C, u = (random.standard_normal(shape) for shape in ((n, m), (p, n), (rows, m)))
    x, y, follows = np.zeros(n), np.zeros((rows, p)), np.arange(rows) % 900 > 0
    for k in range(rows):
        x = F @ x + G @ u[k] if follows[k] else 10 * random.standard_normal(n)
        y[k] = C @ x + 5.0
    samples = Block(
        y, u - 3.0, np.zeros((rows, 0)), u, np.zeros(rows, bool), follows, np.ones(rows)
    )
    return Realisation(F - np.eye(n), G, C), samples


def new_stream():
    return Stream(Record(2, 2, 0, 1e-4, None))


@pytest.mark.parametrize("seed", range(4))
def test_the_true_plant_leaves_no_residual_and_another_does(seed):
    (A, B, C), samples = random_run(seed)
    stream = new_stream()
    stream.add_block(samples, True)
    data = Data.of(stream.ended(), RigInfo(2, 2, 0, 0.01), 1e-8)
    plant = Realisation(A, B * data.input_rms, C / data.output_rms[:, None])
    assert np.abs(data.reconstruct(plant, data.folds).error).max() < 1e-9
    assert np.abs(data.reconstruct(plant._replace(B=1.01 * plant.B), data.folds).error).max() > 1e-4


def test_blocks_single_samples_and_looks_on_the_way_give_the_same_record():
    _, samples = random_run(0)
    at_once, one_by_one = new_stream(), new_stream()
    at_once.add_block(samples, True)
    for row in range(len(samples.x)):
        one_by_one.add_block(samples.part(slice(row, row + 1)), True)
        if row % 700 == 0:
            one_by_one.ended()
    for name, array in at_once.ended().arrays().items():
        assert np.array_equal(array, one_by_one.ended().arrays()[name])


def test_the_slopes_are_those_of_the_innovation():
    (A, B, C), samples = random_run(1)
    stream = new_stream()
    stream.add_block(samples, True)
    data = Data.of(stream.ended(), RigInfo(2, 2, 0, 0.01), 1e-8)
    plant = Realisation(A, B * data.input_rms, C / data.output_rms[:, None])
    state = data.reconstruct(plant, data.probed)
    slopes = state.slopes(np.zeros((state.leftover.shape[1], 2)))
    step = 1e-7 * np.random.default_rng(0).standard_normal(slopes.shape[2])
    change = data.reconstruct(plant.moved(step), data.probed).error - state.error
    assert np.linalg.norm(change + slopes @ step) < 1e-3 * np.linalg.norm(change)
