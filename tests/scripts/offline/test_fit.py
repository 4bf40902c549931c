"""`irlrig fit` and `irlrig.fit`, judged against SciPy's Riccati solver and published gains."""

import json
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import irlrig
import processes
from bridge.files.toml_file import read_toml
from bridge.logs.samples import expert_log
from bridge.logs.source import CHUNK_ROWS
from experts.expert_logs import FLAGS, KEYS, K, Q, as_csv, optimal_gain, record, relative, tones
from irlrig.cli import main

HERE = Path(__file__).parents[1]
MAPPINGS = HERE.parents[1] / "docs" / "mappings"


def assert_learned(result, tolerance=1e-3):
    assert result.status == "converged", result.reason
    assert relative(result.expert_gain) < 1e-6
    assert relative(optimal_gain(result.Q, result.R)) < tolerance


def test_the_flags_alone_learn_the_cost(tmp_path):
    (tmp_path / "log.csv").write_text(as_csv(record()))
    run = processes.irlrig("fit", tmp_path / "log.csv", *FLAGS, "--json")
    assert run.status == 0
    assert_learned(irlrig.Result.from_dict(run.json))
    assert run.json["log"]["rows"] == 3000
    assert "reading: 3,000 rows" in run.stderr
    assert "\x1b" not in run.stderr


def test_flags_win_over_the_mapping_and_gaps_are_shown(tmp_path):
    log = record()
    log["u"][1000] = np.nan
    (tmp_path / "log.csv").write_text(as_csv(log))
    (tmp_path / "m.toml").write_text('time = "t"\nstate = ["pos", "vel"]\ninput = "e"\n')
    flags = ("--input", "u", "--probe", "e", "--window", ",4", "--input-limit=-9:9")
    run = processes.irlrig("fit", tmp_path / "log.csv", "--mapping", tmp_path / "m.toml", *flags)
    assert run.status == 0
    assert "Used 2,000 of 2,001 rows" in run.stdout
    assert "Gaps: rows with an empty cell (1)" in run.stdout


def test_a_wrong_column_is_one_message_and_status_2(tmp_path):
    (tmp_path / "log.csv").write_text(as_csv(record(10)).replace("vel", "v\x1b[2J"))
    run = processes.irlrig("fit", tmp_path / "log.csv", *FLAGS, "--json")
    assert run.status == 2
    assert "no column 'vel'" in run.json["error"]
    assert "\x1b" not in run.stderr


def test_every_format_gives_the_same_result(tmp_path):
    log = record()
    (tmp_path / "log.csv").write_text(as_csv(log))
    np.savez(tmp_path / "log.npz", **log)
    savemat(tmp_path / "log.mat", log)
    wanted = irlrig.fit(log, KEYS).to_dict()
    for name in ("log.csv", "log.npz", "log.mat"):
        assert irlrig.fit(tmp_path / name, **KEYS).to_dict() == wanted


def test_a_log_alone_is_listed_with_a_mapping_that_fits_it(tmp_path, capsys):
    log = record()
    log = {"time (ms)": 1e3 * log.pop("t")} | log
    (tmp_path / "log.csv").write_text("Run 4\n" + as_csv(log))
    assert main(["fit", str(tmp_path / "log.csv")]) == 0
    (tmp_path / "map.toml").write_text(text := capsys.readouterr().out)
    (line,) = (line.split() for line in text.splitlines() if line.startswith("#   vel"))
    assert line[2:4] == ["3,000", "500"]
    assert [*map(float, line[4:6])] == pytest.approx([min(log["vel"]), max(log["vel"])], 1e-4)
    assert_learned(irlrig.fit(tmp_path / "log.csv", tmp_path / "map.toml"))


def test_the_guess_leaves_out_counters_flags_timings_and_the_learner(tmp_path, capsys):
    log, k = record(100), np.arange(100.0)
    columns = {"t": log["t"], "tick": k, "restart": 1.0 * (k == 0), "pos": log["pos"]}
    columns |= {"drive": log["u"], "probe_drive": log["e"], "learner_pos": log["vel"]}
    (tmp_path / "log.csv").write_text(as_csv(columns | {"compute_us": 9 + log["e"]}))
    assert main(["fit", str(tmp_path / "log.csv")]) == 0
    guess = tomllib.loads(capsys.readouterr().out)
    roles = [guess[key] for key in ("state", "input", "probe", "restart")]
    assert roles == [["pos"], "drive", "probe_drive", "restart"]


def test_every_hardware_log_is_listed(hardware_logs, capsys):
    for path in hardware_logs.iterdir():
        if path.suffix in (".csv", ".mat", ".ulg"):
            pytest.importorskip({".ulg": "pyulog", ".mat": "matio"}.get(path.suffix, "numpy"))
            assert main(["fit", str(path), "--json"]) == 0
            assert any(s["rate_hz"] for s in json.loads(capsys.readouterr().out)["signals"])


