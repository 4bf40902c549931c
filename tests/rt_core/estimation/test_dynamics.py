import numpy as np
import pytest
from scipy.linalg import expm

from rt_core.errors import Unsettled
from rt_core.estimation.dynamics import estimate_model
from rt_core.integrals.first_order import Integrals
from rt_core.integrals.folds import FOLDS, Folds
from rt_core.rows import Layout
from rt_core.systems.bilinear import undo_bilinear
from scenarios import Loop, relative


def observe(ticks, alter=lambda tick, half: True, source="paper", **keys):
    """The expert's integrals and true [A B D]. `alter` may change a sample, or say it is lost."""
    loop = Loop(source, **keys)
    rig = loop.scenario.rig
    integrals, layout = Integrals(rig, loop.scenario.settings), Layout(rig)
    rows, kept = layout.blank(ticks), np.zeros(ticks, bool)
    for tick in range(ticks):
        sample = loop.rig.read(tick)
        kept[tick], rows[tick] = alter(tick, sample.expert), layout.row(sample)
    follows = np.append(False, kept[:-1])[kept]
    integrals.add_block(layout.block(rows[kept], layout.expert, follows, np.ones(kept.sum())), True)
    return integrals, np.hstack(loop.scenario.expert_plant)


def test_clean_data_gives_the_continuous_plant_even_at_a_coarse_period():
    integrals, truth = observe(600, plant__dt=0.05, learner__interval=0.1)
    assert relative(estimate_model([integrals]).theta, truth) < 1e-7


def test_no_integral_spans_a_gap():
    lost = np.random.default_rng(0).random(2000) < 0.2
    integrals, truth = observe(2000, lambda tick, half: not lost[tick])
    assert integrals.counts()["gaps"] > 200
    assert relative(estimate_model([integrals]).theta, truth) < 1e-6


def test_outliers_are_counted_and_leave_no_trace():
    def glitch(tick, half):
        half.x[0] += 5.0 * (tick % 300 == 150)
        return True

    integrals, truth = observe(3000, glitch)
    assert integrals.counts()["outliers"] == 10
    assert relative(estimate_model([integrals]).theta, truth) < 1e-6


@pytest.mark.parametrize(
    "effect", [{"plant__noise": 0.01}, {"plant__unmeasured": 0.03, "plant__unmeasured_time": 0.2}]
)
def test_the_jackknife_measures_the_true_scatter(effect):
    scores = []
    for seed in range(8):
        integrals, truth = observe(15_000, seed=seed, **effect)
        model = estimate_model([integrals])
        scatter = np.sqrt((model.uncertainty.spread**2).sum(axis=0))
        scores.append(((model.theta - truth) / scatter)[:, :3])
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_memory_does_not_grow_with_the_data():
    short, long = (observe(ticks)[0].arrays() for ticks in (100, 5000))
    assert {k: a.nbytes for k, a in short.items()} == {k: a.nbytes for k, a in long.items()}


@pytest.mark.parametrize("longest", [None, 40])
def test_folds_keep_every_sample_in_one_stretch_until_it_is_forgotten(longest):
    folds, held = Folds(4, longest), [[] for _ in range(FOLDS)]
    for sample in range(3000):
        if not folds.room:
            slot, heir = folds.open()
            if heir is not None:
                held[heir] += held[slot]
            held[slot] = []
        folds.lengths[-1] += 1
        held[folds.slots[-1]].append(sample)
    in_order = [sample for slot in folds.slots for sample in held[slot]]
    assert in_order == list(range(3000 - len(in_order), 3000))
    assert len(in_order) == 3000 if longest is None else 15 * 32 <= len(in_order) <= 16 * longest
    assert folds.lengths.max() <= 2 * folds.lengths[:-1].min()


@pytest.mark.parametrize("A", [[[-5.0, 1], [0, 0.1]], [[0.0, 2], [-2, 0]], np.eye(9, k=1)])
def test_the_bilinear_map_is_undone(A):
    F, identity = expm(np.array(A)), np.eye(len(A))
    Z = np.linalg.solve(F + identity, F - identity)
    np.testing.assert_allclose(undo_bilinear(Z)[0] @ (2 * Z), A, atol=1e-10)


def test_a_mode_that_dies_within_a_tick_is_refused():
    with pytest.raises(Unsettled, match="sample faster"):
        undo_bilinear(np.array([[-1.0]]))
