"""The flags that the live commands share, and what they turn into. Nothing heavy is imported."""

import argparse
import contextlib
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rt_core.errors import InputError
from rt_core.methods import METHODS

if TYPE_CHECKING:
    from bridge.link.keys import ControllerKeys
    from bridge.process.realtime import RealtimeOptions
    from irlrig.launch.controller_process import ControllerJob
    from rt_core.signals import Rig

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5870"


def whole(low: int, high: int) -> Callable[[str], int]:
    """An argparse type: a whole number in [low, high]."""

    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 20 and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"give a whole number from {low} to {high}")
        return int(text)

    return parse


def number(advice: str, low: float = 0, high: float = sys.float_info.max) -> Callable[[str], float]:
    """An argparse type: a number in [low, high]."""

    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if low <= float(text) <= high:
                return float(text)
        raise argparse.ArgumentTypeError(advice)

    return parse


seconds = number("give a number of seconds, such as 2.5")
cpu_number = whole(0, 4095)


def add_realtime_flags(parser: argparse.ArgumentParser, two_processes: bool = False) -> None:
    """The flags of `RealtimeOptions`. With `two_processes`, `--cpu` gives a pair."""
    group = parser.add_argument_group("real time (a refused request warns, and the run goes on)")
    if two_processes:
        text = "pin the plant and the controller to one CPU, or to one each"
        group.add_argument(
            "--cpu", type=_cpu_pair, default=(None, None), metavar="N[,N]", help=text
        )
    else:
        group.add_argument("--cpu", type=cpu_number, metavar="N", help="pin the loop to this CPU")
    text = "run under SCHED_FIFO at this priority (50 if none is given)"
    group.add_argument("--fifo", type=whole(1, 99), nargs="?", const=50, metavar="PRIO", help=text)
    group.add_argument("--lock-memory", action="store_true", help="keep all memory in RAM")
    text = "take neither a core nor real-time priority for the loop, and never spin"
    group.add_argument("--share-cpus", action="store_true", help=text)


def realtime_options(args: argparse.Namespace, cpu: int | None) -> "RealtimeOptions":
    """What the real-time flags ask of the process that is to run on `cpu`."""
    from bridge.process.realtime import RealtimeOptions

    return RealtimeOptions(cpu, args.fifo, args.lock_memory, args.share_cpus)


def add_transport_flag(parser: argparse.ArgumentParser) -> None:
    """`--transport`, for a command that starts both ends."""
    text = "ZeroMQ's ipc (the default) or tcp, or a plain unix socket for the highest rates"
    parser.add_argument("--transport", choices=("ipc", "tcp", "unix"), help=text)


def _cpu_pair(text: str) -> tuple[int, int]:
    first, _, second = text.partition(",")
    return cpu_number(first), cpu_number(second or first)


def add_watchdog_flag(parser: argparse.ArgumentParser, default: str) -> None:
    """`--watchdog`."""
    text = (
        f"missed commands in a row that bring the safe state (safety.watchdog_ticks, or {default})"
    )
    parser.add_argument("--watchdog", type=whole(1, 10**9), metavar="TICKS", help=text)


def add_learning_flags(parser: argparse.ArgumentParser) -> None:
    """What `run` and `controller` have in common."""
    add = parser.add_argument
    add("--method", choices=METHODS, default="direct", help="default: direct")
    add("--duration", type=seconds, metavar="S", help="the most plant time that learning may take")
    add("--seed", type=whole(0, 2**63 - 1), metavar="N", help="replaces the scenario's seed")
    add("--out", type=Path, metavar="DIR", help="keep result.json and a recording here")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--quiet", action="store_true", help="show no progress")
    add("--expert-log", type=Path, metavar="LOG", help="take the expert's data from this log")
    add("--mapping", type=Path, metavar="TOML", help="the columns of --expert-log")
    add("--telemetry", metavar="ENDPOINT", help="publish states, updates and progress here")
    add("--insecure", action="store_true", help="let other hosts read --telemetry")


