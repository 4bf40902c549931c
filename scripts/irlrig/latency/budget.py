"""A user's limits on the loop's figures. Nothing heavy is imported."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any

from irlrig.launch.link_flags import number

_TIMES = ("p50_us", "p99_us", "p999_us", "max_us")
# Where each figure lies in a measurement.
FIGURES: dict[str, tuple[str, ...]] = {
    **{name: ("loop", name) for name in (*_TIMES, "missed", "missed_percent")},
    **{
        f"{part}.{name}": ("loop", part, name)
        for part in ("lateness", "compute")
        for name in _TIMES
    },
    **{f"ratio.{name[:-3]}": ("ratio", name[:-3]) for name in _TIMES},
}


def read_limits(text: str) -> list[tuple[str, float]]:
    """An argparse type: `FIGURE=LIMIT[,FIGURE=LIMIT...]`."""
    limits = []
    for item in text.split(","):
        name, _, limit = (part.strip() for part in item.partition("="))
        if name not in FIGURES:
            raise argparse.ArgumentTypeError(
                f"write FIGURE=LIMIT, such as p99_us=400; the figures are {', '.join(FIGURES)}"
            )
        limits.append((name, number(f"give {name} a number from 0 up, with no unit")(limit)))
    return limits


def check(limits: Iterable[tuple[str, float]], figures: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each limit, with its `value` and whether it was `met`. An unknown value meets none."""
    checks = []
    for name, limit in limits:
        value: Any = figures
        for key in FIGURES[name]:
            value = value and value[key]
        met = value is not None and value <= limit
        checks.append({"figure": name, "limit": limit, "value": value, "met": met})
    return checks
