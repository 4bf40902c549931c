"""What each release stored opens whole. Recordings are in bridge/records/test_recording.py."""

import csv
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pytest

from bridge.records.checkpoint import restore_checkpoint
from bridge.records.stored_result import read_result
from irlrig.cli import main
from irlrig.report.fit.stored import read_drawing
from recorded_runs import drive, pair
from rt_core.arrays import plain

HERE = Path(__file__).parent
RUNS = HERE.parent / "bridge"
PAPER_GAIN, SERVO_GAIN = [[1.9869, 3.5779]], [[4.47334, 0.44942, 6.32456]]


def holds(now, stored):
    """Whether every field of `stored` is in `now`, at any depth, with its value."""
    if isinstance(stored, dict):
        return all(key in now and holds(now[key], value) for key, value in stored.items())
    return now == stored


def restored(folder, name, scenario, method):
    packed = RUNS / "format_2" / "checkpoints" / f"{name}.npz.xz"
    (folder / "state.npz").write_bytes(lzma.decompress(packed.read_bytes()))
    rig, controller = pair(RUNS / "format_2" / f"{scenario}.toml", method)
    restore_checkpoint(folder / "state.npz", controller)
    return rig, controller


@pytest.mark.parametrize(
    "folder",
    [
        RUNS / "format_1",
        *(RUNS / "format_2" / name for name in ("direct", "paper", "servo")),
        HERE / "format_2" / "fit",
    ],
    ids=lambda folder: folder.name,
)
def test_a_result_keeps_every_field(folder):
    stored = json.loads((folder / "result.json").read_text())
    now = read_result(folder / "result.json").to_dict()
    assert [key for key in stored.keys() - {"format"} if not holds(now, {key: stored[key]})] == []


@pytest.mark.parametrize(
    ("name", "scenario", "method", "used", "seconds", "gain"),
    [
        ("part", "paper", "direct", 162, 0.8, PAPER_GAIN),
        ("paper", "paper", "paper", 302, 1.5, PAPER_GAIN),
        ("servo", "servo", "direct", 330, 1.92, SERVO_GAIN),
    ],
)
def test_a_checkpoint_resumes(tmp_path, name, scenario, method, used, seconds, gain):
    rig, controller = restored(tmp_path, name, scenario, method)
    start = controller.result()
    assert (start.samples["used"], start.data_seconds) == (used, pytest.approx(seconds))
    drive(rig, controller)
    assert controller.result().status == "converged"
    np.testing.assert_allclose(controller.result().K, gain, rtol=0.02)


@pytest.mark.parametrize(
    ("name", "method", "gain", "B"),
    [("paper", "paper", PAPER_GAIN, [0, 3]), ("servo", "direct", SERVO_GAIN, [0, 21.8539, 0])],
)
def test_a_checkpoint_alone_gives_its_runs_verdict(tmp_path, name, method, gain, B):
    result = restored(tmp_path, name, name, method)[1].conclude()
    assert result.status == "converged"
    np.testing.assert_allclose(result.expert_gain, gain, rtol=1e-4)
    np.testing.assert_allclose(result.B[:, 0], B, atol=1e-3)


def test_a_fit_keeps_every_curve_and_has_its_report(tmp_path):
    folder = HERE / "format_2" / "fit"
    stored = json.loads((folder / "fit.json").read_text())
    del stored["format"]
    for counts in stored["overview"]["counts"]:
        counts.append(0)  # No row was left out.
    assert holds(plain(read_drawing(folder)[0]), stored)
    pytest.importorskip("matplotlib")
    assert main(["report", str(folder), "--out", str(tmp_path / "page.html")]) == 0
    assert "converged" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("release", ["format_1", "format_2"])
def test_a_journal_gives_every_run_and_edited_files_stay(release, tmp_path):
    journal = shutil.copy(HERE / release / "sweep.jsonl", tmp_path / "journal.jsonl")
    for name in ("table.csv", "plot.png"):
        (tmp_path / name).write_text("mine")
    flags = "--seeds", "2", "--noise", "0,0.5", "--out", str(tmp_path)
    assert main(["sweep", str(HERE / "format_1" / "sweep.toml"), *flags]) == 0
    with (tmp_path / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    for stored in map(json.loads, journal.read_text().splitlines()[1:]):
        assert holds(rows[stored.pop("run")], {key: str(value) for key, value in stored.items()})
    assert (len(rows), (tmp_path / "table.csv").read_text()) == (4, "mine")
    assert journal.read_bytes() == (HERE / release / "sweep.jsonl").read_bytes()
