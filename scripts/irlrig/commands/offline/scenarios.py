"""`irlrig scenarios`: list the built-in scenarios, or print one as a starting file."""

import argparse
import itertools
import json
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from rt_core.errors import InputError

WIDTH = 80
NEXT_STEPS = (
    "\n\nRun one:         irlrig run NAME\nStart from one:  irlrig scenarios NAME > mine.toml"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this scenario's file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from irlrig.scenario.document import built_in

    files = built_in()
    if args.name is None:
        entries = [_entry(path) for path in files.values()]
        print(json.dumps({"scenarios": entries}) if args.json else _listing(entries))
        return 0
    if args.name not in files:
        raise InputError(f"{args.name!r} is not built in; choose from {', '.join(files)}")
    text = files[args.name].read_text(encoding="utf-8")
    print(json.dumps({**_entry(files[args.name]), "text": text}) if args.json else text.rstrip())
    return 0


def _entry(path: Path) -> dict[str, Any]:
    """A scenario's sizes, and its opening comment, which describes it and gives the credit."""
    text = path.read_text(encoding="utf-8")
    comment = itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())
    B = tomllib.loads(text)["plant"]["B"]
    return {
        "name": path.stem,
        "states": len(B),
        "inputs": len(B[0]) if isinstance(B[0], list) else 1,
        "description": " ".join(line.lstrip("# ") for line in comment),
    }


def _listing(entries: list[dict[str, Any]]) -> str:
    row = "{name:<13}{states:>6}{inputs:>7}  "
    lines = [row.format(name="name", states="states", inputs="inputs") + "description and credit"]
    for entry in entries:
        start = row.format(**entry)
        indents: Any = {"initial_indent": start, "subsequent_indent": " " * len(start)}
        lines += textwrap.wrap(entry["description"], WIDTH, **indents)
    return "\n".join(lines) + NEXT_STEPS
