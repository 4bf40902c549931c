"""A sweep's journal: one line of JSON for the plan, then one for each finished run."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from irlrig.sweep.digests import build, file_digests
from irlrig.sweep.outcomes import FIGURES, STATUSES, Outcome
from irlrig.sweep.plan import Plan
from rt_core.errors import InputError

JOURNAL_FORMAT = 2  # Format 1 has no digests: of its files, or in its version.
JOURNAL_NAME = "journal.jsonl"
MAX_LINE_BYTES = 1 << 24
_KIND = "irlrig sweep"
_PLAN_WORDS = {
    "scenario": "scenario",
    "method": "method",
    "axes": "grid",
    "first_seed": "first seed",
    "seeds": "number of seeds",
}


class Journal:
    """Lines are only appended, so a kill can damage only the last, which is then run again."""

    def __init__(self, path: Path, file: BinaryIO, plan: Plan) -> None:
        self.doubts: list[str] = []  # Why the runs in it may differ from new ones.
        self._path, self._file = path, file
        self._offsets = np.zeros(plan.runs, dtype=np.int64)  # Of each run's line; 0 if none.
        header = {"kind": _KIND, "format": JOURNAL_FORMAT, "irlrig": build(), **asdict(plan)}
        header["files"] = file_digests(plan)
        file.seek(0)
        first, ours = file.readline(MAX_LINE_BYTES), _line(header)
        if not first.endswith(b"\n") and ours.startswith(first):
            file.truncate(0)
            self._append(ours)
        else:
            self._check_header(first, json.loads(ours))
            self._scan()

    def __iter__(self) -> Iterator[Outcome]:
        """The finished runs, in the plan's order."""
        for offset in self._offsets:
            if offset:
                self._file.seek(int(offset))
                yield self._parse(self._file.readline())

    def add(self, outcome: Outcome) -> None:
        """Record a finished run."""
        entry = {
            key: "inf" if value == math.inf else value for key, value in outcome._asdict().items()
        }
        self._offsets[outcome.run] = self._append(_line(entry))

    def _append(self, line: bytes) -> int:
        offset = self._file.seek(0, os.SEEK_END)
        try:
            self._file.write(line)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot write {self._path}: {error.strerror}; the same command will resume"
            ) from None
        return offset

    def _check_header(self, line: bytes, ours: dict[str, Any]) -> None:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not (line.endswith(b"\n") and isinstance(header, dict) and header.get("kind") == _KIND):
            raise InputError(f"{self._path} is not a sweep's journal; choose another --out folder")
        if header.get("format") not in (1, JOURNAL_FORMAT):
            raise InputError(f"{self._path} has a newer format; upgrade irlrig")
        others = [text for key, text in _PLAN_WORDS.items() if header.get(key) != ours[key]]
        if not others and header.get("files", ours["files"]) != ours["files"]:
            raise InputError(
                f"{' or '.join(ours['files'])} has changed since the sweep in {self._path.parent} "
                "began; put the earlier file back to resume it, or choose another --out folder"
            )
        if others:
            raise InputError(
                f"{self._path.parent} holds a sweep with another {' and '.join(others)}; "
                "repeat its command to resume it, or choose another --out folder"
            )
        if (maker := header.get("irlrig")) != build():
            self.doubts.append(f"irlrig has changed since, from version {maker} to {build()}")
        if "files" not in header:
            self.doubts += [f"{name} may have changed since" for name in ours["files"]]

    def _scan(self) -> None:
        offset, number = self._file.tell(), 1
        while line := self._file.readline(MAX_LINE_BYTES):
            number += 1
            if not line.endswith(b"\n") and len(line) < MAX_LINE_BYTES:
                self._file.truncate(offset)
                return
            try:
                if line.strip():
                    self._offsets[self._parse(line).run] = offset
            except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
                raise InputError(
                    f"{self._path}, line {number} is damaged; delete it, and its run is repeated"
                ) from None
            offset += len(line)

    def _parse(self, line: bytes) -> Outcome:
        entry = json.loads(line)
        run, status = entry["run"], entry["status"]
        if not (type(run) is int and 0 <= run < len(self._offsets) and status in STATUSES):
            raise ValueError
        figures = (None if entry[key] is None else float(entry[key]) for key in FIGURES)
        return Outcome(run, status, str(entry["reason"]), *figures)


@contextmanager
def open_journal(folder: Path, plan: Plan) -> Iterator[Journal]:
    """Begin or resume the journal in `folder`, and keep other sweeps out of it meanwhile."""
    path = folder / JOURNAL_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} is a file or lies under one; --out takes a folder") from None
    if not path.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds other files; choose a new or empty --out folder")
    with path.open("a+b") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another sweep is running in {folder}; wait for it") from None
        yield Journal(path, file, plan)


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry, allow_nan=False).encode() + b"\n"
