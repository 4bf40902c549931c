"""A user's own bridge.py has the name of one of irlrig's packages."""

import subprocess
import sys


def test_the_command_runs_beside_it_and_the_api_names_it(tmp_path):
    (tmp_path / "bridge.py").write_text("VOLTS = 12\n")

    def python(*words):
        return subprocess.run(
            [sys.executable, *words], cwd=tmp_path, capture_output=True, text=True
        )

    assert "cartpole" in python("-m", "irlrig", "scenarios").stdout
    assert python("-c", "import bridge; from irlrig import InputError").returncode == 0
    assert "bridge.py hides irlrig's own" in python("-c", "from irlrig import simulate").stderr
