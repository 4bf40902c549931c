from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.cost.frame import Frame
from rt_core.integrals.bands import BandIntegrals
from rt_core.methods.fixed_point import regress_terms
from scenarios import document, random_scenario, relative

TABLES = random_scenario(2, 3, 2, 1)


def recorded(rows=4000, tables=TABLES, **keys):
    scenario = Scenario.read(document(tables, **keys))
    return scenario, Simulator(scenario).log_expert(rows)


def integrate(scenario, blocks):
    integrals = BandIntegrals(scenario.rig, scenario.settings)
    for block in blocks:
        integrals.add_block(block, True)
    return integrals


def error_of_terms(scenario, blocks):
    """Against A'P + PA, B'P and D'P of the true plant."""
    (A, B, D), frame = scenario.expert_plant, Frame(np.ones(3), np.ones(2), None)
    P, *terms = regress_terms(integrate(scenario, blocks).bands(), scenario.rig, frame)
    return max(map(relative, terms, (A.T @ P + P @ A, B.T @ P, D.T @ P)))


def test_the_sums_do_not_depend_on_how_rows_are_batched():
    scenario, log = recorded(plant__noise=0.01, plant__outlier_rate=2e-3, plant__outlier_size=5.0)
    log.follows[::700] = False
    cuts = np.unique([0, 1, 2, 3, *np.random.default_rng(0).integers(4000, size=300), 4000])
    whole = integrate(scenario, [log]).arrays()
    cut = integrate(scenario, [log.part(slice(*ends)) for ends in pairwise(cuts)]).arrays()
    assert whole["band_intervals"][0] > 400
    assert all(np.array_equal(whole[name], cut[name]) for name in whole)


@pytest.mark.parametrize(
    "keys",
    [{}, {"plant__offset": 30.0, "plant__input_offset": 2.0}, {"plant__saturation": 2.5}],
    ids=str,
)
def test_the_regressed_terms_are_the_plants(keys):
    scenario, log = recorded(**keys)
    assert error_of_terms(scenario, [log]) < 1e-5


def test_gaps_outliers_and_bad_numbers_leave_no_trace():
    scenario, log = recorded()
    log.x[[900, 2100], 1], log.u[1500] = 40.0, np.nan
    log.follows[3100] = False
    assert error_of_terms(scenario, [log.part(np.r_[:3000, 3100:4000])]) < 1e-5


def test_each_run_has_its_own_offsets():
    scenario, log = recorded(6000)
    runs = [log.part(slice(first, first + 2000)) for first in (0, 2000, 4000)]
    runs = [replace(run, x=run.x + k, u=run.u - k, new_run=True) for k, run in enumerate(runs)]
    assert error_of_terms(scenario, runs) < 1e-5


def test_uneven_steps_are_integrated_over_their_own_length():
    scenario, log = recorded(12_000, random_scenario(2, 3, 2))
    rows = np.cumsum(np.random.default_rng(0).integers(1, 4, size=5000))
    spans = np.diff(rows, prepend=0).astype(float)
    mean_u = np.diff(np.cumsum(log.u, axis=0)[np.append(0, rows)], axis=0) / spans[:, None]
    uneven = replace(log.part(rows), u=mean_u, span=spans)
    (A, B, _), frame = scenario.expert_plant, Frame(np.ones(3), np.ones(2), None)
    P, H, RK, _ = regress_terms(integrate(scenario, [uneven]).bands(), scenario.rig, frame)
    assert max(relative(H, A.T @ P + P @ A), relative(RK, B.T @ P)) < 2e-3
