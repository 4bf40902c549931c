"""The checks of `irlrig conform`, and what each has found so far."""

from typing import NamedTuple

CHECKS = (
    *("handshake", "format", "dimensions", "refusals", "ticks", "period", "applied input"),
    *("stale commands", "foreign commands", "bad messages", "one controller"),
    *("watchdog", "safe state", "stop"),
)


class Finding(NamedTuple):
    """The outcome of one of `CHECKS`."""

    check: str
    status: str  # "passed", "failed" or "skipped"
    detail: str


class Breach(Exception):
    """A fault after which the checks cannot go on: `(check, problem)`. "" is the current check."""


class Findings:
    """Details by check. A check that has failed once stays failed, with its first fault."""

    def __init__(self) -> None:
        self.failed: dict[str, str] = {}
        self.passed: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self.halted = "an earlier check failed"  # Why the rest did not run.

    def fail(self, check: str, problem: str | None) -> None:
        """Record a fault, if there is one."""
        if problem:
            self.failed.setdefault(check, problem)

    def judge(self, check: str, holds: bool, passed: str, failed: str) -> None:
        """Record one detail or the other."""
        if holds:
            self.passed[check] = passed
        else:
            self.fail(check, failed)

    def listed(self) -> list[Finding]:
        """One for each of `CHECKS`, in that order."""
        found = {check: ("skipped", self.skipped.get(check, self.halted)) for check in CHECKS}
        for status, details in (("passed", self.passed), ("failed", self.failed)):
            found |= {check: (status, detail) for check, detail in details.items()}
        return [Finding(check, *outcome) for check, outcome in found.items()]
