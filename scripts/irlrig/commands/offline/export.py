"""`irlrig export`: write a recording as CSV or .mat, or the learned law as C."""

import argparse
import sys
from pathlib import Path

from irlrig.commands.offline.recorded_run import add_run_argument, is_fit, open_run
from irlrig.display.summary import printable
from rt_core.errors import InputError

FORMATS = ("csv", "mat", "c")
DEFAULT_PREFIX = "irl_law"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_argument(parser)
    text = "c is the learned law (default: the ending of --out, or else csv; c for a fit)"
    parser.add_argument("--format", choices=FORMATS, help=text)
    text = "a CSV of the updates, in place of the samples"
    parser.add_argument("--updates", action="store_true", help=text)
    text = "a new file (default: samples.csv, updates.csv, run.mat or law.c in DIR)"
    parser.add_argument("--out", type=Path, metavar="FILE", help=text)

    add = parser.add_argument_group("the law as C").add_argument
    add("--prefix", metavar="NAME", help=f"of every name in the file (default: {DEFAULT_PREFIX})")
    add("--double", action="store_true", help="compute in double, not float")
    text = "write a law that did not converge or pass the stability check, with a warning in it"
    add("--force", action="store_true", help=text)


def run(args: argparse.Namespace) -> int:
    fit = is_fit(args.run)
    ending = args.out.suffix.lower().removeprefix(".") if args.out else None
    kind = args.format or (("c" if fit else "csv") if ending is None else ending)
    if kind not in FORMATS or (ending in FORMATS and ending != kind):
        raise InputError(f"end {args.out} in .csv, .mat or .c, or give a --format that fits it")
    if kind != "csv" and args.updates:
        holds = "a .mat file always holds the updates" if kind == "mat" else "C holds only the law"
        raise InputError(f"{holds}; leave out --updates")
    if kind == "c":
        return _write_law(args, fit)
    if args.prefix is not None or args.double or args.force:
        raise InputError("--prefix, --double and --force go with --format c")
    if fit:
        raise InputError(f"{args.run} holds a fit, which has no samples; use --format c")
    return _write_recording(args, kind)


def _write_recording(args: argparse.Namespace, kind: str) -> int:
    from bridge.files.whole_file import whole_file
    from bridge.records import export

    if kind == "mat":
        name, write = "run.mat", export.write_mat
    elif args.updates:
        name, write = "updates.csv", export.write_updates_csv
    else:
        name, write = "samples.csv", export.write_samples_csv
    recording = open_run(args.run)
    path = args.out or recording.path.with_name(name)
    with whole_file(path) as file:
        rows = write(recording, file)
    for note in recording.notes():
        print(printable(note), file=sys.stderr)
    print(printable(f"Wrote {rows} rows to {path}"))
    return 0


def _write_law(args: argparse.Namespace, fit: bool) -> int:
    from bridge.files.whole_file import whole_file
    from irlrig.export import learned_law
    from irlrig.export.c_file import c_source

    if fit:
        folder, law = args.run, learned_law.of_fit(args.run)
    else:
        recording = open_run(args.run)
        folder, law = recording.path.parent, learned_law.of_run(recording)
    if law.faults and not args.force:
        faults = " ".join(law.faults)
        raise InputError(
            printable(f"this law is not vouched for. {faults} --force writes it anyway")
        )
    warnings = [f"WARNING: {text}" for text in (*law.faults, *law.cautions)]
    verdict = [] if law.faults else [f"The status is {law.result.status}: {law.result.reason}."]
    prefix = DEFAULT_PREFIX if args.prefix is None else args.prefix
    source = c_source(law.stored, [*warnings, *verdict, *law.notes], prefix, args.double)
    path = args.out or folder / "law.c"
    with whole_file(path) as file:
        file.write(source.encode("ascii"))
    for warning in warnings:
        print(printable(warning), file=sys.stderr)
    print(printable(f"Wrote the law to {path}"))
    return 0
