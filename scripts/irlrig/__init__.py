"""irlrig's public Python API: the names in `__all__`, described in docs/api.md.

Each is imported on first use, so that `irlrig --help` loads no numerical library.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "run": "irlrig.launch.launcher",
    "simulate": "irlrig.offline.simulation",
    "fit": "irlrig.offline.fitting",
    "invert": "irlrig.offline.inversion",
    "scenario_from": "irlrig.scenario.state_space",
    "Controller": "rt_core.controller",
    "BackgroundController": "bridge.learner.background",
    "Result": "rt_core.result",
    "Rig": "rt_core.signals",
    "RigInfo": "rt_core.signals",
    "Sample": "rt_core.signals",
    "Half": "rt_core.signals",
    "solve_game": "rt_core.game",
    "algorithm1": "rt_core.game",
    "IrlrigError": "rt_core.errors",
    "InputError": "rt_core.errors",
    "LinkError": "rt_core.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'irlrig' has no attribute {name!r}")
    try:
        return getattr(import_module(_HOMES[name]), name)
    except ImportError:
        for package in ("rt_core", "bridge", "plant_sim"):
            origin = getattr(find_spec(package), "origin", None)
            if origin and not Path(origin).with_name("py.typed").exists():
                raise ImportError(f"{origin} hides irlrig's own package; rename it") from None
        raise
