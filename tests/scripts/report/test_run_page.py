import shutil
import sys

import numpy as np
import pytest

from bridge.records.recording import Recorder
from irlrig.cli import main
from irlrig.display.summary import describe
from irlrig.report.run.history import MAX_BINS, MAX_POINTS, Envelope, Thinned
from recorded_runs import FORMAT_1, drive, finish, learn, pair, record
from report_page import Page

HOSTILE = "<script>$\\x{</svg>"
TWELVE_STATES = {
    "duration": 1.0,
    "plant": {
        "dt": 0.005,
        "A": (np.eye(12, k=1) - np.diag(np.arange(1.0, 13))).tolist(),
        "B": np.random.default_rng(0).normal(size=(12, 4)).tolist(),
    },
    "expert": {"Q": [1.0] * 12, "R": [1.0] * 4},
    "learner": {"K": np.zeros((4, 12)).tolist()},
    "probe": {"amplitude": 1.0, "band": [1.0, 100.0]},
}


def test_a_converged_run_has_every_section_offline_with_names_as_text(tmp_path, capsys):
    labels = {
        "state_names": [HOSTILE, "角度"],
        "state_units": ["rad", "<b>"],
        "name": "<img src=x>",
    }
    rig, controller = pair(**{f"plant.{key}": value for key, value in labels.items()})
    timing = {"round_trip_us": 123.0, "missed": 7}
    result = record(tmp_path, rig, controller, timing=lambda tick: timing)
    page = Page(tmp_path)
    assert page.text.index("explains the expert to within 0.24%") < page.text.index("Learning")
    assert page.tags.count("svg") == 6
    assert not {"script", "img", "b", "link"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    wanted = [HOSTILE, "[rad]", "角度", f"{result['Q'][0][1]:.5g}", "Learner minus expert", "123"]
    assert set(wanted) <= set(page.texts)
    assert "Deadlines missed: 7." in page.text and "These are estimates" in page.text
    assert main(["report", str(tmp_path)]) == 2
    assert "already exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "ticks", "sentence"),
    [
        ({"method": "paper", "learner.Q0": [10, 10], "duration": 1.0}, 3000, "iteration diverged"),
        ({"expert": {"K": [1.0, 0.9]}}, 3000, "No cost of this form"),
        ({"duration": 0.02}, 100, "not settled by 0.02 s"),
        ({"plant.expert_until": 5.0}, 50, "before a verdict"),
        ({}, 0, "holds no samples"),
        ({"source": TWELVE_STATES}, 1000, "12 states, 4 inputs"),
    ],
)
def test_other_runs(tmp_path, changes, ticks, sentence):
    record(tmp_path, *pair(**changes), ticks=range(ticks))
    assert sentence in Page(tmp_path).text


def test_a_recording_without_its_end_gives_no_verdict(tmp_path):
    rig, controller = pair()
    recorder = Recorder(tmp_path, controller)
    drive(rig, controller, recorder, range(500))
    recorder._stop_writer()
    text = Page(tmp_path).text
    assert "ends at 0.499 s, without a verdict" in text and "does not vouch" in text


def test_without_matplotlib_it_gives_the_install_line(tmp_path, capsys, monkeypatch):
    record(tmp_path, *pair(), ticks=[])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["report", str(tmp_path)]) == 2
    assert 'pip install ".[plot]"' in capsys.readouterr().err


def test_a_long_run_is_reduced_without_losing_a_peak_or_its_end():
    envelope, thinned = Envelope(2), Thinned()
    for tick in range(30_001):
        envelope.add(np.array([tick, {12_345: 9.0, 29_999: -4.0}.get(tick, 0.0)]))
        thinned.add(tick, tick)
    points, pairs = envelope.points(), thinned.pairs()
    assert len(points) <= 2 * MAX_BINS and (np.diff(points[:, 0]) >= 0).all()
    assert (points.min(axis=0).tolist(), points.max(axis=0).tolist()) == ([0, -4], [30_000, 9])
    assert abs(points[points[:, 1].argmax(), 0] - 12_345) < 60
    assert len(pairs) <= MAX_POINTS + 1 and (pairs[0][1], pairs[-1][1]) == (0, 30_000)
    assert len(set(np.diff([tick for tick, _ in pairs[:-1]]))) == 1


def test_a_format_1_run_has_its_report(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    page = Page(tmp_path)
    assert "explains the expert to within 2%" in page.text and "The expert's does." in page.text


def test_curves_run_against_the_update_and_time_but_one_update_gets_none(tmp_path):
    record(tmp_path / "paper", *pair(method="paper"), ticks=range(400))
    texts = Page(tmp_path / "paper").texts
    assert texts.count("update") == 5 and "L, the worst disturbance" in texts
    record(tmp_path / "direct", *pair(), ticks=range(400))
    page = Page(tmp_path / "direct")
    assert "There was one update" in page.text and "Error estimate, relative" not in page.texts


def test_a_rejected_reading_and_a_gain_taken_back_are_shown(tmp_path):
    rig, controller = pair(**{"safety.input_limit": 50.0})
    recorder = Recorder(tmp_path, controller, lossless=True)
    drive(rig, controller, recorder, range(900))
    wild = rig.read(900)
    wild.learner.x = wild.learner.x + np.array([1e4, 0])
    learn(controller, wild, recorder)
    recorder.event("taken_back", reason="a test", tick=900)
    result = finish(tmp_path, rig, controller, recorder)
    texts = Page(tmp_path).texts
    assert {"rejected reading", "1 reading rejected", "gain taken back"} <= set(texts)
    assert "taken back at 0.9 s" in texts
    assert "The watch on the learner was on.\nIt rejected 1 reading of x1." in describe(result)
