"""Set irlrig up in the checkout's own virtual environment, then run it or its tests.

python3 scripts/start.py            the demonstration: the paper's method, live, and its report
python3 scripts/start.py test ...   the tests; further words go to pytest
python3 scripts/start.py COMMAND    any other `irlrig` command
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / "bin" / "python"
OLDEST_PYTHON = (3, 11)
IN_PARALLEL = ("--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile")
NEXT_STEPS = """
The report is {report}

Next, get the paper's own Q = diag(8, 12) back, by stating its R and gamma:
  {irlrig} replay {folder} --method direct \\
    --set learner.structure=diagonal --set learner.R=2 --set learner.gamma=3
Or measure the loop's latency on this machine:
  {irlrig} latency"""


def install(extra: str) -> None:
    """Install the checkout with one extra, unless that was done for this `pyproject.toml`."""
    project, stamp = (ROOT / "pyproject.toml").read_bytes(), ENVIRONMENT / f"installed-{extra}"
    if stamp.exists() and stamp.read_bytes() == project:
        return
    print(f"Installing irlrig[{extra}] into {ENVIRONMENT} ...", file=sys.stderr)
    if not (ENVIRONMENT / "bin" / "pip").exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]"]
    subprocess.run(pip, cwd=ROOT, stdout=sys.stderr, check=True)
    stamp.write_bytes(project)


def demonstrate() -> int:
    """Run Algorithm 2 live on the paper's example, and draw the run. Returns the exit status."""
    folder = os.path.relpath(ROOT / "runs" / time.strftime("demo-%Y%m%d-%H%M%S"))
    irlrig = [str(PYTHON), "-m", "irlrig"]
    print("Algorithm 2 of Xue, Lian, Fan, Chai and Lewis, live on their example.", flush=True)
    # Ctrl-C reaches the run too, which ends itself. A busy machine may need the long duration.
    signal.signal(signal.SIGINT, lambda *_: None)
    status = subprocess.call([*irlrig, "run", "--method=paper", "--duration=60", "--out", folder])
    if status not in (0, 1):
        return status
    if failure := subprocess.call([*irlrig, "report", folder], stdout=subprocess.DEVNULL):
        return failure
    command = shlex.quote(os.path.relpath(PYTHON.with_name("irlrig")))
    report = os.path.join(folder, "report.html")
    print(NEXT_STEPS.format(report=report, irlrig=command, folder=shlex.quote(folder)))
    return status


def main() -> None:
    """Install, and become the command, so that signals and the exit status are its own."""
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"irlrig needs Python 3.11 or later; this is {sys.version.split()[0]}")
    words = sys.argv[1:]
    testing = words[:1] == ["test"]
    try:
        install("test" if testing else "plot")
    except subprocess.CalledProcessError:
        sys.exit("The set-up failed, for the reason above. On Debian, it needs python3-venv.")
    if not words:
        sys.exit(demonstrate())
    if testing:
        os.chdir(ROOT)
    command = ["pytest", *IN_PARALLEL, *words[1:]] if testing else ["irlrig", *words]
    os.execv(PYTHON, [str(PYTHON), "-m", *command])


if __name__ == "__main__":
    main()
