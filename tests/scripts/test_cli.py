"""Whatever stops a command, the user gets one message that names the cause."""

import os
import subprocess
import sys

import pytest

from irlrig.cli import main


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
@pytest.mark.parametrize("words", ["--help", "scenarios --json"])
def test_a_full_disk_under_standard_output(words):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-E", "-m", "irlrig", *words.split()],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
        )
    message = "irlrig: standard output: No space left on device\n"
    assert (done.returncode, done.stderr) == (2, message)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[plant]\n\u00a0\u00a0dt = 1", "line 2, column 1); it has a no-break space"),
        ("seed\u00a0= 1", "no-break space"),
        ("seed = 1\u200b", "zero width space"),
        ("seed = \u22121", "minus sign"),
        ("a = [1,\n  \u20132]", "en dash"),
        ("name = \u201cx\u201d", "left double quotation mark"),
        ("```toml\nseed = 1\n```", "code fence"),
        ("seed = 1\n```", "code fence"),
        ("1 seed = 1", "the line reads '1 seed = 1'"),
        ("a." * 400_000 + "a = 1", "nests deeper"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_a_pasted_scenario(tmp_path, capsys, text, cause):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    assert main(["sweep", str(tmp_path / "a.toml")]) == 2
    assert cause in capsys.readouterr().err
