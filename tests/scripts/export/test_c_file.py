import ctypes
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import irlrig
from bridge.records.recording_reader import Recording, Tick
from bridge.records.stored_law import StoredLaw
from experts import expert_logs
from irlrig.cli import main
from irlrig.export.c_file import c_source
from recorded_runs import FORMAT_1, pair, record
from rt_core.errors import InputError
from rt_core.law import Law
from rt_core.signals import RigInfo
from servos import commands, servo_of

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = (
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wshadow",
    "-Wdouble-promotion",
    "-Werror",
)
SINGLE = np.finfo(np.float32).eps


class Compiled:
    """An exported file, built with every warning an error, and checked as C++ too."""

    def __init__(self, source, real=np.float32):
        library = source.with_suffix(".so")
        subprocess.run(
            ["cc", "-std=c99", *STRICT, "-shared", "-fPIC", "-o", library, source], check=True
        )
        if shutil.which("c++"):
            subprocess.run(
                ["c++", "-x", "c++", "-std=c++11", *STRICT, "-fsyntax-only", source], check=True
            )
        self._library, self._real = ctypes.CDLL(str(library)), real
        self._state = ctypes.create_string_buffer(4096)
        self._m = int(re.search(r"_INPUTS (\d+)", source.read_text())[1])

    def start(self, y, u=None):
        held = None if u is None else np.array(u, self._real).ctypes
        self._library.irl_law_start(self._state, np.array(y, self._real).ctypes, held)

    def step(self, y):
        u = np.ones(self._m, self._real)
        self.sound = self._library.irl_law_step(
            self._state, np.array(y, self._real).ctypes, u.ctypes
        )
        return u


def random_law(seed, n=3, m=2, q=4):
    """Two integrators beside a stable filter that its own command drives, as an observer's does."""
    normal = np.random.default_rng(seed).normal
    integrators = np.array([1.0, 1.0, 0.0, 0.0])
    F, H = np.diag([1.0, 1.0, 0.9, 0.5]), 0.02 * normal(size=(q, m)) * (1 - integrators)[:, None]
    K, offset, C, G, drift, start = (
        normal(size=s) for s in ((m, n), m, (m, q), (q, n), q, (q, n + 1))
    )
    law = Law(K, offset, C, F, 0.05 * G, H, 0.01 * drift, start, integrators)
    return StoredLaw(law, RigInfo(n, m, 0, 0.01), np.outer([1.5, 2.5], [-1, 1]), np.full(m, np.inf))


def compiled(folder, stored, double=False):
    (folder / "law.c").write_text(c_source(stored, ["A test."], "irl_law", double))
    return Compiled(folder / "law.c", np.float64 if double else np.float32)


@pytest.mark.parametrize(("seed", "double"), [(0, False), (1, False), (2, True)])
def test_any_law_gives_the_servos_commands_in_and_out_of_its_limits(tmp_path, seed, double):
    stored = random_law(seed)
    servo = servo_of(stored.rig, stored.law, safety={"input_limit": [1.5, 2.5]})
    device = compiled(tmp_path, stored, double)
    y = 2 * np.sin(np.outer(np.arange(600), [0.02, 0.033, 0.051]))
    device.start(y[0])
    wanted = commands(servo, y)
    assert 0.1 < np.mean(np.abs(wanted) == [1.5, 2.5]) < 0.9
    error = np.abs(np.array([device.step(row) for row in y]) - wanted).max()
    assert error < (1e-12 if double else 200 * SINGLE)


def test_a_measurement_that_is_not_finite_stops_the_drive_and_spoils_nothing(tmp_path):
    device = compiled(tmp_path, random_law(0))
    device.start([0, 0, 0])
    wanted = [device.step([0.1, 0.2, 0.3]) for _ in range(2)]
    device.start([0, 0, 0])
    device.step([0.1, 0.2, 0.3])
    for bad in (np.nan, np.inf, -3e38):
        assert not device.step([0.1, bad, 0.3]).any() and not device.sound
    assert (device.step([0.1, 0.2, 0.3]) == wanted[1]).all() and device.sound


def test_names_cannot_leave_their_comment(tmp_path):
    names = ("*/ int broken = ; /*/", "θ ??/\n#error 角\\", "a\u202e\x00$name??)")
    stored = random_law(0)
    rig = replace(stored.rig, state_names=names, state_units=("*", "/", "\\"))
    compiled(tmp_path, replace(stored, rig=rig))
    plain, named = (c_source(replace(stored, rig=r), [], "a", False) for r in (stored.rig, rig))
    assert named.isascii() and "theta" in named and "\\" not in named and "??" not in named
    assert named.partition("*/")[2] == plain.partition("*/")[2]


def test_a_number_that_a_float_cannot_hold_is_refused():
    stored = random_law(0)
    with pytest.raises(InputError, match="too large"):
        c_source(replace(stored, law=replace(stored.law, K=1e40 * stored.law.K)), [], "a", False)


