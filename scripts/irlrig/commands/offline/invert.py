"""`irlrig invert`: the cost behind a gain on a given model, with no log."""

import argparse
from pathlib import Path
from typing import Any

from irlrig.display.summary import print_result

_VARIABLES = {
    "A": "the state matrix",
    "B": "the input matrix",
    "K": "the gain of u = -Kx",
    "D": "the adversary's input matrix (not the feed-through)",
}
_TOP_KEYS = ("format", "model", "expert", "learner", "period", "state_names", "input_names")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "file",
        type=Path,
        help="a TOML file with [model] and expert.K, or a .mat or .npz workspace with A, B and K",
    )
    for key, meaning in _VARIABLES.items():
        parser.add_argument(f"--{key}", metavar="NAME", help=f"workspace variable for {meaning}")
    parser.add_argument("--dt", type=float, help="the matrices are discrete, at this step (s)")
    parser.add_argument("--period", type=float, help="the step (s) to sample a continuous model at")
    parser.add_argument("--cost", choices=("continuous", "discrete"), help="as lqr's, or dlqr's")
    parser.add_argument("--discount", type=float, help="a discrete cost's factor a step")
    parser.add_argument("--discount-rate", type=float, help="a continuous cost's, in 1/s")
    parser.add_argument("--structure", choices=("full", "diagonal"), help="of Q and R")
    parser.add_argument("--gamma", type=float, help="the game's attenuation level")
    parser.add_argument("--tolerance", type=float, help="relative error allowed (default 0.01)")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    """Print the result. The status is 0 if it converged."""
    from irlrig.offline.inversion import invert_tables
    from irlrig.scenario.design_model import inline_model
    from rt_core.settings import COST_KEYS, SCENARIO_FORMAT
    from rt_core.tables import Table

    document = _read(args.file) | _flags(args, "period")
    top = Table("", document, _TOP_KEYS)
    if top.integer("format", SCENARIO_FORMAT, low=1) > SCENARIO_FORMAT:
        raise top.error("format", f"is newer than {SCENARIO_FORMAT}; upgrade irlrig")
    model = _table(top, "model") | _flags(args, "A", "B", "D", "dt")
    expert = _table(top, "expert") | _flags(args, "K")
    learner = _table(top, "learner") | _flags(args, *COST_KEYS)
    if "file" in model:  # The gain is read from the same workspace.
        model["K"] = expert.get("K", "K")
    model = inline_model({"model": model}, args.file.parent)["model"]
    if "file" in _table(top, "model"):
        expert["K"] = model.pop("K")
    result = invert_tables(model, Table("expert", expert, ("K",)), learner, top)
    return print_result(result.to_dict(), args.json)


def _read(path: Path) -> dict[str, Any]:
    """The file's tables. Of a scenario, only those that say something about the cost."""
    from bridge.files.toml_file import read_toml
    from rt_core.settings import COST_KEYS

    if path.suffix.lower() in (".mat", ".npz"):
        return {"model": {"file": path.name}}
    document = read_toml(path)
    plant, learner = document.get("plant"), document.get("learner", {})
    if not (isinstance(plant, dict) and isinstance(learner, dict)):
        return document
    expert = document.get("expert")
    return {
        "format": document.get("format", 1),
        "model": document.get("model", _only(plant, "A", "B", "D")),
        "expert": _only(expert, "K") if isinstance(expert, dict) else {},
        "learner": _only(learner, *COST_KEYS),
        **_only({**plant, "period": plant.get("dt")}, "period", "state_names", "input_names"),
    }


def _table(top: Any, name: str) -> dict[str, Any]:
    if not isinstance(table := top.raw(name, {}), dict):
        raise top.error(name, f"must be a table; write it as [{name}]")
    return dict(table)


def _flags(args: argparse.Namespace, *keys: str) -> dict[str, Any]:
    return _only(vars(args), *keys)


def _only(values: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: values[key] for key in keys if values.get(key) is not None}
