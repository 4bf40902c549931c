"""`invert`, and the ways to give it and `fit` a design model."""

import json
import re

import numpy as np
import pytest
from scipy import io, signal, sparse

import irlrig
from experts.designs import WEIGHTS, A, B, design, held, logged
from irlrig.cli import main
from irlrig.scenario.design_model import inline_model

K = design(A, B, WEIGHTS)
F, G = held(A, B, 0.05)
DISCRETE_K = design(F, G, WEIGHTS, discrete=True)


def weights(capsys, *words):
    assert main(["invert", *map(str, words), "--structure", "diagonal", "--json"]) == 0
    return np.diag(json.loads(capsys.readouterr().out)["Q"])


def test_the_command_reads_toml_and_workspaces(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(
        f"[model]\nA = {A.tolist()}\nB = {B[:, 0].tolist()}\n[expert]\nK = {K[0].tolist()}\n"
    )
    (tmp_path / "b.toml").write_text(
        '[model]\nfile = "b.mat"\nA = "d.F"\nB = "d.G"\ndt = "Ts"\n[expert]\nK = "Kd"\n'
    )
    (tmp_path / "c.toml").write_text(
        f"[plant]\ndt = 0.05\nA = {A.tolist()}\nB = {B.tolist()}\n[learner]\nK = [1, 1, 1, 1]\n"
        f'cost = "discrete"\n[expert]\nK = {DISCRETE_K.tolist()}\n'
    )
    np.savez(tmp_path / "a.npz", A=A, B=B, K=K, D=np.zeros((2, 1)))
    io.savemat(tmp_path / "a.mat", {"Ac": sparse.csc_matrix(A), "B": B, "K": K}, format="4")
    variables = {"d": {"F": F, "G": G}, "Ts": 0.05, "Kd": DISCRETE_K}
    io.savemat(tmp_path / "b.mat", variables, do_compression=True)
    for name, *flags in (["a.toml"], ["b.toml"], ["c.toml"], ["a.npz"], ["a.mat", "--A", "Ac"]):
        np.testing.assert_allclose(weights(capsys, tmp_path / name, *flags), WEIGHTS, rtol=1e-6)


def test_a_version_7_3_workspace_is_read_by_columns(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.mat", "w") as file:
        for name, value in (("A", A), ("B", B)):
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_("double")
    assert inline_model({"model": "a.mat"}, tmp_path)["model"] == {"A": A.tolist(), "B": B.tolist()}


def test_a_system_stands_for_the_model():
    outputs = np.eye(4), np.zeros((4, 1))
    for result in (
        irlrig.invert(signal.StateSpace(A, B, *outputs), K, structure="diagonal"),
        irlrig.invert(signal.StateSpace(F, G, *outputs, dt=0.05), DISCRETE_K, structure="diagonal"),
        irlrig.fit(
            **logged(A, B, DISCRETE_K, 0.01, rows=1000),
            model=signal.StateSpace(F, G, *outputs, dt=0.05),
            learner={"structure": "diagonal"},
        ),
    ):
        np.testing.assert_allclose(np.diag(result.Q), WEIGHTS, rtol=1e-5)


def test_a_python_control_system_brings_its_names():
    control = pytest.importorskip("control")
    system = control.ss(A, B, np.eye(4), 0, states=["x", "v", "a", "w"])
    assert irlrig.invert(system, K).state_names == ["x", "v", "a", "w"]
    with pytest.raises(irlrig.InputError, match="TransferFunction, which has no A and B"):
        irlrig.invert(control.tf(1, [1, 1]), K)


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        ((A, B, -K), {}, "does not stabilise the design model"),
        ((F, G, DISCRETE_K), {}, "that a discrete model has its dt"),
        ((A, B, K[:, :3]), {}, "K is 1x3; make it 1x4"),
        ((A, B[:3], K), {}, "model.B is 3x1; make it 4x1"),
        ((A[:3], B, K), {}, "model.A is 3x4; make it 3x3"),
        ((A, B), {}, "K is missing"),
        ((A, B, K * np.nan), {}, "K holds nan"),
        ((A, B, K + 0j), {}, "write real numbers"),
        ((A, B, K), {"cost": "discrete"}, "a discrete cost needs its step"),
        ((A, B, K), {"gamma": 2.0}, "model.D"),
        ((A, B, K), {"structur": "diagonal"}, "did you mean structure?"),
        ((np.eye(33), np.ones(33), np.ones(33)), {}, "irlrig takes 32 and 8"),
    ],
)
def test_bad_arguments_get_one_clear_message(arguments, keys, message):
    with pytest.raises(irlrig.InputError, match=re.escape(message)):
        irlrig.invert(*arguments, **keys)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.write_text("A = [1 2; 3 4]"), "is damaged, or not a workspace"),
        (lambda path: np.savez(path, A1=A, B=B), "has no matrix 'A' for A.*'A1'"),
        (lambda path: np.savez(path, A=np.array([{}]), B=B), "A is not a matrix of real numbers"),
        (lambda path: np.savez(path, A=np.eye(65), B=B), "A is past the limit of 4096 entries"),
        (
            lambda path: io.savemat(path, {"A": {"x": np.zeros(1 << 22)}}, do_compression=True),
            "A is past the limit of 16 MiB",
        ),
    ],
)
def test_a_bad_workspace_gets_one_clear_message(tmp_path, write, message):
    write(tmp_path / "model.npz")
    with pytest.raises(irlrig.InputError, match=message):
        inline_model({"model": {"file": "model.npz"}}, tmp_path)
