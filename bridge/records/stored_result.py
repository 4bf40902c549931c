"""Read a stored result back, checked against the rig that it is said to be of."""

import json
from pathlib import Path
from typing import Any, get_args

from bridge.files.toml_file import MAX_DEPTH, marked_encoding
from rt_core.errors import InputError
from rt_core.result import Result, Status
from rt_core.signals import RigInfo

MAX_BYTES = 4 << 20
_OPTIONAL_NUMBERS = (
    *("gamma", "tolerance", "error_estimate", "distance", "excitation", "family_dimension"),
    *("handover_seconds", "delay_s", "attenuation", "least_gamma", "model_dt", "cost_dt"),
    *("discount", "discount_rate"),
)
# One letter is one size: states, inputs, disturbances and outputs.
_AXES = dict.fromkeys("PQA", "nn") | dict.fromkeys(("K", "expert_gain"), "mn")
_AXES |= {"L": "zn", "R": "mm", "B": "nm", "D": "nz", "C": "pn", "Q_output": "pp"}
_AXES |= {"N": "nm", "R_full": "mm", "feedthrough": "pm"}


def read_json(path: Path, max_bytes: int = MAX_BYTES) -> Any:
    """A JSON file, as any editor saves it. Raises InputError naming the file."""
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)
    try:
        if len(data) > max_bytes:
            raise ValueError(f"it is larger than the limit of {max_bytes >> 20} MiB")
        return _decode(data.decode(marked_encoding(data)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def read_result(path: Path, rig: RigInfo | None = None) -> Result:
    """A result.json. Without `rig`, its sizes need only agree. Raises InputError naming it."""
    data = read_json(path)
    try:
        return _checked(data, rig)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def parse_result(text: str, rig: RigInfo) -> Result:
    """The result in the JSON `text`. Raises ValueError unless every field has its type and size."""
    return _checked(_decode(text), rig)


def _decode(text: str) -> Any:
    data = json.loads(text, parse_constant=lambda _: None)
    if _depth(data) > MAX_DEPTH:
        raise ValueError(f"it nests deeper than the limit of {MAX_DEPTH}")
    return data


def _checked(data: Any, rig: RigInfo | None) -> Result:
    result = Result.from_dict(data)
    fields = vars(result)
    sound = {
        "status": result.status in get_args(Status),
        "method": isinstance(result.method, str),
        "reason": isinstance(result.reason, str),
        "updates": isinstance(result.updates, int),
        "data_seconds": isinstance(result.data_seconds, int | float),
        "warnings": _list_of(result.warnings, str),
        "samples": isinstance(result.samples, dict),
        "law": isinstance(result.law, dict | None),
    }
    for key in _OPTIONAL_NUMBERS:
        sound[key] = isinstance(fields.get(key), int | float | None)
    for key in ("state_names", "input_names", "output_names"):
        sound[key] = _list_of(fields.get(key) or [], str)
    for key in ("Q_bounds", "R_bounds"):
        pairs = fields.get(key) or []
        sound[key] = _list_of(pairs, list) and all(
            len(pair) == 2 and _list_of(pair, int | float | None) for pair in pairs
        )
    # The learner's state, and a design's adversary, need not be what the rig measures.
    sizes = {} if rig is None else {"m": rig.m}
    for key, axes in _AXES.items():
        if (matrix := fields.get(key)) is not None and (matrix.size or "z" not in axes):
            agreed = tuple(map(sizes.setdefault, axes, matrix.shape))
            sound[key] = matrix.size and matrix.ndim == len(axes) and matrix.shape == agreed
    for key, fits in sound.items():
        if not fits:
            raise ValueError(f"its {key} has the wrong type or size")
    return result


def _list_of(value: object, kind: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0
