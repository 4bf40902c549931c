import json
import math
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

from bridge.fmu import archive
from irlrig import simulate
from irlrig.scenario.document import load_document
from irlrig.scenario.fmu_plant import simulator, unpacked
from plant_sim.scenario import Scenario
from processes import Irlrig, irlrig, private_endpoint
from rt_core.errors import InputError, LinkError

A, B = np.array([[0.0, 1.0], [9.0, -0.3]]), np.array([[0.0], [2.0]])  # About the upright.


def gain(Q, R):
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))


EXPERT = gain(np.diag([30.0, 2.0]), np.eye(1))


def scenario(fmu, **changes):
    plant = {"fmu": str(fmu), "dt": 0.002, "offset": [math.pi, 0.0], "x0": [0.05, 0.0]}
    document = {
        "duration": 20.0,
        "plant": plant | {"state_names": ["angle", "rate"], "input_names": ["torque"]},
        "expert": {"K": EXPERT.tolist()},
        "learner": {"K": [[9.0, 3.0]], "reference": [math.pi, 0.0]},
        "probe": {"amplitude": 0.3, "band": [0.5, 40.0]},
    }
    return load_document(document, **changes)


def saved(folder, document):
    """As a TOML file beside a copy of its FMU, which it names by a relative path."""
    fmu = document["plant"]["fmu"]
    (folder / "modèle 100%.fmu").write_bytes(Path(fmu).read_bytes())
    lines = [
        f"{table}.{key} = {json.dumps('modèle 100%.fmu' if value == fmu else value)}"
        for table in ("plant", "expert", "learner", "probe")
        for key, value in document[table].items()
    ]
    (folder / "scenario.toml").write_text("\n".join(lines))
    (folder / "scratch").mkdir()
    return folder / "scenario.toml", {"TMPDIR": str(folder / "scratch")}


def cost_error(result):
    learned = gain(np.array(result["Q"]), np.array(result["R"]))
    return np.linalg.norm(learned - EXPERT) / np.linalg.norm(EXPERT)


def test_run_learns_an_fmi_2_pendulum_and_leaves_no_file(fmus, tmp_path):
    path, env = saved(tmp_path, scenario(fmus[2]))
    command = irlrig("run", path, "--clock", "lockstep", "--json", env=env)
    assert command.status == 0 and command.json["deployed"]
    assert cost_error(command.json) < 0.01
    assert not list((tmp_path / "scratch").glob("irlrig-fmu-*"))


def test_plant_serves_an_fmi_3_pendulum_and_leaves_no_file(fmus, tmp_path):
    (path, env), endpoint = saved(tmp_path, scenario(fmus[3])), private_endpoint()
    words = ("--endpoint", endpoint, "--clock", "lockstep", "--once")
    with Irlrig("plant", path, *words, env=env) as plant:
        controller = irlrig("controller", path, "--endpoint", endpoint, "--json")
        assert (controller.status, plant.wait()) == (0, 0)
    assert cost_error(controller.json) < 0.01
    assert not list((tmp_path / "scratch").glob("irlrig-fmu-*"))


@pytest.mark.parametrize("version", [2, 3])
def test_the_learner_is_its_own_instance_with_its_own_parameters_and_limits(fmus, version):
    changes = {
        "plant.x0": [1.0, 0.5],
        "plant.saturation": 0.7,
        "plant.learner.parameters.gravity": 4,
    }
    with simulator(Scenario.read(scenario(fmus[version], **changes))) as rig:
        rig.write(np.array([5.0]))
        sample = rig.read(200)
    for half, gravity, torque in ((sample.learner, 4, 0.7), (sample.expert, 9, -0.7)):

        def slope(_, x, gravity=gravity, torque=torque):
            return x[1], -gravity * math.sin(x[0]) - 0.3 * x[1] + 2 * torque

        wanted = solve_ivp(slope, (0, 0.4), [math.pi + 1, 0.5], rtol=1e-10, atol=1e-10).y[:, -1]
        np.testing.assert_allclose(half.x, wanted, rtol=1e-7)


def test_a_disturbance_reaches_its_variable(fmus):
    changes = {"plant.disturbance_names": ["wind"], "plant.disturbance": 0.5, "learner.gamma": 20.0}
    result = simulate(scenario(fmus[3], **changes))
    np.testing.assert_allclose(result.D.ravel(), [0, 1], atol=0.01)


@pytest.mark.parametrize("version", [2, 3])
def test_a_failed_step_says_when_and_why(fmus, version):
    with pytest.raises(LinkError, match=r"as the expert, failed to step at 0\.02 s.*the rod broke"):
        simulate(scenario(fmus[version], **{"plant.parameters": {"breaks_at": 0.0199}}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.state_names": ["theta", "rate"]}, "'theta'.*Pendulum2.fmu: angle, rate, height"),
        ({"plant.input_names": ["angle"]}, "real inputs of Pendulum2.fmu: torque, wind"),
        ({"plant.state_names": ["rate", "rate"]}, "'rate' twice"),
        ({"plant.parameters": {"arm": {"mass": 1}}}, "'arm.mass'.*gravity"),
        ({"plant.parameters": {"gravity": "9"}}, "must be one finite number"),
        ({"plant.state_names": ["height", "rate"]}, "x0 cannot be set"),
        ({"plant.fmu": "absent.fmu"}, "no such file"),
    ],
)
def test_a_mistake_in_the_scenario_is_named(fmus, changes, message):
    with pytest.raises(InputError, match=message):
        simulate(scenario(fmus[2], **changes))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda n, d: ("x" + n if "linux" in n or "darwin" in n else n, d),
            "platform.*only for win64",
        ),
        (lambda n, d: (n, d.replace(b"CoSimulation", b"ModelExchange")), "model exchange only"),
        (lambda n, d: (n, d[:200] if n.endswith(".xml") else d), "description .* cannot be read"),
        (lambda n, d: (n, b"text" if n.startswith("binaries") else d), "binary .* does not load"),
        (lambda n, d: ("inner/" + n, d), "no modelDescription.xml"),
    ],
)
def test_an_fmu_that_cannot_run_says_why(fmus, tmp_path, edit, message):
    with zipfile.ZipFile(fmus[2]) as old, zipfile.ZipFile(tmp_path / "edited.fmu", "w") as new:
        for name in old.namelist():
            new.writestr(*edit(name, old.read(name)))
    with pytest.raises(InputError, match=message):
        simulate(scenario(tmp_path / "edited.fmu"))


def test_a_cut_or_oversized_fmu_is_refused_and_so_is_one_without_fmpy(fmus, tmp_path, monkeypatch):
    def refused(fmu, message):
        with pytest.raises(InputError, match=message), unpacked(scenario(fmu)):
            pass

    (tmp_path / "cut.fmu").write_bytes(fmus[2].read_bytes()[:5000])
    refused(tmp_path / "cut.fmu", "damaged")
    monkeypatch.setattr(archive, "MAX_BYTES", 1000)
    refused(fmus[2], "the limit is")
    monkeypatch.setitem(sys.modules, "fmpy", None)
    refused(fmus[2], r"\.\[fmi\]")
