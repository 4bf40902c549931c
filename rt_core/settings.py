"""The controller's share of a scenario: `[learner]`, `[model]`, `[probe]` and `[safety]`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rt_core.arrays import Array, plain
from rt_core.errors import InputError
from rt_core.python_values import native
from rt_core.sensing.angles import read_turns
from rt_core.sensing.names import read_names
from rt_core.sensing.structure import SENSING_KEYS, Sensing
from rt_core.signals import MAX_INPUTS, MAX_STATES, RigInfo
from rt_core.systems.design import DesignModel
from rt_core.tables import Table

SCENARIO_FORMAT = 1
CONTROLLER_KEYS = ("format", "duration", "seed", "learner", "model", "probe", "safety")
SCENARIO_KEYS = (*CONTROLLER_KEYS, "plant", "expert", "faults")
COST_KEYS = (
    *("structure", "R", "gamma", "Q0", "tolerance"),
    *("cost", "discount", "discount_rate", "weighted"),
)
LEARNER_KEYS = (
    *("K", *COST_KEYS, "interval", "transfer", "memory", "deploy_nearest"),
    *("reference", "trim", *SENSING_KEYS),
)
SAFETY_KEYS = (
    *("input_limit", "slew_limit", "envelope", "recovery"),
    *("watchdog_ticks", "safe_gain", "watch"),
)
MAX_INTERVAL_TICKS = 1000
MAX_WEIGHTED = MAX_STATES + MAX_INPUTS


def scenario_table(document: Mapping[str, Any]) -> Table:
    """The top level of a scenario, with its keys and format checked."""
    top = Table("", document, SCENARIO_KEYS)
    if top.integer("format", SCENARIO_FORMAT, low=1) > SCENARIO_FORMAT:
        raise top.error("format", f"is newer than {SCENARIO_FORMAT}; upgrade irlrig")
    return top


@dataclass(frozen=True)
class ProbeSettings:
    """The probing signal: RMS per input (m,), and band."""

    amplitude: Array
    band_rad_s: tuple[float, float]

    @classmethod
    def read(cls, top: Table, rig: RigInfo) -> "ProbeSettings":
        """From `[probe]`. Without that table nothing is probed."""
        table = top.table("probe", ("amplitude", "band"))
        nyquist_rad_s = math.pi / rig.period_s
        low, high = nyquist_rad_s / 30_000, nyquist_rad_s / 50
        if "band" in table:
            low, high = table.vector("band", 2)
            if not 0 < low < high:
                raise table.error("band", "must be [low, high] in rad/s, with 0 < low < high")
            if high > nyquist_rad_s:
                raise table.error(
                    "band", f"ends above the Nyquist rate; keep it below {nyquist_rad_s:.4g} rad/s"
                )
        amplitude = table.vector("amplitude", rig.m, None if "probe" in top else 0.0)
        return cls(amplitude, (float(low), float(high)))


@dataclass(frozen=True)
class SafetySettings:
    """Limits around the learner's operating point. An absent limit is infinite.

    Its x is the n signals that the rig measures, whatever `learner.state` makes of them.
    """

    reference: Array  # (n,) `learner.reference`
    trim: Array  # (m,) `learner.trim`
    input_limit: Array  # (m,) on |u|
    slew_limit: Array  # (m,) on |du/dt|, per second
    envelope: Array  # (n,) on |x - reference|
    recovery_s: float  # How long `learner.K` has to bring the state back into the envelope.
    watchdog_ticks: int | None  # None leaves it to the plant's default.
    safe_gain: Array | None  # (m, n) the safe state is u = trim - K (x - reference); None is zero
    watch: bool  # Hold the learner's readings against its model, once a learned law is in charge.
    turns: Array  # (n,) a whole turn of each angle in `learner.wrap`, and 0 for the rest

    @classmethod
    def read(cls, top: Table, rig: RigInfo) -> "SafetySettings":
        """From `[safety]`, and the operating point in `[learner]`."""
        table, learner = top.table("safety", SAFETY_KEYS), top.table("learner", LEARNER_KEYS)
        limits = {}
        for key, size in (("input_limit", rig.m), ("slew_limit", rig.m), ("envelope", rig.n)):
            limits[key] = table.vector(key, size, math.inf)
            if not limits[key].all():
                raise table.error(key, "has a zero; give positive limits, or remove the key")
        return cls(
            reference=learner.vector("reference", rig.n, 0.0, signed=True),
            trim=learner.vector("trim", rig.m, 0.0, signed=True),
            recovery_s=table.number("recovery", 1.0),
            watchdog_ticks=(
                table.integer("watchdog_ticks", 1, low=1) if "watchdog_ticks" in table else None
            ),
            safe_gain=table.matrix("safe_gain", rig.m, rig.n) if "safe_gain" in table else None,
            watch=table.flag("watch", True),
            turns=read_turns(learner, rig),
            **limits,
        )


@dataclass(frozen=True)
class Settings:
    """What the user chose for learning. It holds nothing of the plant or the expert."""

    document: dict[str, Any]  # The keys that this was read from, as plain data, for recordings.
    duration_s: float
    seed: int
    sensing: Sensing
    design: DesignModel | None  # `[model]`
    discrete: bool  # The cost is a sum over steps, not an integral.
    discount: float | None  # Of that sum, as a factor a step.
    discount_rate: float | None  # Of that integral, in 1/s.
    weighted: Array | None  # [C D] (p, n + m) of the `z = Cx + Du` that Q weights; None for x.
    K: Array | None  # (m, len(sensing.state)); None when there is no learner to drive
    R: Array | None  # (m, m); None to learn it, with trace m
    gamma: float | None  # None without an adversary
    Q0: Array | None  # Of Q's size.
    interval_ticks: int
    tolerance: float
    diagonal: bool
    transfer: bool
    memory_s: float | None  # None never forgets
    deploy_nearest: bool
    probe: ProbeSettings
    safety: SafetySettings

    @classmethod
    def read(cls, document: Mapping[str, Any], rig: RigInfo) -> "Settings":
        """Check a scenario's controller keys against the `rig` as it describes itself.

        Other tables are not opened.
        """
        top = scenario_table(document := native(document))
        learner = top.table("learner", LEARNER_KEYS)
        sensing = Sensing.read(learner, rig)
        if sensing.outputs and "model" in top:
            raise learner.error("output", "does not go with [model], which is of the whole state")
        design = DesignModel.read(top, sensing.rig.n, rig.m, rig.z)
        interval_s = learner.number(
            "interval", min(max(0.008, 4 * rig.period_s), 100 * rig.period_s)
        )
        if not 2 <= rig.ticks(interval_s) <= MAX_INTERVAL_TICKS:
            raise learner.error(
                "interval", f"must span 2 to {MAX_INTERVAL_TICKS} ticks of {rig.period_s:g} s"
            )
        weighted = _read_weighted(learner, sensing)
        size = sensing.rig.n if weighted is None else len(weighted)
        return cls(
            duration_s=top.number("duration", 60.0, high=1e9),
            seed=top.integer("seed", 0),
            sensing=sensing,
            design=design,
            discrete=_read_discrete(learner, design),
            discount=learner.number("discount", high=1.0) if "discount" in learner else None,
            discount_rate=learner.number("discount_rate", 0.0, zero=True, high=1e6) or None,
            weighted=weighted,
            K=learner.matrix("K", rig.m, len(sensing.state)) if "K" in learner else None,
            R=_read_input_weight(learner, rig.m),
            gamma=_read_gamma(learner, rig, design),
            Q0=learner.weight("Q0", size) if "Q0" in learner else None,
            interval_ticks=rig.ticks(interval_s),
            tolerance=learner.number("tolerance", 0.01, low=1e-12, high=0.5),
            diagonal=learner.choice("structure", ("full", "diagonal")) == "diagonal",
            transfer=learner.flag("transfer", False),
            memory_s=learner.number("memory") if "memory" in learner else None,
            deploy_nearest=learner.flag("deploy_nearest", False),
            probe=ProbeSettings.read(top, rig),
            safety=SafetySettings.read(top, rig),
            document=plain({key: document[key] for key in CONTROLLER_KEYS if key in document}),
        )


def check_before_handshake(document: Mapping[str, Any]) -> None:
    """Raise the errors that a controller's file has whatever the rig, before waiting for one."""
    top = scenario_table(document)
    learner = top.table("learner", LEARNER_KEYS)
    m, n = learner.matrix("K").shape
    learner.number("interval", 1.0)
    needs_rig = {"interval", "rate_of", "rate_filter", "wrap"}
    names: dict[str, None] = {}
    for key in ("state", "output"):
        if key in learner:
            names |= dict.fromkeys(read_names(learner, key))
    if names:  # The rig may measure more than is named.
        needs_rig |= {"reference", "envelope", "safe_gain"}
    z = 0 if "model" in top else int("gamma" in learner)  # A model's D suits a rig without d.
    try:
        rig = RigInfo(len(names) or n, m, z, period_s=1e-6, state_names=tuple(names))
    except InputError as error:
        raise learner.error("K", f"is {m}x{n}: {error}") from None
    top.table("safety", SAFETY_KEYS)
    known = dict(document)
    for name in {"learner", "safety"} & known.keys():
        known[name] = {key: value for key, value in known[name].items() if key not in needs_rig}
    Settings.read(known, rig)


