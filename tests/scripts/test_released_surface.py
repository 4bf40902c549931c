"""What has been released keeps working: arguments and flags may be added, but none may go."""

import inspect
import re
from itertools import takewhile
from operator import attrgetter

import pytest

import irlrig
from irlrig.cli import main

# As released. A name after * is passed by keyword only.
SIGNATURES = {
    "Controller": "rig, scenario, method='direct'",
    "Controller.abort": "self, reason",
    "Controller.checkpoint": "self",
    "Controller.command": "self, tick, x, restart=False",
    "Controller.conclude": "self",
    "Controller.learn": "self, sample",
    "Controller.preload": "self, samples, probed=True",
    "Controller.progress": "self",
    "Controller.reconnect": "self",
    "Controller.restore": "self, arrays",
    "Controller.result": "self",
    "Controller.step": "self, sample",
    "Half": "x, u, d=None, e=None, saturated=False, reference=None",
    "Result": (
        "status, method, reason, K=None, L=None, P=None, Q=None, R=None, gamma=None, "
        "expert_gain=None, expert_offset=None, updates=0, data_seconds=0.0, tolerance=None, "
        "error_estimate=None, distance=None, excitation=None, family_dimension=None, "
        "unique=None, deployed=False, handover_seconds=None, A=None, B=None, D=None, "
        "warnings=<factory>, samples=<factory>, extras=<factory>, Q_bounds=None, R_bounds=None, "
        "delay_s=None, Q_output=None, C=None, attenuation=None, least_gamma=None, law=None, "
        "cost_dt=None, model_given=False, model_dt=None, state_names=None, input_names=None"
    ),
    "Result.from_dict": "data",
    "Result.to_dict": "self",
    "Rig.describe": "self",
    "Rig.go_safe": "self",
    "Rig.read": "self, tick",
    "Rig.write": "self, u",
    "RigInfo": (
        "n, m, z, period_s, name='rig', state_names=(), state_units=(), input_names=(), "
        "input_units=()"
    ),
    "Sample": "tick, expert=None, learner=None, restart=False, elapsed_s=None",
    "algorithm1": "A, B, expert_gain, Q0, R, D=None, gamma=None",
    "fit": "log, mapping=None, *, out=None, on_read=None, **keys",
    "invert": (
        "A, B=None, K=None, *, D=None, dt=None, period=None, state_names=None, input_names=None, "
        "**learner"
    ),
    "run": (
        "scenario='paper', method='direct', clock='realtime', duration=None, seed=None, out=None"
    ),
    "scenario_from": (
        "plant, *, Q=None, R=None, gamma=None, expert_gain=None, learner_gain=None, "
        "disturbances=(), dt=None, base=None"
    ),
    "simulate": "scenario='paper', *, method='direct', duration=None, seed=None, on_update=None",
    "solve_game": "A, B, Q, R, D=None, gamma=None, *, discrete=False",
}
SIGNATURES |= {
    f"Background{name}": text for name, text in SIGNATURES.items() if name.startswith("Controller")
}
FLAGS = {
    "bridge serial": (
        "--allow --baud --cpu --endpoint --fifo --insecure --key --lock-memory --once "
        "--share-cpus --watchdog"
    ),
    "conform": (
        "--amplitude --duration --json --key --plant-key --rearm --scenario --timeout --yes"
    ),
    "controller": (
        "--checkpoint --connect-timeout --cpu --duration --endpoint --expert-log --fifo --hold "
        "--insecure --json --key --lock-memory --mapping --method --out --plant-key --quiet "
        "--rearm --seed --share-cpus --telemetry --timeout --wait"
    ),
    "export": ("--double --force --format --out --prefix --updates"),
    "fit": (
        "--band --cost --decimal --disturbance --feedback-limit --feedforward "
        "--feedforward-independent --gamma --input --input-late --input-limit --join --json "
        "--mapping --max-step --model --no-feedforward-independent --no-input-late --offset "
        "--order --out --output --period --probe --rate-filter --rate-of --reference --restart "
        "--saturated --scale --state --structure --time --time-unit --tolerance --window --wrap"
    ),
    "invert": ("--A --B --D --K --cost --dt --gamma --json --period --structure --tolerance"),
    "latency": (
        "--budget --cpu --duration --endpoint --fifo --json --key --lock-memory --method "
        "--plant-key --plot --rate --rearm --search --share-cpus --transport --wait"
    ),
    "plant": (
        "--allow --clock --cpu --endpoint --fifo --insecure --key --lock-memory --once --rig "
        "--seed --share-cpus --watchdog"
    ),
    "replay": ("--json --method --scenario --set"),
    "report": ("--out"),
    "reproduce": ("--json --out"),
    "run": (
        "--clock --cpu --duration --expert-log --fifo --insecure --json --lock-memory --mapping "
        "--method --out --quiet --seed --share-cpus --telemetry --transport --watchdog"
    ),
    "scenarios": ("--json"),
    "sweep": (
        "--amplitude --duration --json --method --noise --out --rate --scheduler --seed --seeds "
        "--set --workers"
    ),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_means_the_same(name):
    signature = inspect.signature(attrgetter(name)(irlrig))
    now = {str(p.replace(annotation=p.empty)): p for p in signature.parameters.values()}
    released = SIGNATURES[name].split(", ")
    in_order = list(takewhile(lambda text: text != "*", released))
    assert list(now)[: len(in_order)] == in_order
    assert all(now[text].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD for text in in_order)
    assert set(released) - {"*"} <= set(now)
    required_now = {text for text, p in now.items() if p.default is p.empty}
    assert required_now <= set(released)


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_still_has_its_released_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    listed = re.findall(r"(?:^ |,) (--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert set(FLAGS[command].split()) <= set(listed)
