"""The folder that `--out` names: one run in each, and no earlier run overwritten."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bridge.files.whole_file import whole_file
from rt_core.errors import InputError

RESULT_NAME = "result.json"
RECORDING_NAME = "run.mcap"
FIT_NAME = "fit.json"
MAPPING_NAME = "mapping.toml"
_NUMBERED = re.compile(r"run-([0-9]{3,9})")


def claim(out: Path) -> Path:
    """`out` itself if it is new or empty, else a fresh folder inside it: run-002, run-003, ..."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not os.access(out, os.W_OK | os.X_OK):
            raise InputError(f"cannot write in {out}; choose another --out folder")
        if not any(out.iterdir()):
            return out
        number = max(numbered_runs(out), default=1)
        while True:
            number += 1
            folder = out / f"run-{number:03d}"
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            return folder
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{out} is a file or lies under one; --out takes a folder") from None
    except OSError as error:
        raise InputError(f"cannot make a run folder at {out}: {error.strerror}") from None


def numbered_runs(out: Path) -> dict[int, Path]:
    """The folders that `claim` made inside `out`, by rising number."""
    matches = ((_NUMBERED.fullmatch(path.name), path) for path in out.iterdir())
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def write_result(folder: Path, result: Mapping[str, Any]) -> None:
    """Write the claimed folder's result.json, whole or not at all. Raises OSError."""
    with whole_file(folder / RESULT_NAME, replace=True) as file:
        file.write(json.dumps(result, indent=2, allow_nan=False).encode() + b"\n")
