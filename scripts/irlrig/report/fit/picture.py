"""Gather, while a log is fitted, what the report of that fit draws."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from irlrig.report.fit.prediction import Predictor, SteppedModel, check_model
from irlrig.report.fit.rows import KeptRows, Overview, mean_by_run, run_blocks, spread_out
from irlrig.report.fit.stored import Drawing, predicted_states, write_drawing
from rt_core.arrays import Array
from rt_core.game import discretise
from rt_core.result import Result
from rt_core.settings import Settings
from rt_core.signals import Block, RigInfo

PARTS, HELD_OUT = 15, (3, 7, 11)  # A fifth of the rows, clear of how a log starts and ends.
CLOSE_UP_ROWS = 300
MAX_POINTS = 1200
MAX_OBSERVED = 3000  # Rows whose state is estimated from outputs.
MAX_MARKED_RUNS = 200


class FitPicture:
    """Give it every block that the controller gets. Its memory does not grow with the log."""

    def __init__(self, rig: RigInfo, scenario: Mapping[str, Any], probed: bool = True) -> None:
        self._rig, self._probed = rig, probed
        self._settings = Settings.read(scenario, rig)
        self._overview, self._kept = Overview(rig), KeptRows(rig)
        self._rows = 0
        self._run_starts_s: list[float] = []
        self._shift_s, self._end_s = 0.0, -np.inf

    def add(self, block: Block, time_s: Array, used: bool = True) -> None:
        """The next rows, with each one's time in its own run. Unless `used`, they are left out."""
        if not len(time_s):
            return
        if time_s[0] + self._shift_s < self._end_s:  # A run with a clock of its own.
            self._shift_s = self._end_s + self._rig.period_s - time_s[0]
        if block.new_run and self._rows and len(self._run_starts_s) < MAX_MARKED_RUNS:
            self._run_starts_s.append(time_s[0] + self._shift_s)
        time_s = time_s + self._shift_s
        self._overview.add(block, time_s, used)
        if used:
            self._kept.add(block, time_s)
        self._rows, self._end_s = self._rows + used * len(time_s), float(time_s[-1])

    def save(self, folder: Path, result: Result) -> None:
        """Write fit.json. This fits the model once more, with some rows held out."""
        block, time_s, runs = self._kept.joined()
        parts = np.arange(len(time_s)) * PARTS // len(time_s)
        with np.errstate(all="ignore"):
            asked = self._feedback(block, result)
            law = asked and _law(block, time_s, runs, *asked)
            source, prediction = self._predict(
                block, time_s, runs, np.isin(parts, HELD_OUT), result
            )
        held_out_s = [time_s[parts == part][[0, -1]] for part in HELD_OUT if source == "held out"]
        drawing = Drawing(
            rig=self._rig,
            scenario=self._settings.document,
            rows=self._rows,
            kept_rows=len(time_s),
            source=source,
            overview=self._overview.arrays(),
            marks={"run_s": np.array(self._run_starts_s), "held_out_s": np.array(held_out_s)},
            law=law,
            prediction=prediction,
        )
        write_drawing(folder, drawing)

    def _feedback(self, block: Block, result: Result) -> tuple[np.ndarray, Array] | None:
        """Rows k, and the expert's `-K (x - reference)[k-1]` for each."""
        K, model = result.expert_gain, self._estimated(result) if result.C is not None else None
        if K is None:
            return None
        if model is None:
            rows = np.flatnonzero(block.follows)
            error = block.x if block.reference is None else block.x - block.reference
            return rows, -error[rows - 1] @ K.T
        observer = Predictor(model, block, block.x, len(block.x) // 3)
        starts = observer.starts(np.ones_like(block.follows))
        rows = starts[max(len(starts) - MAX_OBSERVED, 0) // 2 :][:MAX_OBSERVED] + 1
        if not len(rows):
            return None
        fitted = -observer.states(rows - 1) @ K.T
        if block.reference is not None:  # With outputs, the set points have gains of their own.
            points, used = block.reference[rows - 1], ~block.saturated[rows]
            points = points - points[used].mean(axis=0)
            left = (block.u - block.e)[rows] - fitted
            fitted += points @ np.linalg.lstsq(points[used], left[used], rcond=None)[0]
        return rows, fitted

    def _predict(
        self, block: Block, time_s: Array, runs: np.ndarray, held: np.ndarray, result: Result
    ) -> tuple[str, dict[str, Array] | None]:
        """By the best model that the rows allow, and which that was."""
        y, every = block.x[:, predicted_states(self._settings)], np.ones_like(held)
        if self._settings.design is not None:
            choices = [("design", self._designed(), every, every)]
        elif result.A is None:
            choices = []
        else:
            choices = [
                ("held out", self._estimated(self._refit(block, runs, ~held)), ~held, held),
                ("fitted", self._estimated(result), every, every),
            ]
        reason = "no model"
        for source, model, fitted, tested in choices:
            if model is None or not (np.isfinite(model.F).all() and np.isfinite(model.G).all()):
                continue
            stretch = len(y) // (PARTS if tested is held else 3)
            if checked := check_model(Predictor(model, block, y, stretch), runs, fitted, tested):
                return source, {"start_s": time_s[checked[0]], **checked[1]}
            reason = "too short"
        return reason, None

    def _refit(self, block: Block, runs: np.ndarray, chosen: np.ndarray) -> Result:
        from rt_core.controller import Controller

        controller = Controller(self._rig, self._settings.document)
        controller.preload(run_blocks(block, runs, chosen), probed=self._probed)
        return controller.conclude()

    def _estimated(self, result: Result) -> SteppedModel | None:
        if result.A is None or result.B is None:
            return None
        period_s = self._rig.period_s
        inputs = result.B if result.D is None else np.hstack([result.B, result.D])
        F, G = discretise(result.A, inputs, period_s)
        C = np.eye(len(F))[predicted_states(self._settings)] if result.C is None else result.C
        return SteppedModel(F, G, C, (result.delay_s or 0.0) / period_s)

    def _designed(self) -> SteppedModel | None:
        rig, design = self._rig, self._settings.design
        if design is None or (design := design.at_step(rig.period_s)) is None:
            return None
        D = design.D if design.D.shape[1] == rig.z else np.zeros((rig.n, rig.z))
        C = np.eye(rig.n)[predicted_states(self._settings)]
        return SteppedModel(design.A, np.hstack([design.B, D]), C, 0.0)


def _law(
    block: Block, time_s: Array, runs: np.ndarray, rows: np.ndarray, fitted: Array
) -> dict[str, Array] | None:
    """The feedback in these `rows` against the `fitted` one, given a constant for each run."""
    used, feedback = ~block.saturated[rows], (block.u - block.e)[rows]
    if not used.any():
        return None
    fitted += mean_by_run((feedback - fitted)[used], runs[rows][used], runs[rows])
    size = feedback[used].std(axis=0)
    motion = used * (((feedback - feedback[used].mean(axis=0)) / (size + 1e-300)) ** 2).sum(axis=1)
    # Capped, so that the close-up shows a lively stretch, and not just the greatest spike.
    totals = np.append(0, np.cumsum(np.minimum(motion, 1.0)))
    length = min(CLOSE_UP_ROWS, len(rows))
    first = int(np.argmax(totals[length:] - totals[:-length]))
    near = slice(first, first + length)
    points = np.concatenate(
        [spread_out(np.flatnonzero(used), MAX_POINTS), spread_out(np.flatnonzero(~used), 400)]
    )
    return {
        "time_s": time_s[rows[near] - 1],
        "used": used[near].astype(float),
        "input": block.u[rows[near]],
        "fitted": fitted[near] + block.e[rows[near]],
        "point_used": used[points].astype(float),
        "feedback": feedback[points],
        "fitted_feedback": fitted[points],
        "residual_rms": np.sqrt(((feedback - fitted)[used] ** 2).mean(axis=0)),
        "feedback_rms": size,
    }
