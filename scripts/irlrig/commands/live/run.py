"""`irlrig run`: a simulated plant and a controller, each in its own process."""

import argparse
from functools import partial

from irlrig.launch import link_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    text = "a TOML file or a built-in name (default: paper)"
    parser.add_argument("scenario", nargs="?", default="paper", metavar="SCENARIO", help=text)
    text = "realtime (the default) keeps the plant's period; lockstep is fast and repeatable"
    parser.add_argument("--clock", choices=("realtime", "lockstep"), default="realtime", help=text)
    link_flags.add_learning_flags(parser)
    link_flags.add_transport_flag(parser)
    link_flags.add_watchdog_flag(parser, "one second")
    link_flags.add_realtime_flags(parser, two_processes=True)


def run(args: argparse.Namespace) -> int:
    """Launch, show progress, and print the result."""
    from bridge.process.stopping import StopRequest
    from irlrig.launch.child import load_for_forking
    from irlrig.launch.launcher import Launch, launch
    from irlrig.scenario.document import load_document

    fork = load_for_forking()
    read = partial(load_document, args.scenario, duration=args.duration, seed=args.seed)
    choices = Launch(
        method=args.method,
        clock=args.clock,
        out=args.out,
        expert_log=link_flags.expert_log(args),
        telemetry=link_flags.telemetry_endpoint(args),
        watchdog_ticks=args.watchdog,
        transport=args.transport or "ipc",
        tuning=tuple(link_flags.realtime_options(args, cpu) for cpu in args.cpu),
        show=not args.quiet,
    )
    stop = StopRequest()
    with stop.on_signals():
        result, folder = launch(read, choices, stop, fork)

    from irlrig.display.live_summary import print_live_result

    return print_live_result(result, folder, args.json)
