"""Put a scenario's `plant.fmu` behind the simulator."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bridge.files.extras import require
from bridge.fmu.archive import unpack
from irlrig.display.notices import say
from plant_sim.scenario import Scenario
from rt_core.errors import InputError
from rt_core.tables import MAX_VALUE

if TYPE_CHECKING:
    from bridge.fmu.instance import Wiring
    from bridge.fmu.model import FmuModel
    from plant_sim.simulator import Simulator


@contextlib.contextmanager
def unpacked(document: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """`document`, with its FMU checked and unpacked, for a process that may be killed."""
    plant = document.get("plant")
    if not (isinstance(plant, Mapping) and "fmu" in plant):
        yield document
        return
    with _opened(Scenario.read(document)) as (model, _):
        yield {**document, "plant": {**plant, "fmu": str(model.folder)}}


@contextlib.contextmanager
def simulator(scenario: Scenario) -> Iterator["Simulator"]:
    """The scenario's simulator. With an FMU, the expert and the learner are an instance each."""
    from plant_sim.simulator import Simulator

    if "fmu" not in scenario.document["plant"]:
        yield Simulator(scenario)
        return
    with _opened(scenario) as (model, wirings), contextlib.ExitStack() as cleanup:
        from bridge.fmu.instance import FmuInstance

        pair = (
            FmuInstance(model, wirings[role], scenario.rig.period_s, role, say) for role in wirings
        )
        expert, learner = (cleanup.enter_context(contextlib.closing(each)) for each in pair)
        yield Simulator(scenario, (expert, learner))


def make_simulator(scenario: Scenario) -> "Simulator":
    """As `simulator`, for a plant process, which ends a rig by its `close`."""
    cleanup = contextlib.ExitStack()
    rig = cleanup.enter_context(simulator(scenario))
    rig.close = cleanup.close  # type: ignore[attr-defined]
    return rig


@contextlib.contextmanager
def _opened(scenario: Scenario) -> Iterator[tuple["FmuModel", dict[str, "Wiring"]]]:
    require("fmpy", "fmi")
    from bridge.fmu.model import FmuModel

    path = Path(scenario.document["plant"]["fmu"])
    with contextlib.nullcontext(path) if path.is_dir() else unpack(path) as folder:
        model = FmuModel(folder)
        model.check_step(scenario.rig.period_s)
        if folder != path:
            model.make_twin()
        plant = scenario.document["plant"]
        shared = {"plant.parameters": plant.get("parameters", {})}
        own = {"plant.learner.parameters": plant.get("learner", {}).get("parameters", {})}
        tables = {"expert": shared, "learner": shared | own}
        yield model, {role: _wiring(model, scenario, tables[role]) for role in tables}


def _wiring(model: "FmuModel", scenario: Scenario, tables: Mapping[str, Any]) -> "Wiring":
    from bridge.fmu.instance import Wiring

    plant, effects = scenario.document["plant"], scenario.effects
    numbers = {key: _numbers(key, table) for key, table in tables.items()}
    model.resize({name: value for given in numbers.values() for name, value in given.items()})
    states = model.find("plant.state_names", plant["state_names"], "real variables")
    inputs = []
    for key in ("input_names", "disturbance_names"):
        inputs += model.find(f"plant.{key}", plant.get(key, ()), "real inputs")
    names = [element.name for element in states + inputs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"[plant] names {twice[0]!r} twice; each signal is one variable")
    parameters: list[Any] = []
    for key, given in numbers.items():
        elements = model.find(key, list(given), "parameters and start values")
        parameters += zip(elements, given.values(), strict=True)
    input_offset = np.append(effects.input_offset, np.zeros(scenario.rig.z))
    return Wiring(states, inputs, effects.offset, input_offset, parameters, "x0" in plant)


def _numbers(key: str, table: Any, prefix: str = "") -> dict[str, float]:
    """TOML reads `arm.length = 1` as a table in a table, but to an FMU it is one name."""
    if not isinstance(table, Mapping):
        raise InputError(f"{key} must be a table, such as {{ mass = 2.0 }}")
    numbers: dict[str, float] = {}
    for name, value in table.items():
        if isinstance(value, Mapping):
            numbers |= _numbers(key, value, f"{prefix}{name}.")
        elif isinstance(value, list):  # An array, by its rows.
            inner = f"{name[:-1]}," if name.endswith("]") else f"{name}["
            numbers |= _numbers(key, {f"{inner}{k}]": v for k, v in enumerate(value, 1)}, prefix)
        elif isinstance(value, int | float) and abs(value) <= MAX_VALUE:
            numbers[f"{prefix}{name}"] = float(value)
        else:
            raise InputError(f"{key}.{prefix}{name} must be one finite number, or true or false")
    return numbers
