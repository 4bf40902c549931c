"""What a simulated rig makes of its sensors: filtered rates, integrals, or an observer's state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from plant_sim.plant import Dynamics
from rt_core.arrays import Array
from rt_core.game import discretise
from rt_core.law import Law
from rt_core.sensing.linear import Derivation
from rt_core.sensing.names import INTEGRAL, MEASURED, RATE, Signal, find, read_cutoff, read_names
from rt_core.signals import MAX_STATES, RigInfo
from rt_core.tables import Table

FRONT_END_KEYS = ("rate_of", "rate_filter", "integral_of", "observer")
OBSERVER_KEYS = ("speed", "outputs", "A", "B")


@dataclass(frozen=True)
class FrontEnd:
    """From the sensors y (n,) to the signals s that the expert's gain acts on:

        s[k]     = M y[k] + N w[k]
        w[k + 1] = F w[k] + G y[k] + H u[k] + J set_point[k]

    s stands for the plant's state, followed by the integrals.
    """

    M: Array
    N: Array
    F: Array
    G: Array
    H: Array
    J: Array
    start: Array  # At rest at y, `w = start y`.
    rates: dict[int, int]  # For each position that is differenced, the state that this stands for.
    integrals: tuple[int, ...]  # The states that are integrated.
    measured: tuple[int, ...]  # The entries of s that the rig sends,
    processed: bool = False  # as they are in s, rather than as their sensors read.

    @classmethod
    def plain(cls, n: int, m: int) -> "FrontEnd":
        """Every state is measured, used as it is, and sent."""
        return cls._of([Signal(MEASURED, at) for at in range(n)], n, m, 1.0)

    @classmethod
    def _of(cls, signals: list[Signal], n: int, m: int, period_s: float) -> "FrontEnd":
        M, N, F, G, start, integrators = Derivation.of(signals, n, period_s)
        H, J = np.zeros((len(F), m)), -integrators[:, None] * G
        integrals = tuple(signal.source for signal in signals[n:])
        rates = {signal.source: at for at, signal in enumerate(signals) if signal.kind == RATE}
        return cls(M, N, F, G, H, J, start, rates, integrals, tuple(range(n)))

    def law(self, K: Array) -> Law:
        """`u = -Ks`, as a law on the sensors."""
        rest, start = np.zeros(len(self.F)), np.pad(self.start, ((0, 0), (0, 1)))
        return Law(K @ self.M, 0 * K[:, 0], K @ self.N, self.F, self.G, self.H, rest, start, rest)


def read_front_end(
    plant: Table, expert: Table, dynamics: Dynamics, whole: RigInfo
) -> tuple[FrontEnd, RigInfo]:
    """The front end, and the rig as it describes itself. `whole` has all the plant's states."""
    n, states = whole.n, whole.state_names
    signals = [Signal(MEASURED, at) for at in range(n)]
    if ("rate_of" in expert) != ("rate_filter" in expert):
        raise expert.error("rate_of", "and rate_filter go together; give both or neither")
    for name, of in _read_pairs(expert, "rate_of", states).items():
        at = find(expert, "rate_of", name, states, "plant.state_names")
        if at == of:
            raise expert.error("rate_of", f"makes {name!r} its own rate; name its position")
        signals[at] = Signal(RATE, of, 1 / read_cutoff(expert))
    integrals = _read_pairs(expert, "integral_of", states)
    if n + len(integrals) > MAX_STATES:
        raise expert.error("integral_of", f"makes more than {MAX_STATES} states; remove some")
    signals += [Signal(INTEGRAL, of) for of in integrals.values()]
    front_end = FrontEnd._of(signals, n, whole.m, whole.period_s)
    names, units = (*states, *integrals), (*whole.state_units, *[""] * len(integrals))
    measured = _read_states(plant, "measured", names) if "measured" in plant else tuple(range(n))
    if "observer" in expert:
        sensors = tuple(at for at in measured if at < n)
        front_end = _observed(front_end, expert, dynamics, whole, sensors)
    rig = replace(
        whole,
        n=len(measured),
        state_names=tuple(names[at] for at in measured),
        state_units=tuple(units[at] for at in measured),
    )
    return replace(front_end, measured=measured, processed=plant.flag("processed", False)), rig


def _read_pairs(expert: Table, key: str, states: tuple[str, ...]) -> dict[str, int]:
    pairs = expert.raw(key, {})
    if not (isinstance(pairs, Mapping) and all(isinstance(of, str) for of in pairs.values())):
        raise expert.error(key, 'must be a table of names, such as { x2 = "x1" }')
    return {
        str(name): find(expert, key, pairs[name], states, "plant.state_names") for name in pairs
    }


def _read_states(table: Table, key: str, names: tuple[str, ...]) -> tuple[int, ...]:
    found = [find(table, key, name, names, "plant.state_names") for name in read_names(table, key)]
    if len(set(found)) < len(found):
        raise table.error(key, "names a state twice; remove one")
    return tuple(found)


def _observed(
    front_end: FrontEnd, expert: Table, dynamics: Dynamics, whole: RigInfo, sensors: tuple[int, ...]
) -> FrontEnd:
    """With the estimate `w[k+1] = F w + G u + L C (y - w)` in place of the plant's state."""
    if "rate_of" in expert:
        raise expert.error("observer", "stands beside rate_of; give one or the other")
    table, n, period_s = expert.table("observer", OBSERVER_KEYS), whole.n, whole.period_s
    A, B = (
        true if key not in table and np.isfinite(true).all() else table.matrix(key, *true.shape)
        for key, true in zip("AB", dynamics, strict=False)
    )
    if "outputs" in table:
        sensors = _read_states(table, "outputs", whole.state_names)
    C = np.eye(n)[list(sensors)]
    radius = math.exp(-table.number("speed", high=math.pi / period_s) * period_s)
    try:
        with np.errstate(all="ignore"):
            F, G = discretise(A, B, period_s)
            # A Kalman filter for F / radius leaves its poles within that radius.
            P = solve_discrete_are(F.T / radius, C.T, 1e-6 * np.eye(n), np.eye(len(C)))
            LC = F @ P @ C.T @ np.linalg.solve(np.eye(len(C)) + C @ P @ C.T, C)
    except (np.linalg.LinAlgError, ValueError):
        raise table.error("outputs", "do not show every slow state; name more of them") from None
    return replace(
        front_end,
        M=np.zeros_like(front_end.M),
        N=np.eye(len(front_end.M)),
        F=block_diag(F - LC, np.eye(len(front_end.F))),
        G=np.vstack([LC, front_end.G]),
        H=np.vstack([G, front_end.H]),
        J=np.vstack([np.zeros((n, n)), front_end.J]),
        start=np.vstack([C.T @ C, front_end.start]),
    )