def replayed(folder):
    """The exported law's inputs and the recorded ones, over the trial that ends a simulated run."""
    assert main(["export", str(folder), "--format", "c"]) == 0
    device = Compiled(folder / "law.c")
    samples = [item.sample for _, item in Recording(folder) if isinstance(item, Tick)]
    first = max(at for at, sample in enumerate(samples) if sample.restart)
    halves = [sample.learner for sample in samples[first:]]
    device.start(halves[0].x, halves[0].u)
    recorded = np.array([half.u for half in halves[1:]])
    assert len(recorded) > 100
    return np.array([device.step(half.x) for half in halves[:-1]]), recorded


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("paper", {"plant.offset": [0.5, -1.0], "learner.reference": [0.5, -1.0]}),
        ("rotary", {"learner.tolerance": 0.05}),
        ("servo", {"learner.tolerance": 0.05, "plant.x0": [3.0, 0.0], "safety.input_limit": 6.0}),
        ("outputs", {"learner.tolerance": 0.05, "learner.order": 4}),
    ],
)
def test_each_kind_of_law_gives_the_inputs_of_its_recorded_run(tmp_path, name, changes):
    assert record(tmp_path, *pair(name, **changes))["deployed"]
    exported, recorded = replayed(tmp_path)
    assert np.abs(exported - recorded).max() < 200 * SINGLE * np.abs(recorded).max()
    assert main(["export", str(tmp_path), "--updates"]) == 0
    last = np.genfromtxt(tmp_path / "updates.csv", delimiter=",", names=True, ndmin=1)[-1]
    K = json.loads((tmp_path / "result.json").read_text())["K"][0]
    assert [last[f"K_1_{at + 1}"] for at in range(len(K))] == K


def test_the_slew_limit_follows_the_servo_from_the_input_that_was_held(tmp_path):
    stored, held, wanted = replace(random_law(0), slew_limit=np.array([3.0, np.inf])), 1.0, []
    safety = {"input_limit": [1.5, 2.5], "slew_limit": [3.0, 1e9]}
    servo, device = servo_of(stored.rig, stored.law, safety=safety), compiled(tmp_path, stored)
    y = np.sin(np.outer(np.arange(300), [0.02, 0.033, 0.051]))
    device.start(y[0], [held, 0.0])
    servo.state["held"][0, 0] = held
    for u in commands(servo, y):
        held = np.clip(u[0], held - 0.03, held + 0.03)
        wanted.append([held, u[1]])
    np.testing.assert_allclose([device.step(row) for row in y], wanted, atol=200 * SINGLE)


def test_a_fits_law_derives_its_rates_and_gives_the_logs_inputs(tmp_path, capsys):
    memory = {"pos": 0.3, "rate": 0.0}

    def expert(t, x, e):
        memory.update(rate=(memory["rate"] + 200 * (x[0] - memory["pos"])) / 1.4, pos=x[0])
        return np.clip(e - expert_logs.K[0] @ [x[0], memory["rate"]], -1.2, 2.0)

    log = expert_logs.record(6000, law=expert)
    keys = {"state": ["pos", "rate:pos"], "rate_filter": 200, "input_limit": [[-1.2, 2.0]]}
    assert irlrig.fit(log, **expert_logs.KEYS | keys, out=tmp_path).status == "converged"
    assert main(["export", str(tmp_path)]) == 0
    assert "has never run" in capsys.readouterr().err
    device = Compiled(tmp_path / "law.c")
    device.start([0.3])
    exported = np.array([device.step([y])[0] for y in log["pos"]])
    free = (log["u"] > -1.2) & (log["u"] < 2.0)
    assert exported.min() == np.float32(-1.2)
    np.testing.assert_allclose(
        exported[free], np.clip(log["u"] - log["e"], -1.2, 2)[free], atol=0.02
    )


def test_a_format_1_run_exports_its_gain(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    exported, recorded = replayed(tmp_path)
    assert np.abs(exported - recorded).max() < 4 * SINGLE * np.abs(recorded).max()


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"expert": {"K": [1.0, 0.9]}}, "not_optimal"),
        ({"plant.expert_until": 99.0, "duration": 2.0}, "not deployed"),
    ],
)
def test_a_law_that_was_not_vouched_for_needs_force_and_says_so(tmp_path, capsys, changes, fault):
    record(tmp_path, *pair(**changes))
    assert main(["export", str(tmp_path), "--format", "c"]) == 2
    assert fault in capsys.readouterr().err and not (tmp_path / "law.c").exists()
    assert main(["export", str(tmp_path), "--out", str(tmp_path / "law.c"), "--force"]) == 0
    assert "WARNING" in capsys.readouterr().err and "WARNING" in (tmp_path / "law.c").read_text()


@pytest.mark.parametrize(
    "damage", [{"K": [[1.0, "x"]]}, {"F": [[1.0]]}, {"offset": [None]}, {"period_s": 0}]
)
def test_a_damaged_law_is_refused(tmp_path, capsys, damage):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    law = {
        key: array.tolist() for key, array in vars(Law.static(np.ones((1, 2)), np.ones(1))).items()
    }
    law |= {
        "period_s": 0.01,
        "input_limit": [None],
        "slew_limit": [None],
        "measured": [],
        "inputs": [],
    }
    StoredLaw.read(law)
    result = json.loads((tmp_path / "result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(result | {"law": law | damage}))
    assert main(["export", str(tmp_path), "--format", "c"]) == 2
    assert "law is damaged" in capsys.readouterr().err
