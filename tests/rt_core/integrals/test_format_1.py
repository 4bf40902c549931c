import numpy as np

from recorded_runs import FORMAT_1, drive, format_1_pair
from rt_core.integrals.columns import unpack


def test_converted_sums_are_those_of_the_same_samples_today():
    rig, today = format_1_pair()
    drive(rig, today, ticks=range(40))
    today.learner.intake.flush()
    restored = format_1_pair()[1]
    with np.load(FORMAT_1 / "checkpoint.npz") as saved:
        restored.restore(dict(saved))
    new, old = (controller.learner.data.expert for controller in (today, restored))
    columns = new.columns
    kept = [*range(columns.shifted.min()), *columns.shifted[1], columns.one, *new.probe_columns[0]]
    grams = [unpack(each.windows[0].grams.sum(axis=0))[np.ix_(kept, kept)] for each in (new, old)]
    assert np.diag(grams[0]).all()
    np.testing.assert_allclose(*grams, rtol=1e-9)
    for name in ("law_grams", "tallies"):
        sums = [getattr(each.windows[0], name).sum(axis=0) for each in (new, old)]
        np.testing.assert_allclose(*sums, rtol=1e-9, atol=1e-12)
