"""Arguments as people write them in Python: NumPy's numbers and arrays, and pandas' labels."""

import re
from collections.abc import KeysView, Mapping
from typing import Any

from rt_core.errors import InputError

MAX_DEPTH = 16
# What the rows and the columns of each argument stand for: states, inputs, or something else.
_AXES = (
    dict.fromkeys(("A", "Q", "Q0"), "xx")
    | dict.fromkeys(("K", "expert_gain"), "ux")
    | dict.fromkeys(("C", "x", "reference"), "-x")
    | dict.fromkeys(("R", "u", "e"), "uu")
    | {"B": "xu", "N": "xu", "D": "x-"}
)
_UNNAMED = re.compile(r"[xu]\[?\d+\]?")  # The default names of a rig and of python-control.


def native(value: Any, depth: int = 0) -> Any:
    """A copy of `value` in the types that a TOML file gives.

    A labelled Series or frame becomes a table by label, so that none is ever read by position.
    """
    if depth > MAX_DEPTH:
        raise InputError(f"a value nests deeper than the limit of {MAX_DEPTH}")
    if hasattr(value, "iloc"):
        value = value.to_dict() if any(map(_labels, value.axes)) else value.to_numpy()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: native(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range | KeysView):
        return [native(item, depth + 1) for item in value]
    return str(value) if hasattr(value, "__fspath__") else value


class Order:
    """The order of the states and inputs: as they are named, or as they are first labelled."""

    def __init__(self, states: Any = None, inputs: Any = None) -> None:
        self._names = {"x": _labels(states), "u": _labels(inputs)}

    def __call__(self, **values: Any) -> dict[str, Any]:
        """`values` in native types, with each frame's rows and columns put in this order."""
        return {key: native(self._arranged(key, value)) for key, value in values.items()}

    def _arranged(self, key: str, value: Any) -> Any:
        if not (hasattr(value, "iloc") and key in _AXES):
            return value
        kinds = _AXES[key] if value.ndim == 2 else max(_AXES[key])
        for axis, kind in reversed(list(enumerate(kinds))):
            labels, names = _labels(value.axes[axis]), self._names.get(kind)
            if names is None or len(labels) < 2:
                continue
            if sorted(labels) == sorted(set(names)):
                value = value.reindex(names, axis=axis)
            elif all(map(_UNNAMED.fullmatch, names)):
                self._names[kind] = labels
            # Rows may have names of their own, such as those of the states' rates.
            elif axis == value.ndim - 1 or set(labels) & set(names):
                raise InputError(
                    f"{key} is labelled {labels}, but the {'states' if kind == 'x' else 'inputs'} "
                    f"are {names}; use those names, or give it in their order with .to_numpy()"
                )
        return value.to_numpy()


def _labels(axis: Any) -> list[str]:
    """The names along an axis; none if it is only numbered."""
    names = native(axis)
    return names if type(names) is list and all(isinstance(n, str) for n in names) else []
