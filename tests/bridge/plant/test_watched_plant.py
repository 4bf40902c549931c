"""What docs/safety.md says of the watch, through any mix of trouble, on a real servo and guard."""

import math
from collections import Counter

import numpy as np
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from rt_core.signals import Half
from servos import Watched

LIMIT, SLEW = 3.0, 60.0
SECONDS = st.sampled_from([0.05, 0.3, 1.5])
FAULTS = "frozen", "frozen angle", "dead angle", "tripped", "reversed"


class Motor(RuleBasedStateMachine):
    def __init__(self, seen):
        super().__init__()
        self.seen, self.fault = seen, None

    @initialize(slews=st.booleans(), wraps=st.booleans())
    def build(self, slews, wraps):
        keys = {"safety__slew_limit": SLEW} if slews else {}
        self.rig, self.slews = Watched(learner__wrap=["x1"] * wraps, **keys), slews
        if wraps:
            self.rig.sense = lambda y: np.array([y[0] % math.tau, y[1]])

    @rule(speed=st.sampled_from([-3.0, 0.4, 2.0]), seconds=st.sampled_from([0.3, 1.5]))
    def knock(self, speed, seconds):
        self.rig.x = self.rig.x + np.array([0, speed])
        self.rig.run(seconds)

    @rule(load=st.sampled_from([-1.2, 0.0, 0.7]), seconds=SECONDS)
    def load(self, load, seconds):
        self.rig.load = load
        self.rig.run(seconds)

    @precondition(lambda self: not self.fault)
    @rule(drive=st.sampled_from([0.8, 1.0, 1.2]), friction=st.sampled_from([0.0, 0.3]))
    def wear(self, drive, friction):
        self.rig.drive, self.rig.friction = drive, friction

    @rule(ticks=st.sampled_from([1, 4, 15]), seconds=SECONDS)
    def lose_samples(self, ticks, seconds):
        self.rig.present = False
        self.rig.run(ticks * self.rig.info.period_s)
        self.rig.present = True
        self.rig.run(seconds)

    @rule(error=st.sampled_from([(200.0, 0), (0, -1e6)]), ticks=st.integers(1, 3), seconds=SECONDS)
    def read_wildly(self, error, ticks, seconds):
        sense, self.rig.sense = self.rig.sense, lambda y: y + error
        self.rig.run(ticks * self.rig.info.period_s)
        self.rig.sense = sense
        self.rig.run(seconds)

    @precondition(lambda self: not self.fault and self.rig.tick > 300)
    @rule(fault=st.sampled_from(FAULTS))
    def fail(self, fault):
        self.fault, rig = fault, self.rig
        if fault in ("tripped", "reversed"):
            rig.drive = -(fault == "reversed")
        elif fault == "dead angle":
            rig.sense = lambda y: y * [0, 1]
        else:
            rig.freeze([0, 1] if fault == "frozen" else [0])
        rig.run(2)

    @invariant()
    def only_a_fault_takes_the_gain_back(self):
        result = self.rig.servo.result()
        assert self.fault or result.deployed
        assert result.deployed or (result.watch["signal"] in result.reason)

    @invariant()
    def under_a_fault_the_input_stands_at_a_limit_for_under_a_second(self):
        second = self.rig.inputs[-100:]
        assert not (self.fault and abs(sum(second)) == 100 * LIMIT)

    @invariant()
    def the_limits_hold(self):
        inputs = np.trim_zeros(np.array(self.rig.inputs), "b")  # The safe state has no slew limit.
        assert np.abs(inputs).max() <= LIMIT
        assert not self.slews or np.abs(np.diff(inputs)).max() <= SLEW * 0.01 + 1e-9

    def teardown(self):
        if hasattr(self, "rig"):
            self.seen[self.fault, self.rig.servo.phase] += 1


def test_faults_lose_the_gain_and_nothing_else_does():
    seen = Counter()
    options = settings(
        max_examples=25,
        stateful_step_count=15,
        deadline=None,
        phases=[Phase.generate],
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(0)(lambda: Motor(seen)), settings=options)
    assert seen[None, "imitating"] and sum(phase == "unsafe" for _, phase in seen) >= 3


def test_the_safe_gain_acts_across_the_wrap():
    rig = Watched(learner__wrap=["x1"], safety__safe_gain=[1.0, 0.5])
    rig.guard.make_safe(Half(np.array([math.tau - 0.1, 0.0]), rig.u))
    np.testing.assert_allclose(rig.u, [0.1])
