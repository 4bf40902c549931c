"""`irlrig plant`: serve the simulator, or a rig written in Python."""

import argparse

from irlrig.launch import link_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    text = "a TOML file or a built-in name (default: paper, or none with --rig)"
    parser.add_argument("scenario", nargs="?", metavar="SCENARIO", help=text)
    text = "serve what this function or class returns; it may take the scenario's tables"
    parser.add_argument("--rig", metavar="MODULE:FACTORY", help=text)
    parser.add_argument(
        "--clock",
        choices=("realtime", "lockstep", "device"),
        default="realtime",
        help="realtime (the default) keeps the period; lockstep waits for each command; "
        "device is for a --rig whose read() waits for the hardware",
    )
    text = "replaces the scenario's seed"
    parser.add_argument("--seed", type=link_flags.whole(0, 2**63 - 1), metavar="N", help=text)
    link_flags.add_serving_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Serve until the run is over."""
    from bridge.link.endpoints import check_endpoint
    from irlrig.scenario.document import load_document
    from rt_core.errors import InputError
    from rt_core.settings import scenario_table

    check_endpoint(args.endpoint)
    if args.rig is not None:
        from irlrig.launch.rig_factory import find_factory

        document = load_document(args.scenario or {}, seed=args.seed)
        scenario_table(document)
        make_rig = find_factory(args.rig, document)
        return link_flags.serve_from_flags(make_rig, document, args.clock, args)
    if args.clock == "device":
        raise InputError("the simulator has no clock of its own; --clock device needs --rig")

    from irlrig.launch.plant_process import load_simulator
    from plant_sim.scenario import Scenario

    document = load_document(args.scenario or "paper", seed=args.seed)
    Scenario.read(document)  # A bad file is reported before the wait for kernels.
    simulator = load_simulator()(document)
    return link_flags.serve_from_flags(lambda: simulator, document, args.clock, args)
