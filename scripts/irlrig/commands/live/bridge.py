"""`irlrig bridge serial`: serve a microcontroller as a plant."""

import argparse

from irlrig.launch import link_flags

MAX_BAUD = 100_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    links = parser.add_subparsers(dest="link", required=True, metavar="LINK")
    text = "a device that speaks the frames of docs/serial.md, and owns the clock"
    serial = links.add_parser("serial", help=text, description=text, allow_abbrev=False)
    serial.add_argument("port", metavar="PORT", help="such as /dev/ttyACM0")
    text = "a TOML file with the [safety] limits to enforce (default: no limits)"
    serial.add_argument("scenario", nargs="?", metavar="SCENARIO", help=text)
    baud = link_flags.whole(50, MAX_BAUD)
    text = "the firmware's baud rate (default: %(default)s)"
    serial.add_argument("--baud", type=baud, default=921_600, metavar="N", help=text)
    link_flags.add_serving_flags(serial)


def run(args: argparse.Namespace) -> int:
    """Serve until the run is over."""
    from bridge.link.endpoints import check_endpoint
    from bridge.rigs.serial_messages import baud_needed
    from bridge.rigs.serial_rig import SerialRig
    from irlrig.display.notices import say
    from irlrig.scenario.document import load_document
    from rt_core.settings import scenario_table

    check_endpoint(args.endpoint)
    document = load_document(args.scenario or {})
    scenario_table(document)

    def open_device() -> SerialRig:
        rig = SerialRig(args.port, args.baud)
        say(f"the device on {args.port} has its own watchdog of {rig.watchdog_ticks} ticks")
        if args.baud < (needed := round(baud_needed(rig.describe()))):
            say(
                f"warning: both halves of this rig need {needed} baud, and --baud is {args.baud}; "
                "unless the port is native USB, commands may come late"
            )
        return rig

    return link_flags.serve_from_flags(open_device, document, "device", args)
