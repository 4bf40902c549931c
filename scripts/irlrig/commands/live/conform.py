"""`irlrig conform`: check someone's own plant against the protocol."""

import argparse
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from irlrig.display.notices import say
from irlrig.display.summary import printable
from irlrig.launch import link_flags
from rt_core.errors import InputError

if TYPE_CHECKING:
    from bridge.conform.checks import Plan
    from bridge.conform.findings import Finding
    from rt_core.arrays import Array
    from rt_core.signals import RigInfo

REPORT_FORMAT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add, seconds = parser.add_argument, link_flags.seconds
    add("endpoint", metavar="ENDPOINT", help="the plant's, such as tcp://127.0.0.1:5870")
    text = "keep the rig up with this file's learner.K (default: no feedback)"
    add("--scenario", metavar="SCENARIO", help=text)
    text = "the largest test input, in the rig's units (default: %(default)g)"
    add("--amplitude", type=float, default=0.01, metavar="U", help=text)
    text = "plant time over which ticks, period and input are watched (default: %(default)g)"
    add("--duration", type=seconds, default=1.0, metavar="S", help=text)
    text = "how long to wait for each answer (default: %(default)g)"
    add("--timeout", type=seconds, default=5.0, metavar="S", help=text)
    add("--yes", action="store_true", help="move the rig without asking")
    add("--json", action="store_true", help="print the findings as one JSON object")
    link_flags.add_connecting_flags(parser, can_wait=False)


def run(args: argparse.Namespace) -> int:
    """Greet the plant, ask, run the checks and list them; 0 only if all passed."""
    from bridge.conform.checks import Examination
    from bridge.link.sockets import ControllerSocket
    from bridge.process.memory import short_collections
    from irlrig.scenario.document import load_document

    if not 0 < args.amplitude <= 1e30:
        raise InputError("--amplitude must be a positive number, such as 0.01")
    keys = link_flags.controller_keys(args)
    document = None if args.scenario is None else load_document(args.scenario)
    with ControllerSocket(args.endpoint, keys) as one, ControllerSocket(args.endpoint, keys) as two:
        examination = Examination(one, two, args.timeout)
        if (welcome := examination.greet()) is not None:
            plan = _plan(welcome, document, args)
            _get_consent(welcome, plan, args)
            with short_collections():
                examination.examine(plan)
    return _print_findings(examination.found.listed(), args.json)


def _plan(
    welcome: dict[str, Any], document: Mapping[str, Any] | None, args: argparse.Namespace
) -> "Plan":
    import numpy as np

    from bridge.conform.checks import MAX_TICKS, TRIAL_TICKS, Plan
    from rt_core.signals import RigInfo

    if welcome.get("safe") is not None and not args.rearm:
        raise InputError(
            f"the plant is latched in its safe state ({printable(welcome['safe'][:200])}); "
            "check the rig, then add --rearm"
        )
    n, m, z = (int(welcome[key]) for key in "nmz")
    rig = RigInfo(n, m, z, welcome["period_s"], state_names=welcome.get("state_names") or ())
    if args.duration > (longest_s := MAX_TICKS * rig.period_s):
        raise InputError(f"--duration spans over {MAX_TICKS} ticks; give at most {longest_s:g}")
    ticks = max(2 * TRIAL_TICKS, rig.ticks(args.duration))
    if document is None:
        return Plan(args.amplitude, ticks, lambda tick, x: np.zeros(rig.m), args.rearm)
    return Plan(args.amplitude, ticks, _own_law(document, rig, args.amplitude), args.rearm)


def _own_law(
    document: Mapping[str, Any], rig: "RigInfo", amplitude: float
) -> Callable[[int, "Array"], "Array"]:
    """`learner.K` as the servo applies it, with its filters, and with no probing."""
    from rt_core.result import Result
    from rt_core.servo.servo import Servo
    from rt_core.settings import Settings
    from rt_core.signals import Half, Sample

    settings = Settings.read(document, rig)
    if settings.K is None:
        raise InputError("learner.K is missing from --scenario; give a gain that keeps the rig up")
    # Room is left for the test input, so that the sum stays inside the limit.
    limit = settings.safety.input_limit - amplitude
    if (limit <= 0).any():
        raise InputError("--amplitude reaches safety.input_limit; give a smaller one")
    settings = replace(settings, safety=replace(settings.safety, input_limit=limit))
    servo, u = Servo(rig, settings, Result("aborted", "", "")), settings.safety.trim
    servo.abort("")  # Its probing ends, and it goes on answering.

    def law(tick: int, x: "Array") -> "Array":
        nonlocal u
        if tick != servo.tick:  # Some checks answer a state twice.
            if tick < (servo.tick or 0):
                servo.reconnect()
            servo.step(row := servo.layout.row(Sample(tick, learner=Half(x, u))))
            u = row[servo.layout.command]
        return u

    return law


def _get_consent(welcome: dict[str, Any], plan: "Plan", args: argparse.Namespace) -> None:
    from bridge.conform.checks import TRIAL_TICKS, watchdog_s

    trials = 3 if welcome.get("rows") is None else 5
    moving_s = (plan.ticks + trials * TRIAL_TICKS) * welcome["period_s"]
    law = "on top of learner.K" if args.scenario else "with no feedback: an unstable rig will fall"
    for line in (
        f"this will take {(welcome.get('name') or 'the rig')[:64]} at {args.endpoint}, and:",
        f"- drive it for about {moving_s:.2g} s with inputs of up to {plan.amplitude:g}, {law}",
        "- send stale and malformed commands of that size, which it should drop",
        f"- stop answering for {watchdog_s(welcome):.3g} s, so that its watchdog trips",
        "- rearm it, stop it, and leave it in its safe state; the next controller needs --rearm",
    ):
        say(line)
    if args.yes:
        return
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError("nothing was moved, because there is no terminal to ask; add --yes")
    print("Go ahead? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("nothing was moved; answer y to run the checks")


def _print_findings(findings: Sequence["Finding"], as_json: bool) -> int:
    statuses = [finding.status for finding in findings]
    status = "passed"
    if "failed" in statuses:
        status = "failed"
    elif "skipped" in statuses:
        status = "incomplete"
    if as_json:
        checks = [finding._asdict() for finding in findings]
        print(json.dumps({"format": REPORT_FORMAT, "status": status, "checks": checks}))
    else:
        for check, outcome, detail in findings:
            print(printable(f"{outcome.replace('failed', 'FAILED'):<9}{check:<18}{detail}"))
        counts = (f"{statuses.count(word)} {word}" for word in ("passed", "failed", "skipped"))
        print(f"\n{', '.join(counts)}")
    return 0 if status == "passed" else 1
