"""Turn a design model, however it was given, into the matrices of `[model]`."""

import difflib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bridge.logs.opening import open_workspace
from rt_core.errors import InputError
from rt_core.python_values import native

LISTED_NAMES = 12


def inline_model(document: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """A copy of a scenario or mapping whose `model`, if it has one, holds only numbers.

    `model` may be a python-control or SciPy system, the path of a .mat or .npz workspace, or a
    table. In a table with `file`, a string names a variable of that workspace, and A and B default
    to the variables so named. D never does: there it is usually the feed-through. A relative path
    starts at `folder`, which is that of the document's own file.
    """
    model = document.get("model")
    if model is None:
        return {key: value for key, value in document.items() if key != "model"}
    if isinstance(model, str | PathLike):
        model = {"file": model}
    if not isinstance(model, Mapping):
        model = system_table(model)
    elif "file" in model:
        model = from_workspace({"A": "A", "B": "B", **model}, folder)
    elif named := [key for key in ("A", "B", "D") if isinstance(model.get(key), str)]:
        raise InputError(f"model.{named[0]} names a variable; give its workspace as model.file")
    given = {key: value for key, value in model.items() if value is not None}
    return {**document, "model": native(given)}


def system_table(system: Any) -> dict[str, Any]:
    """A, B and any step of a python-control or SciPy state-space system."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise InputError(
            f"the model is a {type(system).__name__}, which has no A and B; give a [model] table, "
            "or a control.ss or scipy.signal.StateSpace system in the states that the gain acts on"
        )
    # python-control marks continuous time with 0 or None, and SciPy with None.
    dt = getattr(system, "dt", None)
    if dt is True:
        raise InputError("the model is discrete, with no step; give the system its dt in seconds")
    return {"A": system.A, "B": system.B} | ({"dt": dt} if dt else {})


def from_workspace(table: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """`table` less its `file`, with each string replaced by that variable of the file."""
    if not isinstance(table["file"], str | PathLike):
        raise InputError("model.file must be the path of a .mat or .npz workspace, in quotes")
    entries = {key: value for key, value in table.items() if key != "file"}
    with open_workspace((folder or Path()) / table["file"]) as workspace:
        for key, name in entries.items():
            if not isinstance(name, str):
                continue
            if name not in (known := workspace.names(name)):
                nearest = difflib.get_close_matches(name, known, LISTED_NAMES, cutoff=0)
                raise InputError(
                    f"{workspace.name} has no matrix {name!r:.70} for {key}; name one of its "
                    f"variables, such as {', '.join(repr(text[:64]) for text in nearest) or 'A'}"
                )
            entries[key] = workspace.matrix(name).astype(float)
    return entries
