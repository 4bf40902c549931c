"""The DIR argument of the commands that read a stored run or fit."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bridge.records.run_folder import FIT_NAME, RECORDING_NAME, numbered_runs
from irlrig.display.summary import printable
from rt_core.errors import InputError

if TYPE_CHECKING:
    from bridge.records.recording_reader import Recording


def add_run_argument(parser: argparse.ArgumentParser) -> None:
    """Add `run`, a path."""
    parser.add_argument(
        "run", type=Path, metavar="DIR", help="a folder that --out made, or its run.mcap"
    )


def is_fit(place: Path) -> bool:
    """Whether `place` is a folder of `irlrig fit`. If so, any later one is pointed out."""
    fit = (place / FIT_NAME).is_file() and not (place / RECORDING_NAME).exists()
    if fit:
        _point_out_later(place)
    return fit


def open_run(place: Path) -> "Recording":
    """Open `place`, and point out any later run, which the user may have meant."""
    from bridge.records.recording_reader import Recording

    if is_fit(place):
        raise InputError(f"{place} holds a fit, and no recording; run irlrig fit again instead")
    recording = Recording(place)
    _point_out_later(place)
    return recording


def _point_out_later(place: Path) -> None:
    if place.is_dir() and (later := list(numbered_runs(place).values())):
        notice = f"Reading the first run in {place}; the latest is {later[-1]}."
        print(printable(notice), file=sys.stderr)
