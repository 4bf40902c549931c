"""`irlrig fit`: learn from a log. Each flag sets the mapping key of the same name."""

import argparse
import csv
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from irlrig.display.notices import compile_notice
from irlrig.display.progress_bar import progress_bar
from irlrig.display.summary import print_result, printable

_LEARNER_FLAGS = ("tolerance", "gamma", "structure", "cost")
_NOT_KEYS = ("command", "log", "mapping", "json", "out", "method", *_LEARNER_FLAGS)
_LISTING_KEYS = {"format", "time", "time_unit", "period", "decimal"}
_SET_ASIDE = {
    "left_out": "rows that are not the expert's",
    "incomplete": "rows with an empty cell",
    "repeated": "repeated time stamps",
    "settling": "rows while the rate filter settled",
    "pauses": "pauses",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.epilog = (
        "COLS is a list such as theta,alpha,rate:theta, where rate: derives a velocity and "
        "integral: the integral of a state's error. "
        "The law fitted is input = -K (state - reference) + probe + feedforward + constant."
    )
    add = parser.add_argument
    text = "log files: runs if they have the same columns, else joined on time; alone, listed"
    add("log", type=Path, nargs="+", metavar="LOG", help=text)
    add("--mapping", type=Path, metavar="TOML", help="a file of these settings; flags win over it")
    add("--out", type=Path, metavar="DIR", help="keep the result and mapping, for irlrig report")
    add("--json", action="store_true", help="print one JSON object")

    add = parser.add_argument_group("columns").add_argument
    add("--time", type=_time, metavar="COLS", help="the time stamps; one column for each clock")
    for name, kind, text in (
        ("state", _names, "the states"),
        ("output", _names, "the measured outputs, in place of --state"),
        ("input", _names, "the inputs that the plant received"),
        ("probe", _names_or_zeros, "the probing signal in each input; 0 for none"),
        ("reference", _names_or_zeros, "the set point of each state; 0 for none"),
        ("feedforward", _names_or_zeros, "any other term added to each input; 0 for none"),
        ("disturbance", _names, "measured disturbances; needs --gamma"),
        ("saturated", _names, "flags that are not zero where a limit acted"),
    ):
        add(f"--{name}", type=kind, metavar="COLS", help=text)
    add("--restart", metavar="COL", help="a flag that is not zero where the state was reset")
    add("--active", metavar="COL", help="a flag that is not zero where the expert was in control")

    add = parser.add_argument_group("time").add_argument
    text = "s (the default), ms, us, ns, min, h, or the seconds in one unit"
    add("--time-unit", type=_units, metavar="UNIT", help=text)
    add("--period", type=float, metavar="S", help="the time between rows, in place of --time")
    text = "use these seconds, counted from the first stamp; either end may be left out"
    add("--window", type=_window, metavar="START,END", help=text)
    add("--max-step", type=float, metavar="S", help="a longer step between rows is a gap")
    text = "how states from another clock are read at the input's stamps (default: by the data)"
    add("--join", choices=("linear", "previous"), help=text)

    add = parser.add_argument_group("signals").add_argument
    add("--offset", type=_by_column, metavar="COL=X,...", help="subtract X from a column")
    add("--scale", type=_by_column, metavar="COL=X,...", help="then multiply it by X")
    add("--wrap", type=_names, metavar="COLS", help="then wrap these angles to +-pi")
    text = "the cut-off of the filter behind each rate:COL, or none"
    add("--rate-filter", type=_number_or_word, metavar="RAD_S", help=text)
    text = "logged columns that are the rates of positions, however they were filtered"
    add("--rate-of", type=_pairs, metavar="RATE=COL,...", help=text)
    text = "the limit on each input: a magnitude, or LOW:HIGH"
    add("--input-limit", type=_limits, metavar="X,...", help=text)
    text = "a limit on the feedback alone, before probe and feed-forward are added"
    add("--feedback-limit", type=_limits, metavar="X,...", help=text)
    switch = argparse.BooleanOptionalAction
    add("--input-late", action=switch, help="a row holds the input that led to its state")
    add("--probe-late", action=switch, help="so for probe and feed-forward (default: as the input)")
    add("--reference-late", action=switch, help="a row holds the set point of the row before")
    add("--feedforward-independent", action=switch, help="it was not computed from the state")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV's decimal mark, if in doubt")

    add = parser.add_argument_group("learning").add_argument
    add("--method", default="direct", help="direct (the default), newton or paper")
    add("--tolerance", type=float, metavar="X", help="the relative error allowed (default: 0.01)")
    add("--structure", choices=("full", "diagonal"), help="of Q and R (default: full)")
    add("--model", metavar="FILE", help="a workspace that holds the design model's A and B")
    add("--cost", choices=("continuous", "discrete"), help="lqr's integral, or dlqr's sum")
    add("--order", type=int, metavar="N", help="the plant's order, with --output")
    add("--gamma", type=float, metavar="X", help="the weight on --disturbance")
    add("--band", type=_numbers, metavar="LOW,HIGH", help="the band of interest, in rad/s")


def run(args: argparse.Namespace) -> int:
    """Read the log, learn, and print the result."""
    from irlrig.offline.fitting import fit, merged_mapping

    given = {key: value for key, value in vars(args).items() if value is not None}
    keys = {key: value for key, value in given.items() if key not in _NOT_KEYS}
    if learner := {key: given[key] for key in _LEARNER_FLAGS if key in given}:
        keys["learner"] = learner
    if not (args.mapping or args.out or keys.keys() - _LISTING_KEYS):
        return _list(args.log, merged_mapping(None, keys), args.json)
    with progress_bar("reading") as show, compile_notice("learner"):
        result = fit(
            args.log,
            args.mapping,
            out=args.out,
            method=args.method,
            on_read=lambda rows, share: show(f"{rows:,} rows", share),
            **keys,
        )
    status = print_result(result.to_dict(), args.json)
    if not args.json:
        print(*map(printable, _log_lines(result.extras["log"])), sep="\n")
        if args.out:
            print(printable(f"Kept in {result.extras['out']}; irlrig report draws it."))
    return status


def _list(logs: list[Path], document: Mapping[str, Any], as_json: bool) -> int:
    """The table is made of comments, so that the whole output is a mapping file."""
    from bridge.logs.guess import starting_mapping
    from bridge.logs.listing import list_signals

    signals, notes = list_signals(logs, document)
    mapping = starting_mapping(signals)
    if as_json:
        listed = [{k: v for k, v in vars(s).items() if k != "sample"} for s in signals]
        print(json.dumps({"signals": listed, "mapping": mapping, "warnings": notes}))
        return 0
    width = min(max(len(signal.name) for signal in signals) + 1, 60)
    lines, log = [], None
    for signal in signals:
        if signal.log != log:
            log = signal.log
            heads = "".join(f"{head:>12}" for head in ("rows", "rate (Hz)", "min", "max"))
            lines += [log, f"  {'':{width}}{heads}  time"]
        figures = (signal.rate_hz, signal.low, signal.high)
        cells = "".join(f"{'-' if x is None else format(x, '.5g'):>12}" for x in figures)
        lines.append(f"  {signal.name:{width}}{signal.rows:12,}{cells}  {signal.time or '-'}")
    lines += [
        *(f"Warning: {note}" for note in notes),
        "",
        "A mapping to start from. The roles, and the time unit behind the rates, are guesses.",
        "Save this text as map.toml, correct it, and add --mapping map.toml to the command.",
    ]
    print(*(f"# {printable(line)}".rstrip() for line in lines), mapping, sep="\n")
    return 0


def _log_lines(log: Mapping[str, Any]) -> list[str]:
    lines = [
        f"States: {', '.join(log['states'])}. Inputs: {', '.join(log['inputs'])}.",
        f"Used {log['used']:,} of {log['rows']:,} rows, {log['period_s']:.4g} s apart; "
        f"{log['saturated']:,} saturated.",
    ]
    if runs := log["runs"]:
        lines.append(f"{len(runs)} runs, each with its own offsets: {'; '.join(runs)}.")
    if log["overflows"]:
        lines.append(f"A clock passed midnight or a counter wrapped ({log['overflows']:,}).")
    lines += log["joined"]
    gaps = [f"{text} ({log[key]:,})" for key, text in _SET_ASIDE.items() if log[key]]
    return lines + ([f"Gaps: {', '.join(gaps)}."] if gaps else [])


def _names(text: str) -> list[str]:
    """Split as a CSV row, so that a name with a comma can be quoted."""
    return [name.strip() for name in next(csv.reader([" ".join(text.splitlines())]), [])]


def _time(text: str) -> list[str]:
    """A comma inside brackets is part of one name, as in `time (s, from start)`."""
    return [text] if re.fullmatch(r"[^,]*[(\[][^)\]]*,[^)\]]*[)\]]", text) else _names(text)


def _units(text: str) -> float | str | list[float | str]:
    units = [_number_or_word(part.strip()) for part in text.split(",")]
    return units if len(units) > 1 else units[0]


def _names_or_zeros(text: str) -> list[str | int]:
    return [0 if name == "0" else name for name in _names(text)]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _numbers(text: str) -> list[float]:
    return [_number(part) for part in text.split(",")]


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _window(text: str) -> list[float]:
    start, comma, end = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError("write START,END, as in 4,16 or ,12")
    return [_number(start or "0"), _number(end) if end else math.inf]


def _pairs(text: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in _names(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError("write COL=X, as in theta=3.14159 or vel=pos")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _by_column(text: str) -> dict[str, float]:
    return {name: _number(value) for name, value in _pairs(text).items()}


def _limits(text: str) -> list[list[float]]:
    ends = [[_number(end) for end in item.split(":")] for item in text.split(",")]
    return [pair if len(pair) > 1 else [-pair[0], pair[0]] for pair in ends]
