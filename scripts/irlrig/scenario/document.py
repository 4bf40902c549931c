"""Find a scenario by path or built-in name, and read it into a mapping."""

from collections.abc import Mapping
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

from bridge.files.toml_file import read_toml
from rt_core.errors import InputError
from rt_core.python_values import native

Source = str | PathLike[str] | Mapping[str, Any]


def built_in() -> dict[str, Path]:
    """The built-in scenarios' files, by name."""
    folder = Path(str(resources.files("plant_sim") / "scenarios"))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_document(source: Source, **overrides: Any) -> dict[str, Any]:
    """The unchecked tables of a file, a built-in name or a mapping.

    Each override that is not None replaces a key; dotted names such as `plant.noise` reach into
    tables. Files that a scenario names are found from its folder.
    """
    folder = None
    if isinstance(source, Mapping):
        document = native(source)
    else:
        path = _locate(str(source))
        document, folder = read_toml(path), path.absolute().parent
    for name, value in overrides.items():
        if value is not None:
            *tables, key = name.split(".")
            place = document
            for table in tables:
                place = place.setdefault(table, {})
                if not isinstance(place, dict):
                    raise InputError(f"{table} is not a table, so {name} cannot be set")
            place[key] = native(value)
    plant = document.get("plant")
    if folder and isinstance(plant, dict) and isinstance(plant.get("fmu"), str):
        plant["fmu"] = str(folder / plant["fmu"])
    if "model" in document:
        from irlrig.scenario.design_model import inline_model  # It brings the workspace readers.

        document = inline_model(document, folder)
    return document


def _locate(name: str) -> Path:
    path, known = Path(name), built_in()
    if name in known and not path.is_file():
        return known[name]
    if not path.exists():
        raise InputError(f"{name} is neither a file nor a built-in scenario ({', '.join(known)})")
    return path
