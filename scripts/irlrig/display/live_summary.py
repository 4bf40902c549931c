"""The end of a live run: the result, how the link did, and the exit status."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bridge.process.realtime import describe_tuning
from irlrig.display.notices import say
from irlrig.display.summary import fitted, print_result


def print_live_result(result: Mapping[str, Any], folder: Path | None, as_json: bool) -> int:
    """As `print_result`, but a failed link or rig gives 3 whatever the verdict."""
    status = print_result(result, as_json)
    link = result["link"]
    if not as_json:
        if counts := link["plant"]:
            missed, ticks = counts.get("missed"), counts.get("ticks")
            print(fitted(f"Link ({link['clock']}): {missed} of {ticks} ticks missed."))
        for process, in_force in result["realtime"].items():
            if in_force:
                print(fitted(f"{process.title()} process: {describe_tuning(in_force)}."))
    if folder is not None:
        say(f"the run is in {folder}")
    if link["failed"] or link["ended"] == "envelope":
        safe = "the plant went to its safe state: " * (link["ended"] in ("watchdog", "envelope"))
        say(safe + link["reason"])
        return 3 if link["failed"] else 1
    return status
