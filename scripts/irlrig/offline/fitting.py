"""Learn an expert's cost from logs."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bridge.files.toml_file import read_toml, toml_text
from bridge.files.whole_file import whole_file
from bridge.logs.opening import Logs
from bridge.logs.samples import expert_log
from bridge.logs.timing.rows import OnRead
from bridge.records import run_folder
from irlrig.scenario.design_model import inline_model
from rt_core.errors import InputError
from rt_core.python_values import native
from rt_core.result import Result
from rt_core.signals import RigInfo

_REPLACES = {
    "time": ("period",),
    "period": ("time", "time_unit"),
    "state": ("output", "order"),
    "output": ("state", "rate_of"),
    "model": ("model",),
}


def fit(
    log: Logs,
    mapping: str | PathLike[str] | Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    on_read: OnRead | None = None,
    method: str = "direct",
    **keys: Any,
) -> Result:
    """Learn from a log file, a DataFrame, a mapping of names to arrays, or a list of these.

    `mapping` is a mapping file or its tables, and `keys` replace its keys, as in
    `fit("run.csv", time="t", state=["x", "v"], input="u", probe="e")`. `on_read(rows, share)` is
    called as reading goes on. `extras["log"]` of the result counts what became of the rows.
    With `out`, a folder keeps the result, the mapping and what `irlrig report` draws.
    """
    document = merged_mapping(mapping, keys)
    with expert_log(log, document, on_read) as expert:
        scenario = expert.mapping.scenario
        if "model" not in scenario and bool(expert.rig.z) != ("gamma" in scenario["learner"]):
            raise InputError("disturbance and learner.gamma go together; give both or neither")
        given = {**mapping, **keys} if isinstance(mapping, Mapping) else keys
        _check_order(given.get("model"), expert.rig)
        # Only now, so that a mistyped column is reported without waiting for the kernels.
        from irlrig.report.fit.picture import FitPicture
        from rt_core.controller import Controller

        controller = Controller(expert.rig, scenario, method)
        if out is not None:
            folder = run_folder.claim(Path(out))
            picture = FitPicture(expert.rig, scenario, probed=expert.probed)
        expert.preload(controller, None if out is None else picture.add)
    result = controller.conclude()
    result.warnings += expert.warnings()
    if result.status == "undetermined" and not (expert.mapping.excited or "model" in scenario):
        result.warnings.append(
            "no probe, reference or disturbance is named, and without one a log shows the "
            "expert's gain but seldom its cost; for the designer's weights, give the design model"
        )
    result.extras["log"] = expert.report()
    if out is not None:
        result.extras["out"] = str(folder)
        run_folder.write_result(folder, result.to_dict())
        with whole_file(folder / run_folder.MAPPING_NAME) as file:
            file.write(toml_text({"format": 1} | document).encode())
        picture.save(folder, result)
    return result


def _check_order(system: object, rig: RigInfo) -> None:
    """A and B are taken by position, so a labelled system must not have another order."""
    for key, names in ("state", rig.state_names), ("input", rig.input_names):
        labels = tuple(getattr(system, f"{key}_labels", None) or ())
        if labels != names and sorted(labels) == sorted(names):
            raise InputError(f"list {key} in the model's order, which is {', '.join(labels)}")


def merged_mapping(
    mapping: str | PathLike[str] | Mapping[str, Any] | None, keys: Mapping[str, Any]
) -> dict[str, Any]:
    """`mapping` with `keys` laid over it, and with any design model as plain matrices."""
    if isinstance(mapping, str | PathLike):
        merged, folder = read_toml(Path(mapping)), Path(mapping).parent
    else:
        merged, folder = native(mapping or {}), None
    keys = {key: native(value) for key, value in keys.items() if value is not None}
    for key in keys:
        for other in _REPLACES.get(key, ()):
            merged.pop(other, None)
    merged = inline_model(merged, folder)
    for key, value in inline_model(keys).items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            merged[key] = {**merged[key], **value}
        else:
            merged[key] = value
    return merged
