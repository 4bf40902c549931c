"""The first command, without its set-up."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

from irlrig.cli import main

IN_THIS_ENVIRONMENT = """
import pathlib, sys, start
start.ROOT, start.PYTHON = pathlib.Path.cwd(), pathlib.Path(sys.executable)
sys.exit(start.demonstrate())
"""


def test_the_demonstration_leaves_a_report_and_the_way_to_the_papers_weights(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start.py").write_bytes(
        (Path(__file__).parents[2] / "scripts/start.py").read_bytes()
    )
    command = [sys.executable, "-c", IN_THIS_ENVIRONMENT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True)
    (report,) = Path("runs").glob("*/report.html")
    result = json.loads(report.with_name("result.json").read_text())
    assert result["method"] == "paper" and result["updates"] >= 100 and result["deployed"]
    assert f"The report is {report}\n" in done.stdout

    (replay,) = (
        line for line in done.stdout.replace("\\\n", "").splitlines() if " replay " in line
    )
    assert main([*shlex.split(replay)[1:], "--json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["Q"], np.diag([8, 12]), 1e-3)
