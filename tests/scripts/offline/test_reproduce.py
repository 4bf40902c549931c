import json

import pytest
from matplotlib.image import imread

from processes import irlrig


def test_json_and_figures_go_to_a_new_folder_beside_earlier_ones(tmp_path):
    (tmp_path / "convergence.png").write_text("mine")
    (tmp_path / "paper").write_text("not the built-in scenario")
    command = irlrig("reproduce", "--json", "--out", tmp_path, cwd=tmp_path)
    assert command.status == 0
    data, folder = command.json, tmp_path / "run-002"
    assert (tmp_path / "convergence.png").read_text() == "mine"
    assert sorted(data.pop("files")) == sorted(map(str, folder.iterdir()))
    assert json.loads((folder / "study.json").read_text()) == data
    assert data["format"] == 1
    bilevel = data["methods"]["bilevel"]
    assert bilevel["measured"]["K"][0] == pytest.approx(bilevel["paper"]["K"][0], abs=2e-3)
    for name in ("convergence", "imitation"):
        assert imread(folder / f"{name}.png").std() > 0.05


def test_without_matplotlib_the_tables_print_with_the_install_line(tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise ImportError")
    command = irlrig("reproduce", "--out", tmp_path / "out", env={"PYTHONPATH": str(tmp_path)})
    assert command.status == 0
    rows = [line.split() for line in command.stdout.splitlines()]
    assert ["Algorithm", "2", "51", "595", "4.08", "4.08"] in rows
    assert ["newton", "-", "2", "-", "4.08"] in rows
    assert sum("1.4461" in row and row[0] == "tracking," for row in rows) == 2
    assert 'pip install ".[plot]"' in command.stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["study.json"]


def test_a_file_as_the_folder_is_refused_before_the_study_runs(tmp_path):
    (tmp_path / "taken").touch()
    command = irlrig("reproduce", "--out", tmp_path / "taken")
    assert (command.status, command.stdout) == (2, "")
    assert "takes a folder" in command.stderr
