"""Names and schemas of a recording, shared by its writer and its reader.

Messages are JSON, the one self-describing encoding that Foxglove and PlotJuggler both take.
Python prints the shortest decimal that reads back as the same float64, so nothing is rounded.
"""

from typing import Any

RECORDING_FORMAT = 3
HEADER_NAME = "irlrig"
START_NAME = "start.npz"
SIGNALS = ("x", "u", "d", "e", "reference")
TIMINGS = ("round_trip_us", "lateness_us", "compute_us", "missed")


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties}


_NUMBER, _INTEGER = {"type": "number"}, {"type": "integer"}
_TEXT, _FLAG = {"type": "string"}, {"type": "boolean"}
_VECTOR = {"type": "array", "items": _NUMBER}
_HALF = _object(**dict.fromkeys(SIGNALS, _VECTOR), saturated=_FLAG)
# Matrices are flat, row by row: Foxglove's schemas have no arrays of arrays.
MATRICES = ("K", "L", "P", "Q", "R")

SCHEMAS = {
    "sample": _object(
        tick=_INTEGER,
        expert=_HALF,
        learner=_HALF,
        restart=_FLAG,
        elapsed_s=_NUMBER,
        rejected=_INTEGER,
        pace=_TEXT,
        timing=_object(**dict.fromkeys(TIMINGS, _NUMBER)),
    ),
    "update": _object(
        tick=_INTEGER,
        index=_INTEGER,
        **dict.fromkeys(MATRICES, _VECTOR),
        error_estimate=_NUMBER,
        excitation=_NUMBER,
    ),
    "progress": _object(phase=_TEXT, error_estimate=_NUMBER, excitation=_NUMBER),
    "event": _object(event=_TEXT, reason=_TEXT, count=_INTEGER, tick=_INTEGER),
    "result": _object(status=_TEXT, method=_TEXT, reason=_TEXT),
}
