"""The `irlrig` command.

Each command is a module of `irlrig.commands` with `add_arguments(parser)` and `run(args)`, which
returns the exit status. Only the chosen one is imported, and it imports heavy libraries inside
`run`, so that help and usage errors come at once.
"""

import argparse
import atexit
import contextlib
import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import NoReturn, TextIO

from rt_core.errors import InputError, IrlrigError

LIVE = {
    "run": "simulate a scenario: start a plant and a controller, and learn",
    "plant": "serve the simulator or your own rig to a controller",
    "controller": "connect to a plant, learn, and take over its learner",
    "bridge": "serve a microcontroller on a serial port as a plant",
    "conform": "check your own plant against the protocol",
    "latency": "measure the loop's timing beside a bare echo",
    "keygen": "make a key pair for an encrypted link",
}
OFFLINE = {
    "fit": "learn from logs, or list their signals",
    "invert": "find the cost behind a gain on a given model, with no log",
    "scenarios": "list the built-in scenarios, or print one as a starting file",
    "sweep": "run a scenario over seeds and parameter grids",
    "replay": "reproduce a recorded run, or relearn it with other settings",
    "export": "write a recording as CSV or .mat, or the learned law as C",
    "report": "write a run or a fit as one HTML file",
    "reproduce": "run the paper's three experiments",
}
COMMANDS = LIVE | OFFLINE
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Status: 0 success, 1 not converged, 2 bad input, 3 link or rig failure."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # Or the last collection, of numba's objects, takes a third of a second.
        atexit.register(gc.freeze)
    # The matrices are small, and BLAS threads would take the cores that the loop needs.
    os.environ.update(dict.fromkeys(_ONE_THREAD, "1"))
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the locale's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            args = _parser(words).parse_args(words)
            return int(_module(args.command).run(args))
        finally:
            _flush(sys.stdout)
    except IrlrigError as error:
        return _fail(words, str(error), error.exit_status)
    except KeyboardInterrupt:
        return _fail(words, "interrupted", 1)
    except BrokenPipeError:
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(words, f"{place}{error.strerror or error}", 2)
    except MemoryError:
        return _fail(words, "there is not enough memory; free some, or give less data", 2)


def _flush(stream: TextIO | None, *lines: str) -> None:
    """Write out all now. What cannot be written is dropped, or Python would fail at its exit."""
    if stream is not None:
        try:
            stream.writelines(f"{line}\n" for line in lines)
            stream.flush()
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            raise OSError(error.errno, error.strerror, "standard output") from None


def _module(command: str) -> ModuleType:
    return import_module(f"irlrig.commands.{'live' if command in LIVE else 'offline'}.{command}")


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    from irlrig import __version__

    parser = _Parser(
        prog="irlrig", description="Learn the cost that an expert controller optimises."
    )
    parser.add_argument("--version", action="version", version=f"irlrig {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # Abbreviated flags would stop working as soon as a later flag shared their prefix.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:
            _module(name).add_arguments(command)
    return parser


def _fail(words: Sequence[str], message: str, status: int) -> int:
    as_json = json.dumps({"status": "aborted", "reason": message, "error": message})
    with contextlib.suppress(OSError):
        _flush(sys.stderr, f"irlrig: {message}")
    with contextlib.suppress(OSError):
        _flush(sys.stdout if "--json" in words else None, as_json)
    return status
