"""One running copy of an FMU."""

import contextlib
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException

from bridge.fmu.messages import LISTENER, MAX_MESSAGES
from bridge.fmu.model import REALS, TWIN, Element, FmuModel
from rt_core.arrays import Array
from rt_core.errors import InputError, LinkError

ERROR, FATAL = 3, 4  # FMI's status codes.
MAX_PAUSES = 10  # Friction or an end stop may hold every state still, but not on a beat.


class Wiring(NamedTuple):
    """Which of an FMU's variables are the plant's, and their values at the operating point."""

    states: list[Element]
    inputs: list[Element]  # u, then d
    state_offset: Array  # (n,)
    input_offset: Array  # (m + z,)
    parameters: list[tuple[Element, float]]
    has_x0: bool  # Without one, the first start is the FMU's own.


class Port:
    """Some elements as one vector. FMI moves whole variables, with one call for each type."""

    def __init__(self, elements: Sequence[Element], fmi2: bool) -> None:
        self._fmi2 = fmi2
        self._references: dict[str, list[int]] = {}
        self._values: dict[str, list[float]] = {}
        self._places: list[tuple[str, int]] = []
        first: dict[tuple[str, int], int] = {}
        for _, variable, at, size in elements:
            kind, reference = variable.type, variable.valueReference
            if (kind, reference) not in first:
                first[kind, reference] = len(self._values.setdefault(kind, []))
                self._references.setdefault(kind, []).append(reference)
                self._values[kind] += _start_values(variable, size)
            self._places.append((kind, first[kind, reference] + at))

    def get(self, slave: Any) -> Array:
        """The elements' values."""
        values = {}
        for kind, references in self._references.items():
            count = () if self._fmi2 else (len(self._values[kind]),)
            values[kind] = getattr(slave, f"get{kind}")(references, *count)
        return np.array([values[kind][at] for kind, at in self._places])

    def set(self, slave: Any, vector: Array) -> None:
        """Give the elements these values. An array's other entries have their start values."""
        for (kind, at), value in zip(self._places, vector.tolist(), strict=True):
            self._values[kind][at] = value
        for kind, references in self._references.items():
            values = self._values[kind] if kind in REALS else [*map(int, self._values[kind])]
            getattr(slave, f"set{kind}")(references, values)


