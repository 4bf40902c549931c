"""Find the learned law in the folder of a run or a fit, and what must be said about it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bridge.files.toml_file import read_toml
from bridge.logs.columns import texts
from bridge.logs.mapping import read_limits
from bridge.logs.source import matches
from bridge.records.run_folder import MAPPING_NAME, RESULT_NAME
from bridge.records.stored_law import StoredLaw
from bridge.records.stored_result import read_result
from irlrig.report.fit.stored import read_drawing
from irlrig.report.loops import unstable
from rt_core.errors import InputError
from rt_core.result import Result
from rt_core.sensing.names import RATE, split
from rt_core.sensing.structure import SENSING_KEYS, Sensing
from rt_core.settings import Settings
from rt_core.signals import RigInfo
from rt_core.tables import Table

if TYPE_CHECKING:
    from bridge.records.recording_reader import Recording

_PREPARATION = ("offset", "scale")


class LearnedLaw(NamedTuple):
    """Each text is a sentence."""

    stored: StoredLaw
    result: Result
    faults: list[str]  # Reasons not to use it.
    cautions: list[str]
    notes: list[str]  # On what its y and u are.


def of_run(recording: "Recording") -> LearnedLaw:
    """The law that a run deployed, or would have."""
    if (result := recording.saved_result()) is None:
        for _ in recording:
            pass
        result = recording.result
    if result is None:
        raise InputError(f"{recording.path} ends before its result, so it has no learned law")
    stored = _stored(result, recording.settings)
    if stored.rig.state_names == recording.rig.state_names:
        stored = replace(stored, rig=replace(recording.rig, period_s=stored.rig.period_s))
    faults, cautions = [], list(recording.notes())
    if result.status == "not_optimal" and result.deployed:
        cautions.append("No cost explains the expert: this is the nearest optimal gain, not its.")
    elif not (result.status == "converged" and result.deployed):
        faults.append(_verdict(result))
    return LearnedLaw(stored, result, faults, cautions, [])


def of_fit(folder: Path) -> LearnedLaw:
    """The law of a fit, on the log's own columns, within the mapping's limits."""
    drawing, settings = read_drawing(folder)
    result = read_result(folder / RESULT_NAME, drawing.rig)
    mapping = read_toml(folder / MAPPING_NAME)
    stored, top = _on_columns(_stored(result, settings), settings), Table("", mapping, [*mapping])
    ranges = np.array(
        [read_limits(top, key, stored.rig.m) for key in ("input_limit", "feedback_limit")]
    )
    limits = np.column_stack([ranges[:, :, 0].max(axis=0), ranges[:, :, 1].min(axis=0)])
    faults = [] if result.status == "converged" else [_verdict(result)]
    cautions = ["This law comes from a log: it has never run, and has passed no stability gate."]
    cautions += [f"The fit warned: {text}." for text in result.warnings]
    if unstable(settings, result):
        faults.append("At the log's period it is unstable on the fit's own model.")
    if result.cost_dt and not np.isclose(result.cost_dt, stored.rig.period_s, rtol=0.02):
        cautions.append(f"It was designed for a period of {result.cost_dt:g} s, not the log's.")
    notes = [
        f"The mapping's {key} applies first: {mapping[key]}."
        for key in _PREPARATION
        if key in mapping
    ]
    angles = [matches(name, stored.rig.state_names) for name in texts(top, "wrap")]
    turns = math.tau * np.isin(range(stored.rig.n), [at for found in angles for at in found])
    if not all(angles):
        notes.append(f"Keep these angles within half a turn of zero: {mapping['wrap']}.")
    if "reference" in mapping:
        notes.append("Give each y as its distance from its set point.")
    if "feedforward" in mapping:
        notes.append("The log's feed-forward is not included.")
    return LearnedLaw(replace(stored, limits=limits, turns=turns), result, faults, cautions, notes)


def _stored(result: Result, settings: Settings) -> StoredLaw:
    """A result without a `law` has a gain on the state, about the point that the servo took."""
    if result.law is not None:
        return StoredLaw.read(result.law)
    sensing, safety, K = settings.sensing, settings.safety, result.K
    if K is None or sensing.outputs or K.shape[1] != len(sensing.state) or not np.isfinite(K).all():
        raise InputError(f"there is no law to export. {_verdict(result)}")
    learner: Mapping[str, object] = settings.document.get("learner", {})
    own_point = {"reference", "trim"} & learner.keys() or settings.transfer
    offset = result.expert_offset
    if own_point or result.status != "converged" or offset is None or sensing.integrals:
        offset = safety.trim + K @ sensing.rest
    limits = np.outer(safety.input_limit, [-1.0, 1.0])
    law, angles = sensing.law(K, offset), (safety.turns, safety.reference)
    return StoredLaw(law, sensing.measured, limits, safety.slew_limit, *angles)


def _on_columns(stored: StoredLaw, settings: Settings) -> StoredLaw:
    """A log's reader derived `rate:` and `integral:` for the fit. Now the law has to."""
    law, rig, learner = stored.law, stored.rig, settings.document.get("learner", {})
    kinds, sources = zip(*map(split, rig.state_names), strict=True)
    if len(law.F) or not any(kinds):
        return stored
    keys = {"state": rig.state_names}
    if RATE in kinds:
        keys["rate_filter"] = learner.get("rate_filter", "none")
    columns = tuple(dict.fromkeys(sources))
    rig = RigInfo(len(columns), rig.m, 0, rig.period_s, "log", columns, (), rig.input_names)
    sensing = Sensing.read(Table("learner", keys, SENSING_KEYS), rig)
    return replace(stored, law=sensing.law(law.K, law.offset), rig=rig, reference=None)


def _verdict(result: Result) -> str:
    """Why the result's gain is not one to use."""
    if result.status != "converged":
        return f"The status is {result.status}: {result.reason}."
    refusals = [text for text in result.warnings if "not deployed" in text]
    return f"It converged, but {refusals[0] if refusals else 'its gain was not in charge'}."
