"""`irlrig controller`: connect to a plant, learn, and take over its learner."""

import argparse
import contextlib
import os
from dataclasses import replace
from pathlib import Path

from irlrig.launch import link_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add, seconds = parser.add_argument, link_flags.seconds
    text = "a TOML file or a built-in name; [plant] and [expert] are not read"
    add("scenario", nargs="?", default="paper", metavar="SCENARIO", help=text)
    text = "the plant's endpoint (default: %(default)s)"
    add("--endpoint", default=link_flags.DEFAULT_ENDPOINT, help=text)
    link_flags.add_learning_flags(parser)
    add(
        "--checkpoint", type=Path, metavar="FILE", help="resume from this file, and keep it current"
    )
    text = "stop this long after hand-over (default: keep control until stopped)"
    add("--hold", type=seconds, metavar="S", help=text)
    text = "how long to wait for the plant at the start (default: %(default)g)"
    add("--connect-timeout", type=seconds, default=30.0, metavar="S", help=text)
    text = "the silence after which the plant counts as lost (default: %(default)g)"
    add("--timeout", type=seconds, default=3.0, metavar="S", help=text)
    link_flags.add_connecting_flags(parser)
    link_flags.add_realtime_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Control in this process, with the live view in another."""
    from bridge.link.endpoints import private_endpoint
    from bridge.process.stopping import StopRequest
    from bridge.records import run_folder
    from irlrig.display.live_summary import print_live_result
    from irlrig.display.live_view import name_processes, view_in_own_process
    from irlrig.display.notices import say
    from irlrig.launch.controller_process import control, load_controller
    from irlrig.scenario.document import load_document

    document = load_document(args.scenario, duration=args.duration, seed=args.seed)
    options = {"wait": args.wait, "hold_s": args.hold, "silence_s": args.timeout}
    job = replace(
        link_flags.controller_job(args, document, args.connect_timeout, **options),
        checkpoint=args.checkpoint,
        expert_log=link_flags.expert_log(args),
        view_endpoint=None if args.quiet else private_endpoint(),
        telemetry=link_flags.telemetry_endpoint(args),
        tuning=link_flags.realtime_options(args, args.cpu),
        folder=None if args.out is None else run_folder.claim(args.out),
    )
    stop = StopRequest()
    heading = name_processes(None, os.getpid(), job.endpoint)
    view = job.view_endpoint and view_in_own_process(job.view_endpoint, args.share_cpus, heading)
    with view or contextlib.nullcontext(say) as tell:
        load_controller(tell)
        with stop.on_signals():
            result = control(job, stop, tell)
    return print_live_result(result, job.folder, args.json)
