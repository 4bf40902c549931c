"""Record simulated runs in this process."""

import json
from pathlib import Path

from bridge.link.states import TIMINGS
from bridge.records.recording import Recorder, pack_update
from bridge.records.run_folder import write_result
from irlrig.cli import main
from irlrig.scenario.document import load_document
from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.controller import Controller

ALL_TICKS = range(10**6)
FORMAT_1 = Path(__file__).parent / "bridge" / "format_1"


def pair(source="paper", method="direct", **changes):
    """A simulator and a new controller for it."""
    scenario = Scenario.read(load_document(source, **changes))
    return Simulator(scenario), Controller(scenario.rig, scenario.settings.document, method)


def drive(rig, controller, recorder=None, ticks=ALL_TICKS, timing=None):
    """Run the loop over `ticks`, or until either side finishes."""
    for tick in ticks:
        if controller.finished or (sample := rig.read(tick)) is None:
            break
        if sample.learner is not None:
            rig.write(controller.command(tick, sample.learner.x, sample.restart))
        rig.notify(controller.probing, controller.handed_over)
        learn(controller, sample, recorder, timing and timing(tick))


def learn(controller, sample, recorder, timing=None):
    """`controller.learn`, recorded as a live loop would."""
    if not recorder:
        controller.learn(sample)
        return
    layout = controller.servo.layout
    row, columns = layout.row(sample), TIMINGS | {"compute_us": layout.compute_us}
    for key, value in (timing or {}).items():
        row[columns[key]] = value
    update = controller.learn_ahead(row)
    recorder.samples(bytearray(row), "", controller.phase, controller.learner.progress())
    if update is not None:
        recorder.updates(pack_update(update))
    while controller.learner.reports:
        recorder.event("finding", tick=sample.tick)
        controller.servo.adopt(controller.learner.reports.popleft())


def record(folder, rig, controller, **options):
    """Drive a run into `folder`, and return its result as plain data."""
    folder.mkdir(parents=True, exist_ok=True)
    recorder = Recorder(folder, controller, lossless=True)
    drive(rig, controller, recorder, **options)
    return finish(folder, rig, controller, recorder)


def finish(folder, rig, controller, recorder):
    result = controller.result()
    result.extras.update(rig.report())
    recorder.close(result.to_dict())
    assert recorder.problem is None
    write_result(folder, result.to_dict())
    return result.to_dict()


def replay_json(capsys, *words):
    """The exit status and the output of `irlrig replay --json`."""
    capsys.readouterr()
    status = main(["replay", *map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)


def format_1_pair():
    """The paper's game at 100 Hz, which keeps the files small."""
    return pair(**{"plant.dt": 0.01, "learner.interval": 0.04, "learner.tolerance": 0.02})
