"""Angles that a rig reports within one turn: `learner.wrap`."""

import math

import numpy as np

from rt_core.arrays import Array
from rt_core.sensing.names import find, read_names
from rt_core.signals import RigInfo
from rt_core.tables import Table

_TURNS = {
    **dict.fromkeys(("", "rad", "radian", "radians"), math.tau),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 360.0),
    **dict.fromkeys(("rev", "turn", "turns"), 1.0),
}


def whole_turns(rig: RigInfo) -> Array:
    """A whole turn (n,) in each signal's unit, radians if it has none; 0 if it is no angle's."""
    return np.array([_TURNS.get(unit.strip().casefold(), 0.0) for unit in rig.state_units])


def read_turns(learner: Table, rig: RigInfo) -> Array:
    """A whole turn (n,) of each signal that `wrap` names, and 0 for the others."""
    turns, whole = np.zeros(rig.n), whole_turns(rig)
    for name in read_names(learner, "wrap") if learner.raw("wrap", []) != [] else ():
        at = find(learner, "wrap", name, rig.state_names, "the rig's state_names")
        if not whole[at]:
            unit = rig.state_units[at]
            raise learner.error("wrap", f"names {name!r}, in {unit!r}; send it in rad, deg or rev")
        turns[at] = whole[at]
    return turns


def wrapped(error: Array, turns: Array | float) -> Array:
    """`error` (..., n), brought within half a turn of zero. A turn of 0 marks what is no angle."""
    return error - turns * np.rint(error / np.where(turns, turns, np.inf))