def _read_gamma(learner: Table, rig: RigInfo, design: DesignModel | None) -> float | None:
    opposed = rig.z if design is None else design.D.shape[1]
    owner, key = ("the rig", "plant.D") if design is None else ("[model]", "model.D")
    if opposed and "gamma" not in learner:
        raise learner.error("gamma", f"is missing; {owner} has a disturbance input, so add it")
    if not opposed and "gamma" in learner:
        raise learner.error("gamma", f"needs a disturbance input ({key}); remove it")
    return learner.number("gamma") if opposed else None


def _read_discrete(learner: Table, design: DesignModel | None) -> bool:
    """As `cost` says, or else as the kind of discount or of model does."""
    if "cost" in learner:
        discrete = learner.choice("cost", ("continuous", "discrete")) == "discrete"
    else:
        stepped = design is not None and design.dt is not None
        discrete = "discount" in learner or (stepped and "discount_rate" not in learner)
    if discrete and "discount_rate" in learner:
        raise learner.error("discount_rate", "is for a continuous cost; give only discount")
    if not discrete and "discount" in learner:
        raise learner.error("discount", "is for a discrete cost; give only discount_rate, in 1/s")
    return discrete


def _read_weighted(learner: Table, sensing: Sensing) -> Array | None:
    if "weighted" not in learner:
        return None
    if sensing.outputs:
        raise learner.error("weighted", "does not go with output; name the whole state")
    table, m = learner.table("weighted", ("C", "D")), sensing.rig.m
    C = table.matrix("C", None, sensing.rig.n)
    if len(C) > MAX_WEIGHTED:
        raise table.error("C", f"has {len(C)} rows; irlrig takes up to {MAX_WEIGHTED}")
    fed = "D" in table and table.matrix("D").any()  # A lone 0 stands for any size.
    rows = np.hstack([C, table.matrix("D", len(C), m) if fed else np.zeros((len(C), m))])
    if not (filled := rows.any(axis=1)).all():
        raise table.error("C", f"and D are zero in row {filled.argmin() + 1}; remove that row")
    return rows


def _read_input_weight(learner: Table, m: int) -> Array | None:
    value = learner.raw("R", "learn")
    if not isinstance(value, str):
        return learner.weight("R", m)
    if value != "learn":
        raise learner.error("R", 'must be a matrix or "learn"')
    return np.eye(1) if m == 1 else None
