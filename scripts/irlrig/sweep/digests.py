"""Digests of what a sweep's results depend on, beside its plan: its files, and irlrig's code."""

import hashlib
from functools import cache
from importlib import resources
from pathlib import Path

from irlrig import __version__
from irlrig.sweep.plan import Plan

_FILE_KEYS = ("plant.fmu", "model", "model.file")


@cache
def build() -> str:
    """The version and a digest of the source, since a checkout changes under one version."""
    packages = ("rt_core", "plant_sim", "bridge", "irlrig")
    files = (sorted(Path(str(resources.files(name))).rglob("*.py")) for name in packages)
    return f"{__version__}+{_joint([path for paths in files for path in paths])[:12]}"


def file_digests(plan: Plan) -> dict[str, str]:
    """Of each file that the runs open. The scenario's own workspace is in the plan already."""
    names = [plan.scenario.get("plant", {}).get("fmu")]
    names += [value for key, values in plan.axes if key in _FILE_KEYS for value in values]
    return {
        name: _joint([Path(name), *sorted(Path(name).rglob("*"))])  # An FMU may be unpacked.
        for name in names
        if isinstance(name, str)
    }


def _joint(paths: list[Path]) -> str:
    files = (path for path in paths if path.is_file() and path.suffix != ".pyc")
    digests = (_digest(path, path.stat().st_ctime_ns, path.stat().st_size) for path in files)
    return hashlib.sha256(b"".join(digests)).hexdigest()


@cache
def _digest(path: Path, changed_ns: int, size: int) -> bytes:
    """Read again only when the file's time of change or its size differs."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
