"""A servo without a learner, under a chosen or a learned law, and its rows read back."""

from functools import cache

import numpy as np
from scipy.signal import cont2discrete

from bridge.plant.guard import Guard
from plant_sim.scenario import Scenario
from rt_core.result import Result
from rt_core.rows import ANSWERED, RESTART, TICK
from rt_core.servo.servo import Servo
from rt_core.settings import Settings
from rt_core.signals import Half, Sample
from scenarios import Loop, document


def servo_of(rig, law, **scenario):
    servo = Servo(rig, Settings.read(scenario, rig), Result("undetermined", "direct", ""))
    servo.policy.switch(law, probing=False)
    return servo


def sample_of(layout, row):
    """The inverse of `layout.row`. Its signals are views of that row."""
    learner, expert = (
        Half(row[at.x], row[at.u], row[at.d], row[at.e], bool(row[at.saturated] == 1))
        if row[at.present] == 1
        else None
        for at in (layout.learner, layout.expert)
    )
    if expert is not None and row[layout.has_reference] == 1:
        expert.reference = row[layout.reference]
    elapsed_s = None if np.isnan(row[layout.elapsed_s]) else float(row[layout.elapsed_s])
    return Sample(int(row[TICK]), expert, learner, bool(row[RESTART] == 1), elapsed_s)


def commands(servo, ys, ticks=None):
    """(count, m) for the measurements `ys`."""
    layout, zero = servo.layout, np.zeros(servo.layout.rig.m)
    ticks = ticks or range(len(ys))
    rows = [layout.row(Sample(t, learner=Half(y, zero))) for t, y in zip(ticks, ys, strict=True)]
    assert not any(map(servo.step, rows))
    return np.array(rows)[:, layout.command]


MOTOR = {
    "duration": 20.0,
    "plant": {"dt": 0.01, "A": [[0, 1], [0, -1]], "B": [0, 4], "noise": 1e-4},
    "expert": {"Q": [10, 1, 20], "R": 1, "integral_of": {"sum": "x1"}},
    "learner": {"K": [1, 0.5, 0.3], "state": ["x1", "x2", "integral:x1"], "tolerance": 0.05},
    "probe": {"amplitude": 0.5, "band": [0.5, 25]},
    "safety": {"input_limit": 3.0},
}
SOURCES = {
    "motor": (MOTOR, {}),
    "pendulum": ("rotary", {"learner__tolerance": 0.05, "safety__input_limit": 10.0}),
    "observer": (
        "outputs",
        {
            "plant__dt": 0.005,
            "plant__noise": 1e-7,
            "learner__tolerance": 0.05,
            "safety__input_limit": 10.0,
        },
    ),
}


@cache
def handed_over(name):
    """The scenario's tables, and what its learner gives the servo in the end."""
    source, keys = SOURCES[name]
    loop = Loop(source, **keys)
    learner, state = loop.controller.learner, loop.controller.servo.state
    while not learner.over:
        learner.learn_rows(loop.rig.serve(state, 100))
    return loop.scenario.document, learner.reports[-1]


class Watched:
    """A linear plant, stepped by SciPy, behind the real guard and servo after their hand-over.

    Set `sense`, `drive`, `load`, `friction` and `present` to make trouble.
    """

    def __init__(self, name="motor", **keys):
        tables, report = handed_over(name)
        scenario = Scenario.read(document(tables, **keys))
        self.info, self.safety = scenario.rig, scenario.settings.safety
        self.servo = Servo(self.info, scenario.settings, report.result)
        self.servo.adopt(report if self.safety.watch else report._replace(watch=None))
        self.guard = Guard(self, self.info, self.safety)
        A, B, _ = scenario.learner_plant
        self._F, self._G, *_ = cont2discrete((A, B, A, B), self.info.period_s)
        self._measured, self._random = list(scenario.front_end.measured), np.random.default_rng(0)
        self.x, self.u, self.tick = np.zeros(len(A)), np.zeros(1), 0
        self.sense, self.drive, self.load, self.friction, self.present = np.copy, 1, 0, 0, True
        self.inputs, self.states = [], []
        self.run(0.5)

    def write(self, u):
        self.u = u.copy()

    def go_safe(self):
        self.u = np.zeros(1)

    def step(self):
        force = self.drive * self.u + self.load
        stuck = abs(force[0]) < self.friction and abs(self.x[1]) < 0.02
        self.x = self.x * [1, 0] if stuck else self._F @ self.x + self._G @ force
        self.y = self.sense(self.x[self._measured] + 1e-5 * self._random.normal(size=self.info.n))
        half, layout = Half(self.y, self.u) if self.present else None, self.servo.layout
        row = layout.row(Sample(self.tick, learner=half))
        self.guard.count(1)
        if self.servo.finished:
            self.guard.make_safe(half)
        elif self.servo.step(row) == ANSWERED:
            self.guard.apply(row[layout.command], half)
        self.tick += 1
        self.inputs.append(self.u[0])
        self.states.append(self.x)

    def run(self, seconds):
        for _ in range(self.info.ticks(seconds)):
            self.step()
        return self.servo.result()

    def freeze(self, signals):
        last = self.y.copy()
        self.sense = lambda y: np.where(np.isin(range(len(y)), signals), last, y)

    def at_limit_s(self):
        return self.info.period_s * np.sum(np.abs(self.inputs) == self.safety.input_limit[0])