def expert_log(args: argparse.Namespace) -> tuple[Path, Path] | None:
    """The log and its mapping, if both are given and exist."""
    if args.expert_log is None and args.mapping is None:
        return None
    if args.expert_log is None or args.mapping is None:
        raise InputError("--expert-log and --mapping go together; give both")
    for path in (args.expert_log, args.mapping):
        if not path.exists():
            raise InputError(f"{path} does not exist; check --expert-log and --mapping")
    return args.expert_log, args.mapping


def telemetry_endpoint(args: argparse.Namespace) -> str | None:
    """`--telemetry`, checked."""
    if args.telemetry is not None:
        from bridge.learner.telemetry import check_telemetry_endpoint

        check_telemetry_endpoint(args.telemetry, args.insecure)
    return args.telemetry


def add_connecting_flags(parser: argparse.ArgumentParser, can_wait: bool = True) -> None:
    """The flags that `controller_job` reads, apart from `--endpoint`."""
    add = parser.add_argument
    add("--rearm", action="store_true", help="take a plant out of its latched safe state")
    if can_wait:
        add("--wait", action="store_true", help="wait for the plant without limit")
    add = parser.add_argument_group("two hosts (see irlrig keygen)").add_argument
    add("--key", type=Path, metavar="FILE", help="this controller's .key_secret file")
    add("--plant-key", type=Path, metavar="FILE", help="the plant's .key file")


def controller_keys(args: argparse.Namespace) -> "ControllerKeys | None":
    """`--key` and `--plant-key`, read."""
    from bridge.link.keys import ControllerKeys

    if (args.key is None) != (args.plant_key is None):
        raise InputError("--key and --plant-key go together; give both")
    return None if args.key is None else ControllerKeys.read(args.key, args.plant_key)


def controller_job(
    args: argparse.Namespace, document: Mapping[str, Any], connect_s: float, **options: Any
) -> "ControllerJob":
    """For a plant that someone else has started. `options` are those of `ControllerOptions`."""
    from bridge.controller.loop import ControllerOptions
    from bridge.link.endpoints import check_endpoint
    from irlrig.launch.controller_process import ControllerJob
    from rt_core.settings import CONTROLLER_KEYS, check_before_handshake

    check_endpoint(args.endpoint)
    check_before_handshake(document)
    return ControllerJob(
        args.endpoint,
        {key: document[key] for key in CONTROLLER_KEYS if key in document},
        args.method,
        keys=controller_keys(args),
        connect_s=math.inf if args.wait else connect_s,
        options=ControllerOptions(args.rearm, **options),
    )


def add_serving_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of any command that serves a rig with `serve_from_flags`."""
    parser.add_argument(
        "--endpoint", default=DEFAULT_ENDPOINT, help="where to bind (default: %(default)s)"
    )
    add_watchdog_flag(parser, "20")
    parser.add_argument("--once", action="store_true", help="exit after the first controller")
    add = parser.add_argument_group("two hosts (see irlrig keygen)").add_argument
    add("--key", type=Path, metavar="FILE", help="this plant's .key_secret file")
    text = "a controller's .key file, or a folder of them; may be repeated"
    add("--allow", type=Path, action="append", default=[], metavar="PATH", help=text)
    add("--insecure", action="store_true", help="bind beyond loopback without keys")
    add_realtime_flags(parser)


def serve_from_flags(
    make_rig: Callable[[], "Rig"], document: Mapping[str, Any], clock: str, args: argparse.Namespace
) -> int:
    """Serve a rig until it or the user ends the run, and return the exit status."""
    from bridge.link.keys import PlantKeys
    from bridge.process.stopping import StopRequest
    from irlrig.display.notices import say
    from irlrig.launch.plant_process import PlantJob, serve

    if args.allow and args.key is None:
        raise InputError("--allow needs --key, this plant's own .key_secret file")
    keys = None if args.key is None else PlantKeys.read(args.key, args.allow)
    tuning = realtime_options(args, args.cpu)
    job = PlantJob(
        args.endpoint, document, clock, args.watchdog, args.once, keys, args.insecure, tuning
    )
    stop = StopRequest()
    with stop.on_signals():
        outcome = serve(make_rig, job, stop)
    say(outcome.reason)
    say(", ".join(f"{name} {count}" for name, count in outcome.counts.items()))
    return {"watchdog": 3, "envelope": 1}.get(outcome.cause, 0)
