"""`irlrig reproduce`: run the paper's three experiments, and compare with what it prints."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bridge.files.extras import require
from irlrig.display.summary import printable
from rt_core.errors import InputError

if TYPE_CHECKING:
    from irlrig.study.experiments import Study

DATA_NAME = "study.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"write the figures and {DATA_NAME} here, or in a new subfolder if it is not empty",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from bridge.records.run_folder import claim

    folder = None if args.out is None else claim(args.out)
    print("Running the study; a first run also compiles its kernels.", file=sys.stderr)
    from irlrig.study.experiments import run_study
    from irlrig.study.tables import describe, study_data

    study = run_study()
    data = study_data(study)
    if not args.json:
        print(describe(data), end="\n\n", flush=True)
    if folder is None:
        files: list[Path] = []
        print("For the figures, add --out DIR.", file=sys.stderr)
    else:
        files = _save(folder, study, data)
        print(printable(f"Wrote {', '.join(map(str, files))}"), file=sys.stderr)
    if args.json:
        print(json.dumps({**data, "files": list(map(str, files))}, allow_nan=False))
    return 0


def _save(folder: Path, study: "Study", data: dict[str, Any]) -> list[Path]:
    from bridge.files.whole_file import whole_file

    path = folder / DATA_NAME
    with whole_file(path) as file:
        file.write(json.dumps(data, indent=2, allow_nan=False).encode() + b"\n")
    try:
        require("matplotlib", "plot")
    except InputError as error:
        print(f"No figures: {error}", file=sys.stderr)
        return [path]
    from irlrig.study.figures import write_figures

    return [path, *write_figures(folder, study)]