def test_runs_keep_their_own_offsets_and_out_keeps_a_mapping_that_repeats_the_fit(tmp_path):
    first, second = record(), record(2000)
    second |= {"pos": second["pos"] + 3, "u": second["u"] - 1}
    result = irlrig.fit([first, second], KEYS, window=(0, np.inf), out=tmp_path)
    assert_learned(result)
    assert json.loads((tmp_path / "result.json").read_text()) == result.to_dict()
    assert (irlrig.fit([first, second], tmp_path / "mapping.toml").Q == result.Q).all()


def test_a_format_1_mapping_recovers_the_diagonal_cost():
    log = record(law=lambda t, x, e: np.clip(e - K[0] @ x, -2, 3))
    log |= {"t": 1e3 * log["t"] + 7e4, "pos": (np.degrees(log["pos"]) + 360) % 360 - 180}
    result = irlrig.fit(log, HERE / "format_1" / "mapping.toml")
    assert_learned(result)
    assert relative(result.Q, 2 * Q) < 1e-3


def test_a_measured_disturbance_needs_gamma():
    with pytest.raises(irlrig.InputError, match="go together"):
        irlrig.fit(record(10) | {"d": np.ones(10)}, KEYS, disturbance="d")


def test_uneven_stamps():
    steps_s = np.random.default_rng(0).choice([0.0013, 0.0015, 0.002, 0.0045], 4000)
    assert_learned(irlrig.fit(record(4000, steps_s), KEYS))


def test_empty_cells_and_lost_rows():
    rng = np.random.default_rng(0)
    kept = rng.random(6000) > 0.02
    log = {name: values[kept] for name, values in record(6000).items()}
    for values in log.values():
        values[rng.random(len(values)) < 0.005] = np.nan
    assert_learned(irlrig.fit(log, KEYS))


def test_a_moving_reference_stands_in_for_a_probe():
    log = record(law=lambda t, x, e: -K[0] @ (x - [0.2 * tones(t), 0]))
    log["r"] = 0.2 * tones(log["t"])
    assert_learned(irlrig.fit(log, KEYS | {"probe": [0]}, reference=["r", 0]))


def test_an_input_logged_late():
    log = record()
    log |= {name: np.append(np.nan, log[name][:-1]) for name in ("u", "e")}
    assert_learned(irlrig.fit(log, KEYS, input_late=True))


def test_a_feedforward_is_taken_out_of_the_law():
    def friction(velocity):
        return 0.4 * np.tanh(20 * velocity)

    log = record(law=lambda t, x, e: friction(x[1]) - K[0] @ x)
    log["f"] = friction(log["vel"])
    result = irlrig.fit(log, KEYS | {"probe": [0]}, feedforward="f")
    assert relative(result.expert_gain) < 1e-6


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_memory_does_not_grow_with_the_log(tmp_path, suffix):
    peaks = []
    for rows in (6 * CHUNK_ROWS, 12 * CHUNK_ROWS):
        path = tmp_path / f"{rows}.{suffix}"
        log = dict.fromkeys(("t", "pos", "vel", "u", "e"), np.arange(float(rows)))
        path.write_text(as_csv(log)) if suffix == "csv" else np.savez(path, **log)
        tracemalloc.start()
        with expert_log(path, KEYS) as expert:
            assert sum(len(time_s) for _, time_s in expert.blocks()) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 3 * CHUNK_ROWS * 5 * 8 / 2


@pytest.mark.parametrize(
    ("log", "mapping", "gain"),
    [
        ("qube_pd_prbs_1.csv", "qube.toml", [-6, -30, -1.8, -2.5]),
        ("acrobot_lqr.csv", "acrobot.toml", [-261.285, -113.353, -53.738, -25.732]),
    ],
)
def test_real_rigs_give_their_gains_and_no_cost_without_a_model(hardware_logs, log, mapping, gain):
    result = irlrig.fit(hardware_logs / log, read_toml(MAPPINGS / mapping) | {"model": None})
    np.testing.assert_allclose(result.expert_gain, [gain], rtol=1e-3)
    assert result.status in ("undetermined", "not_optimal")


def test_the_acrobots_mapping_gives_its_owners_weights(hardware_logs):
    result = irlrig.fit(hardware_logs / "acrobot_lqr.csv", MAPPINGS / "acrobot.toml")
    assert result.status == "converged"
    weights = 0.27 * np.diag(result.Q) / result.R[0, 0]
    np.testing.assert_allclose(weights, [0.68, 0.99, 0.42, 0.72], rtol=1e-3)
