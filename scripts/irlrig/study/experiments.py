"""Run every method on one batch of data. The true plant only makes that data and scores them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, tee
from typing import Any

import numpy as np

from irlrig.scenario.document import built_in, load_document
from irlrig.study.batch import Batch
from irlrig.study.bilevel import bilevel
from irlrig.study.counterexample import DOUBLE_INTEGRATOR, scenario_distances
from irlrig.study.off_policy import DataGame
from irlrig.study.published import DATA_S, DISCOUNT_PER_S, STOP_DISTANCE
from irlrig.study.tracking import on_state_and_reference, tracking_gain, tracking_game
from irlrig.study.trial import imitate
from plant_sim.scenario import Scenario
from rt_core.arrays import Array, plain
from rt_core.controller import Controller
from rt_core.errors import IrlrigError
from rt_core.game import Iterate, imitation_index
from rt_core.methods.algorithm2 import algorithm2
from rt_core.signals import Sample

MAX_ITERATIONS = 10_000
LABELS = {
    "algorithm2": "Algorithm 2",
    "bilevel": "bilevel",
    "tracking": "tracking, gain on [x - r; r]",
    "tracking_as_printed": "tracking, gain on [x; r]",
    "newton": "newton",
    "direct": "direct",
    "copy": "gain copying",
}


@dataclass(frozen=True)
class Outcome:
    """What one method learned, and how its learner moved in the imitation trial."""

    K: Array  # (m, n), or (m, 2n) for tracking
    counts: dict[str, int]  # `updates`, and for the bilevel method their parts
    states: Array  # (samples, n)
    expert_states: Array  # (samples, n)
    iterates: list[Iterate] = field(default_factory=list)

    @property
    def imitation_index(self) -> float:
        """The paper's Te."""
        return imitation_index(self.states, self.expert_states)


@dataclass(frozen=True)
class Study:
    """The outcomes, under the keys of LABELS."""

    scenario: Scenario
    outcomes: dict[str, Outcome]
    iterates_at_expert_gamma: list[Iterate]  # Of Algorithm 2, to test the claim that Q rises.
    counterexample_distances: Array  # Its |K - K_T| on the double integrator.

    def distances(self, method: str) -> Array:
        """|K - K_T| after each of a method's updates of its cost."""
        gains = np.array([iterate.K for iterate in self.outcomes[method].iterates])
        return np.linalg.norm(gains - self.scenario.expert.K, axis=(1, 2))

    def measured(self, method: str) -> dict[str, Any]:
        """One method's figures, as plain data."""
        outcome, K_T = self.outcomes[method], self.scenario.expert.K
        comparable = outcome.K.shape == K_T.shape
        last = outcome.iterates[-1]._asdict() if outcome.iterates else {}
        return plain(
            {
                **outcome.counts,
                "data_seconds": DATA_S,
                "imitation_index": outcome.imitation_index,
                "gain_distance": np.linalg.norm(outcome.K - K_T) if comparable else None,
                "K": outcome.K,
                **{name: last.get(name) for name in "LPQ"},
            }
        )


def run_study() -> Study:
    """The paper's three experiments, with `newton`, `direct` and gain copying beside them."""
    scenario = Scenario.read(load_document(built_in()["paper"]))
    settings = scenario.settings
    Q0, R, gamma, K_b = settings.Q0, settings.R, settings.gamma, settings.K
    assert Q0 is not None and R is not None and gamma is not None and K_b is not None
    batch = Batch.record(scenario, DATA_S)
    K_T = batch.copied_gain()
    expert, learner = batch.integrals(batch.expert), batch.integrals(batch.learner)

    def iterated(iterates: list[Iterate], counts: dict[str, int]) -> Outcome:
        K = iterates[-1].K
        return Outcome(K, counts, *imitate(scenario, K), iterates)

    single_loop = until_stop_rule(algorithm2(expert, learner, K_T, Q0, R, gamma), K_T)
    K, updates = tracking_gain(tracking_game(batch, R, gamma, DISCOUNT_PER_S), Q0, K_b)
    outcomes = {
        "algorithm2": iterated(single_loop, {"updates": len(single_loop)}),
        "bilevel": iterated(*_bilevel(DataGame(learner, R, gamma), K_T, Q0, K_b)),
        "tracking": Outcome(K, {"updates": updates}, *imitate(scenario, on_state_and_reference(K))),
        "tracking_as_printed": Outcome(K, {"updates": updates}, *imitate(scenario, K)),
        "newton": iterated(*_concluded(scenario, batch, "newton")),
        "direct": iterated(*_concluded(scenario, batch, "direct")),
        "copy": Outcome(K_T, {"updates": 1}, *imitate(scenario, K_T)),
    }
    at_expert_gamma = algorithm2(expert, learner, K_T, Q0, R, scenario.expert.gamma)
    counterexample = scenario_distances(Scenario.read(DOUBLE_INTEGRATOR), MAX_ITERATIONS)
    return Study(scenario, outcomes, until_stop_rule(at_expert_gamma, K_T), counterexample)


def until_stop_rule(iterates: Iterable[Iterate], expert_gain: Array) -> list[Iterate]:
    """The iterates up to the first whose gain is within the paper's distance of the expert's."""
    taken = []
    for iterate in islice(iterates, MAX_ITERATIONS):
        taken.append(iterate)
        if np.linalg.norm(iterate.K - expert_gain) <= STOP_DISTANCE:
            return taken
    raise IrlrigError(f"the paper's stop rule was not met in {len(taken)} iterations")


def _bilevel(
    game: DataGame, K_T: Array, Q0: Array, K_b: Array
) -> tuple[list[Iterate], dict[str, int]]:
    inner = {}
    for warm in (True, False):
        steps, again = tee(bilevel(game, K_T, Q0, K_b, warm=warm))
        iterates = until_stop_rule((iterate for iterate, _ in steps), K_T)
        inner[warm] = sum(updates for _, updates in islice(again, len(iterates)))
    return iterates, {
        "updates": len(iterates) + inner[False],
        "outer_updates": len(iterates),
        "inner_updates": inner[False],
        "warm_inner_updates": inner[True],
    }


def _concluded(
    scenario: Scenario, batch: Batch, method: str
) -> tuple[list[Iterate], dict[str, int]]:
    controller = Controller(scenario.rig, scenario.settings.document, method)
    controller.preload(Sample(tick, half) for tick, half in enumerate(batch.expert))
    result = controller.conclude()
    P, K, L, Q = result.P, result.K, result.L, result.Q
    if result.status != "converged" or P is None or K is None or L is None or Q is None:
        raise IrlrigError(f"the {method} method ended {result.status}: {result.reason}")
    return [Iterate(P, K, L, Q)], {"updates": result.updates}