class FmuInstance:
    """An FMU as a simulator's mechanism: its x and u are deviations from the operating point."""

    def __init__(
        self,
        model: FmuModel,
        wiring: Wiring,
        period_s: float,
        role: str,
        tell: Callable[[str], None],
    ) -> None:
        self.warnings: list[str] = []  # The model's first few, which `tell` gets as they come.
        self._model, self._wiring, self._period_s, self._role = model, wiring, period_s, role
        self._tell, self._heard = tell, set[str]()
        # An array is set whole, so an input that is only given a value is set with the others.
        held, self._held_values = self._parameters("input")
        self._inputs = Port(held + wiring.inputs, model.fmi2)
        self._states = Port(wiring.states, model.fmi2)
        self._steps = self._pauses = self._moved_at = 0
        self._moved_to: Array = np.empty(0)
        self._placed = self._instantiated = self._running = False
        self._slave = _load(model, twin=role == "learner")

    def place(self, x: Array) -> Array:
        """Start afresh: at `x` if the FMU lets its states be set, and else where it starts."""
        wiring, first = self._wiring, not self._placed
        free = all(element.has_start for element in wiring.states)
        # A new instance is surer than a reset, which many exporters leave half done.
        self.close()
        self._placed, self._steps = True, 0
        try:
            self._initialise(x if free and (wiring.has_x0 or not first) else None)
            state = self._read()
        except LinkError:
            raise
        except Exception as error:  # FMPy raises plain Exception for a refused instance.
            raise self._failure("could not start", error) from None
        reach = 1e-6 * (np.abs(x) + np.abs(wiring.state_offset)).max()
        if first and wiring.has_x0 and (not free or np.abs(state - x).max() > reach):
            raise InputError(
                f"plant.x0 cannot be set, because {self._model.name} computes its own start; "
                "remove x0, and give the FMU's start values in plant.parameters"
            )
        return state

    def step(self, u: Array, d: Array) -> Array:
        """Hold `u` and `d` for one period, and return the new state."""
        try:
            self._set_inputs(np.concatenate([u, d]))
            outcome = self._slave.doStep(self._steps * self._period_s, self._period_s)
            if not self._model.fmi2 and outcome[1]:
                raise self._failure("asked to end the simulation")
            state = self._read()
        except FMICallException as error:
            raise self._failure("failed to step", error) from None
        self._steps += 1
        self._watch_pauses(state)
        return state

    def close(self) -> None:
        """Free the instance. The library stays loaded, since some crash when they are unloaded."""
        slave = self._slave
        if self._running and not self._model.corrupt:
            try:
                slave.terminate()
            except FMICallException as error:
                self._model.corrupt = error.status == FATAL
        if self._instantiated and not self._model.corrupt:
            free = slave.fmi2FreeInstance if self._model.fmi2 else slave.fmi3FreeInstance
            free(slave.component)
        self._instantiated = self._running = False
        self._pass_on_warnings()

    def _watch_pauses(self, state: Array) -> None:
        """FMI 2 cannot state a fixed step, but such a model moves only once in its default step."""
        beat = self._model.usual_step_s / self._period_s
        if beat > 1 + 1e-6 and not np.array_equal(state, self._moved_to):
            wait = self._steps - self._moved_at
            self._pauses += wait > 1 and abs(wait - beat) < 1
            self._pauses *= abs(wait - beat) < 1
            self._moved_at, self._moved_to = self._steps, state
            if self._pauses >= MAX_PAUSES:
                step = f"a fixed step size of {self._model.usual_step_s:g} s"
                raise self._failure(f"showed {step} (make plant.dt a whole multiple of it)")

    def _initialise(self, x: Array | None) -> None:
        slave, wiring, fmi2 = self._slave, self._wiring, self._model.fmi2
        slave.instantiate(**LISTENER.arguments(fmi2))
        self._instantiated = True
        elements, values = self._parameters("structuralParameter")
        if elements:
            slave.fmi3EnterConfigurationMode(slave.component)
            Port(elements, fmi2).set(slave, values)
            slave.fmi3ExitConfigurationMode(slave.component)
        elements, values = self._parameters("parameter", "output", "local")
        if x is not None:
            elements, values = elements + wiring.states, np.append(values, x + wiring.state_offset)
        Port(elements, fmi2).set(slave, values)
        if fmi2:
            slave.setupExperiment(startTime=0.0)
        slave.enterInitializationMode()
        self._set_inputs(np.zeros(len(wiring.inputs)))
        slave.exitInitializationMode()
        self._running = True

    def _parameters(self, *causalities: str) -> tuple[list[Element], Array]:
        pairs = [it for it in self._wiring.parameters if it[0].variable.causality in causalities]
        return [element for element, _ in pairs], np.array([value for _, value in pairs])

    def _set_inputs(self, deviations: Array) -> None:
        values = np.append(self._held_values, deviations + self._wiring.input_offset)
        self._inputs.set(self._slave, values)

    def _read(self) -> Array:
        values = self._states.get(self._slave)
        if not np.isfinite(values).all():
            name = self._wiring.states[int(np.argmin(np.isfinite(values)))].name
            raise self._failure(f"gave a {name} that is not finite (is its loop stable?)")
        self._pass_on_warnings()
        return values - self._wiring.state_offset

    def _pass_on_warnings(self) -> None:
        while LISTENER.complaints:
            text = LISTENER.complaints.popleft()
            kind = re.sub(r"[-+.\d]+", "", text)
            if kind not in self._heard and len(self._heard) < MAX_MESSAGES:
                self._heard.add(kind)
                self.warnings.append(self._account("warned") + f": {text}")
                self._tell(self.warnings[-1])

    def _failure(self, what: str, error: Exception | None = None) -> LinkError:
        status = getattr(error, "status", 0)
        self._running &= status < ERROR  # FMI then lets it be freed, but not terminated.
        self._model.corrupt |= status == FATAL
        causes = [str(error).rstrip(".")] if error else []
        causes += [f"it says: {' '.join(LISTENER.complaints)}"] if LISTENER.complaints else []
        LISTENER.complaints.clear()
        return LinkError(self._account(what) + (f": {'; '.join(causes)}" if causes else ""))

    def _account(self, what: str) -> str:
        time_s = self._steps * self._period_s
        return f"{self._model.name}, as the {self._role}, {what} at {time_s:g} s"


def _load(model: FmuModel, twin: bool) -> Any:
    """FMPy's wrapper of the binary. This runs the FMU's code."""
    identifier = model.identifier
    if twin and model.library(identifier + TWIN).is_file():
        identifier += TWIN
    elif twin and model.description.coSimulation.canBeInstantiatedOnlyOncePerProcess:
        raise InputError(f"{model.name} cannot run twice from one folder; name its .fmu file")
    wrapper = fmpy.fmi2.FMU2Slave if model.fmi2 else fmpy.fmi3.FMU3Slave
    try:
        with contextlib.chdir(os.getcwd()):  # FMPy stays in the binary's folder if loading fails.
            return wrapper(
                guid=model.description.guid,
                modelIdentifier=identifier,
                unzipDirectory=str(model.folder),
                instanceName="learner" if twin else "expert",
            )
    except Exception as error:
        cause = str(error.__context__ or error).replace(f"{model.folder}{os.sep}", "")
        raise InputError(f"the binary of {model.name} does not load: {cause}") from None


def _start_values(variable: Any, size: int) -> list[float]:
    words = str(variable.start or 0).replace("true", "1").replace("false", "0").split()
    return list(np.resize(np.array(words, float), size).tolist())
