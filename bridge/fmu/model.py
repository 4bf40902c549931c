"""What an unpacked FMU says of itself. None of its code runs here."""

import difflib
import math
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import fmpy
import numpy as np

from rt_core.errors import InputError

REALS = ("Real", "Float32", "Float64")
NUMBERS = (*REALS, "Integer", "Boolean", *(f"{u}Int{8 << k}" for u in ("", "U") for k in range(4)))
MAX_ARRAY_SIZE = 10_000
MAX_LISTED = 30
TWIN = "_twin"


class Element(NamedTuple):
    """One number of an FMU: a scalar variable, or an entry of an FMI 3 array."""

    name: str
    variable: Any  # FMPy's description of it
    at: int
    size: int  # Of the whole variable.

    @property
    def has_start(self) -> bool:
        """Whether it may be set before the FMU is initialised."""
        variable = self.variable
        return variable.causality == "input" or (
            variable.variability != "constant" and variable.initial in ("exact", "approx")
        )


KINDS = {
    "real variables": lambda it: it.variable.type in REALS,
    "real inputs": lambda it: it.variable.type in REALS and it.variable.causality == "input",
    "parameters and start values": lambda it: it.has_start,
}


class FmuModel:
    """A co-simulation FMU that has a binary for this machine."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder.resolve(), folder.name
        self.corrupt = False  # After a fatal error, FMI forbids every call to any instance.
        try:
            # Exporters' small breaches of the schema do not keep their FMUs from running.
            self.description = fmpy.read_model_description(str(self.folder), validate=False)
        except Exception as error:  # FMPy raises plain Exception, and whatever a bad file causes.
            raise InputError(f"the description in {self.name} cannot be read: {error}") from None
        if self.description.fmiVersion == "1.0":
            raise InputError(f"{self.name} is for FMI 1; export it for FMI 2 or 3")
        if self.description.coSimulation is None:
            kind = "model exchange" if self.description.modelExchange else "scheduled execution"
            raise InputError(f"{self.name} is for {kind} only; export it for co-simulation")
        self.fmi2 = self.description.fmiVersion == "2.0"
        self.identifier = str(self.description.coSimulation.modelIdentifier)
        if not self.identifier.isidentifier():
            raise InputError(f"the modelIdentifier of {self.name} is not a C name")
        self.usual_step_s = float(getattr(self.description.defaultExperiment, "stepSize", 0) or 0)
        if not (wanted := self.library(self.identifier)).is_file():
            raise self._no_binary(wanted.parent.name)
        self.resize({})

    def resize(self, parameters: Mapping[str, float]) -> None:
        """Give the arrays the sizes that any structural parameters among these set."""
        variables = self.description.modelVariables
        sizes = {v.valueReference: parameters[v.name] for v in variables if v.name in parameters}
        self._elements = {it.name: it for v in variables for it in _elements(v, sizes)}

    def check_step(self, period_s: float) -> None:
        """Between its own steps a model stands still, which would look like other dynamics."""
        own_s = float(self.description.coSimulation.fixedInternalStepSize or 0)
        if own_s > 0 and abs(math.remainder(period_s, own_s)) > 1e-6 * period_s:
            raise InputError(
                f"{self.name} has a fixed internal step size of {own_s:g} s, but plant.dt is "
                f"{period_s:g} s; make dt a whole multiple of it"
            )

    def library(self, identifier: str) -> Path:
        """Where the binary of that name is, for this machine."""
        platform = fmpy.platform if self.fmi2 else fmpy.platform_tuple
        return Path(self.folder, "binaries", platform, identifier + fmpy.sharedLibraryExtension)

    def make_twin(self) -> None:
        """Copy the binary, so that two instances do not share the globals that many FMUs have."""
        shutil.copyfile(self.library(self.identifier), self.library(self.identifier + TWIN))

    def find(self, key: str, names: Sequence[str], kind: str) -> list[Element]:
        """The elements that the scenario's `key` names, which must be of one of the `KINDS`."""
        known = {name: element for name, element in self._elements.items() if KINDS[kind](element)}
        for name in names:
            if name not in known:
                among = f"the {kind} of {self.name}: {_listing(name, known)}"
                raise InputError(f"{key} has {name!r}, which is not among {among}")
        return [known[name] for name in names]

    def _no_binary(self, platform: str) -> InputError:
        others = {path.parent.name for path in self.folder.glob(f"binaries/*/{self.identifier}.*")}
        only = f", only for {', '.join(sorted(others))}" if others else ""
        fix = "export it for this platform"
        if any(self.folder.glob("sources/*.c")):
            fix += f", or build its sources with: fmpy compile {self.name}"
        return InputError(f"{self.name} has no binary for this platform ({platform}){only}; {fix}")


def _elements(variable: Any, sizes: Mapping[int, float]) -> list[Element]:
    """Array entries are named as in Modelica: x[1], x[2], or A[1,2]."""
    shape = tuple(
        max(int(sizes.get(dimension.valueReference, side)), 0)
        for dimension, side in zip(variable.dimensions, variable.shape or (), strict=True)
    )
    if variable.type not in NUMBERS or (size := math.prod(shape)) > MAX_ARRAY_SIZE:
        return []
    ends = (f"[{','.join(str(i + 1) for i in it)}]" if it else "" for it in np.ndindex(shape))
    return [Element(variable.name + end, variable, at, size) for at, end in enumerate(ends)]


def _listing(wrong: str, known: dict[str, Element]) -> str:
    """Of many, the names that are most like `wrong`, and then the outputs."""
    names = list(known)
    if len(names) <= MAX_LISTED:
        return ", ".join(names) or "it has none"
    close = difflib.get_close_matches(wrong, names, n=5)
    names.sort(key=lambda name: (name not in close, known[name].variable.causality != "output"))
    return f"{', '.join(names[:MAX_LISTED])} and {len(names) - MAX_LISTED:,} more"
