"""fit.json: the curves that the report of a fit draws, so that it works without the log."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bridge.files.whole_file import whole_file
from bridge.records.run_folder import FIT_NAME
from bridge.records.stored_result import read_json
from rt_core.arrays import Array, plain
from rt_core.errors import InputError
from rt_core.settings import Settings
from rt_core.signals import RigInfo

FIT_FORMAT = 2
MAX_BYTES = 16 << 20
MAX_DRAWN = 1e30  # Greater values would overflow an axis.
SOURCES = ("held out", "design", "fitted", "no model", "too short")
# The axes of each array. Within a group, one letter is one size; m is the number of inputs.
_AXES = {
    "overview": {"edges_s": "e", "counts": "b4", "low": "bm", "high": "bm"},
    "marks": {"run_s": "r", "held_out_s": "h2"},
    "law": {
        "time_s": "c",
        "used": "c",
        "input": "cm",
        "fitted": "cm",
        "point_used": "s",
        "feedback": "sm",
        "fitted_feedback": "sm",
        "residual_rms": "m",
        "feedback_rms": "m",
    },
    "prediction": {
        "start_s": "w",
        "steps": "k",
        "measured": "wkp",
        "predicted": "wkp",
        "change": "ap",
        "predicted_change": "ap",
    },
}


@dataclasses.dataclass(frozen=True)
class Drawing:
    """Times are the log's, with runs laid end to end."""

    rig: RigInfo
    scenario: dict[str, Any]  # The controller's tables.
    rows: int
    kept_rows: int  # The law and the prediction are of these, the first.
    source: str  # Of the model that predicts, or why there is none: one of `SOURCES`.
    overview: dict[str, Array]
    marks: dict[str, Array]
    law: dict[str, Array] | None
    prediction: dict[str, Array] | None


def predicted_states(settings: Settings) -> list[int]:
    """The states that are measured as they are: not rates, and not integrals."""
    sensing = settings.sensing
    derived = {rate.state for rate in sensing.rates} | {each.state for each in sensing.integrals}
    return [at for at in range(sensing.rig.n) if at not in derived]


def write_drawing(folder: Path, drawing: Drawing) -> None:
    """Whole or not at all."""
    text = json.dumps({"format": FIT_FORMAT, **plain(drawing)}, separators=(",", ":"))
    with whole_file(folder / FIT_NAME, replace=True) as file:
        file.write(text.encode() + b"\n")


def read_drawing(folder: Path) -> tuple[Drawing, Settings]:
    """Raises InputError naming the file."""
    path = folder / FIT_NAME
    data = read_json(path, MAX_BYTES)
    try:
        if data["format"] not in (1, FIT_FORMAT):
            raise ValueError(f"its format is {data['format']!r:.20}; upgrade irlrig")
        rig = RigInfo(**data["rig"])
        settings = Settings.read(data["scenario"], rig)
        if data["format"] == 1:  # It has no count of the rows left out.
            data["overview"]["counts"] = [[*counts, 0] for counts in data["overview"]["counts"]]
        sizes = {"2": 2, "4": 4, "m": rig.m, "p": len(predicted_states(settings))}
        groups: dict[str, Any] = {name: _arrays(name, data[name], dict(sizes)) for name in _AXES}
        if data["source"] not in SOURCES or not (groups["overview"] and groups["marks"]):
            raise ValueError("a part of it is missing")
        edges_s = groups["overview"]["edges_s"]
        if len(edges_s) != len(groups["overview"]["counts"]) + 1 or not np.isfinite(edges_s).all():
            raise ValueError("its overview.edges_s do not fit its bins")
        counts = int(data["rows"]), int(data["kept_rows"])
        return Drawing(rig, data["scenario"], *counts, data["source"], **groups), settings
    except KeyError as error:
        raise InputError(f"{path} cannot be read: it has no {error}") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def _arrays(
    group: str, values: Mapping[str, Any] | None, sizes: dict[str, int]
) -> dict[str, Array] | None:
    if values is None:
        return None
    arrays = {}
    for name, axes in _AXES[group].items():
        array = np.array(values[name], dtype=float)
        if group == "marks" and not array.size:
            array = np.zeros([sizes.get(axis, 0) for axis in axes])
        elif not array.size or array.ndim != len(axes):
            raise ValueError(f"its {group}.{name} has the wrong size")
        if array.shape != tuple(map(sizes.setdefault, axes, array.shape)):
            raise ValueError(f"its {group}.{name} has the wrong size")
        arrays[name] = np.where(np.abs(array) <= MAX_DRAWN, array, np.nan)
    return arrays
