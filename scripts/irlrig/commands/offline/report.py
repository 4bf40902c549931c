"""`irlrig report`: write a run or a fit as one HTML file."""

import argparse
import sys
from pathlib import Path

from bridge.files.extras import require
from irlrig.commands.offline.recorded_run import add_run_argument, is_fit, open_run
from irlrig.display.summary import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="a new file (default: report.html in DIR)",
    )


def run(args: argparse.Namespace) -> int:
    from bridge.files.whole_file import whole_file

    recording = None if is_fit(args.run) else open_run(args.run)
    require("matplotlib", "plot")
    from irlrig.report.fit.page import render as render_fit
    from irlrig.report.run.page import render as render_run

    path = args.out or (recording.path.parent if recording else args.run) / "report.html"
    with whole_file(path) as file:
        file.write((render_run(recording) if recording else render_fit(args.run)).encode())
    for note in recording.notes() if recording else ():
        print(printable(note), file=sys.stderr)
    print(printable(f"Wrote {path}"))
    return 0
