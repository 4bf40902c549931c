"""Check a plant against docs/protocol.md, by acting as its controller."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bridge.conform import evidence, fields
from bridge.conform.client import Hold, Peer, State
from bridge.conform.fields import Message, shown
from bridge.conform.findings import Breach, Findings
from bridge.link.sockets import ControllerSocket
from rt_core.arrays import Array
from rt_core.errors import LinkError

TRIAL_TICKS = 30  # For each kind of command that must be dropped.
MAX_TICKS = 200_000
INPUT_TOLERANCE = 0.05  # Of the amplitude.
LOCKSTEP_WATCHDOG_S = 10.0
MAX_WATCHDOG_S = 60.0
QUIET_S = 0.2
NAME = "irlrig conform"


class Plan(NamedTuple):
    """What the checks may do to the rig: inputs are `law(tick, x)` plus at most `amplitude`."""

    amplitude: float
    ticks: int
    law: Callable[[int, Array], Array]
    rearm: bool


class Examination:
    """`greet` moves nothing; `examine` does. Both add to `found`."""

    def __init__(self, socket: ControllerSocket, rival: ControllerSocket, timeout_s: float) -> None:
        self.found = Findings()
        self._peer, self._rival = (Peer(s, self.found, timeout_s) for s in (socket, rival))
        # Weighing the states takes many ticks, so it waits until the plant needs no commands.
        self._later: list[Callable[[Findings], None]] = []
        self._random = np.random.default_rng(0)

    def greet(self) -> Message | None:
        """The plant's welcome, or None if it is unfit to go on with."""
        found, welcome = self.found, self._peer.ask("hello")
        if welcome is None and not found.failed:
            raise LinkError(
                f"no answer from {self._peer.socket.endpoint} in {self._peer.timeout_s:g} s; start "
                "the plant, and check the endpoint, the keys and that it binds a ROUTER socket"
            )
        if welcome is not None and (welcome["type"], welcome.get("cause")) == ("refuse", "busy"):
            raise LinkError(f"the plant is busy: {shown(welcome.get('reason'))}; stop that first")
        if welcome is None or welcome["type"] != "welcome":
            found.fail("handshake", f"hello got {_named(welcome)}; it must get a welcome")
            return None
        found.fail("handshake", fields.breach("welcome", welcome, fields.WELCOME))
        found.fail("dimensions", fields.breach("welcome", welcome, fields.SIZES))
        if found.failed.keys() - {"format"}:
            return None
        found.fail("dimensions", fields.breach("welcome", welcome, fields.label_rules(welcome)))
        self._welcome, self._lockstep = welcome, welcome["clock"] == "lockstep"
        self._hold = Hold(self._peer, welcome, found, rows=welcome.get("rows") is not None)
        return welcome

    def examine(self, plan: Plan) -> None:
        """Take the plant, run the other checks, and let go of it."""
        self._plan, self._tolerance = plan, INPUT_TOLERANCE * plan.amplitude
        steps = {
            "handshake": self._check_greeting,
            "ticks": self._check_running,
            "stale commands": self._check_stale,
            "foreign commands": lambda: self._check_dropped("foreign commands", self._send_foreign),
            "bad messages": lambda: self._check_dropped("bad messages", self._send_misshapen),
            "watchdog": self._check_watchdog,
            "safe state": self._check_safe_state,
            "stop": self._check_stop,
        }
        try:
            for check in steps:
                steps[check]()
        except Breach as breach:
            if breach.args[0] or (end := self._hold.end) is None:
                self.found.fail(breach.args[0] or check, breach.args[1])
            else:
                cause, reason = shown(end.get("cause")), shown(end.get("reason"))
                self.found.halted = (
                    f"the plant ended the run early, with the cause {cause}: {reason}"
                )
        finally:
            if self._hold.end is None:
                self._peer.send("stop", run=self._hold.run, reason=f"{NAME} ended")
        self._weigh()

    def _weigh(self) -> None:
        while self._later:
            self._later.pop(0)(self.found)

    def _expect_refusal(self, check: str, answer: Message | None, cause: str, what: str) -> None:
        problem = f"{what} got {_named(answer)}, not a refusal for {cause!r}"
        if answer is not None and answer["type"] == "state":
            raise Breach(check, problem)
        if answer is None or (answer["type"], answer.get("cause")) != ("refuse", cause):
            self.found.fail(check, problem)

    def _start(self, check: str, rearm: bool) -> None:
        hold = self._hold
        answer = self._peer.ask("start", run=hold.run, name=NAME, rearm=rearm, rows=hold.rows)
        if answer is None and self._welcome["period_s"] > self._peer.timeout_s:
            answer = self._peer.receive(self._welcome["period_s"])
        if answer is None or answer["type"] != "state":
            raise Breach(check, f"start got {_named(answer)}; it must get a state")
        self._state = self._hold.check(answer)

    def _input(self, state: State, offset: float | None = None) -> Array | None:
        """The law's input plus `offset`, or plus a random value within half the amplitude."""
        if state.x is None:
            return None
        u, reach = self._plan.law(state.tick, state.x), self._plan.amplitude / 2
        return u + (self._random.uniform(-reach, reach, len(u)) if offset is None else offset)

    def _drive(self, ticks: int, answer: Callable[[State], None]) -> list[State]:
        states = self._hold.drive(self._state, ticks, answer)
        self._state = states[-1]
        return states

    def _check_greeting(self) -> None:
        again = self._rival.ask("hello", a_later_key=[1.0])
        if again is None or again.get("run") != self._hold.run:
            problem = f"a second hello, with an unknown key, got {_named(again)}"
            self.found.fail("handshake", f"{problem}; it must get the same welcome")
        while early := self._peer.receive(QUIET_S):
            if early["type"] == "state":
                raise Breach("handshake", "a state came before start; hello must move nothing")
        self._expect_refusal("refusals", self._peer.ask("hello", v=999), "version", "version 999")
        answer = self._peer.ask("start", run=_other(self._hold.run), name=NAME)
        self._expect_refusal("refusals", answer, "run", "a start with a wrong run id")
        self.found.passed["refusals"] = "another version and a wrong run id are refused"
        self._start("handshake", self._plan.rearm)
        self.found.passed["handshake"] = "hello, welcome and start"

    def _check_running(self) -> None:
        welcome = self._welcome
        if self._lockstep:
            waits = self._hold.next_state(QUIET_S) is None
            problem = "a lockstep plant sent a state before the last was answered"
            self.found.judge("period", waits, "each tick waits for its command", problem)
        self._rival.send("hello")  # Its answer waits until the plant needs no commands.
        states = self._check_applied(self._plan.ticks, self._hold.rows)
        if self._hold.rows:
            self._check_applied(2 * TRIAL_TICKS, rows=False)
        skipped = states[-1].tick - states[0].tick + 1 - len(states)
        self.found.passed["ticks"] = f"{len(states)} rose, with {skipped} skipped"
        forms = "rows and maps" if self._hold.rows else "maps"
        self.found.passed["format"] = f"every message had its keys and types, as {forms}"
        self.found.passed["dimensions"] = ", ".join(f"{size} = {welcome[size]:g}" for size in "nmz")
        if not self._lockstep:
            self._later.append(partial(evidence.judge_period, states, welcome["period_s"]))

    def _check_applied(self, ticks: int, rows: bool) -> list[State]:
        sent = dict[int, Array]()

        def answer(state: State) -> None:
            if (u := self._input(state)) is not None:
                sent[state.tick] = u
            if rows:
                self._peer.socket.send(self._hold.row(state.tick, u))
            else:
                self._hold.command(state.tick, u, a_later_key=True)

        states = self._drive(ticks, answer)
        # A device may latch its output on its own next tick.
        delay = 2 if self._welcome["clock"] == "device" else 1
        self._later.append(partial(evidence.judge_applied, states, sent, delay, self._tolerance))
        return states

    def _check_stale(self) -> None:
        self._check_dropped("stale commands", self._send_stale, repeat=True)

    def _check_dropped(
        self, check: str, intrude: Callable[[int, Array], None], repeat: bool = False
    ) -> None:
        """Surround each good command with bad ones, whose input must never be reported.

        With `repeat`, a second command for the same tick follows.
        """
        good, bad = dict[int, Array](), dict[int, Array]()

        def answer(state: State) -> None:
            u, marked = self._input(state, 0.0), self._input(state, self._plan.amplitude)
            if u is None or marked is None:
                self._hold.command(state.tick, None)
                return
            good[state.tick], bad[state.tick] = u, marked
            intrude(state.tick, marked)
            self._hold.command(state.tick, u)
            intrude(state.tick, marked)
            if repeat:
                self._both_forms(state.tick, marked)

        if self._state.u is not None:
            good[-1] = self._state.u
        states = self._drive(TRIAL_TICKS, answer)
        judge = partial(evidence.judge_dropped, check, states, good, bad, self._tolerance)
        self._later.append(judge)

    def _both_forms(self, tick: int, u: Array) -> None:
        self._hold.command(tick, u)
        if self._hold.rows:
            self._peer.socket.send(self._hold.row(tick, u))

    def _send_stale(self, tick: int, u: Array) -> None:
        self._both_forms(tick - 1, u)

    def _send_foreign(self, tick: int, u: Array) -> None:
        self._hold.command(tick, u, run=_other(self._hold.run))
        self._rival.send("command", run=self._hold.run, tick=tick, u=u.tolist())
        if self._hold.rows:
            self._peer.socket.send(self._hold.row(tick, u, other_run=True))
            self._rival.socket.send(self._hold.row(tick, u))

    def _send_misshapen(self, tick: int, u: Array) -> None:
        self._both_forms(tick, np.append(u, u[0]))
        if self._hold.rows:
            self._peer.socket.send(self._hold.row(tick, u, flag=0.5))
        self._peer.socket.send((b"\xc1", b"\x82\xa1v", b"\x90")[tick % 3])

    def _check_watchdog(self) -> None:
        self._drive(
            5, lambda it: self._hold.command(it.tick, self._input(it, self._plan.amplitude))
        )
        unanswered, limit = 1, 1 if self._lockstep else int(self._welcome["watchdog_ticks"])
        if watchdog_s(self._welcome) > MAX_WATCHDOG_S:
            self.found.skipped["watchdog"] = f"it would take more than {MAX_WATCHDOG_S:g} s"
        else:
            wait_s = LOCKSTEP_WATCHDOG_S + self._peer.timeout_s if self._lockstep else None
            while unanswered <= limit and (state := self._hold.next_state(wait_s)):
                self._state, unanswered = state, unanswered + 1
            ended = (self._hold.end or {}).get("cause") == "watchdog"
            problem = f"after {unanswered} unanswered states there was no end for 'watchdog'"
            self.found.judge("watchdog", ended, f"ended after {unanswered} unanswered", problem)
        if self._hold.end is None:
            self._check_stop()
        busy = self._rival.receive(self._peer.timeout_s)
        self._expect_refusal("one controller", busy, "busy", "a second controller's hello")
        self.found.passed["one controller"] = "a second one is refused"

    def _check_safe_state(self) -> None:
        self._weigh()
        last, old_run = self._state, self._hold.run
        time.sleep(QUIET_S + 3 * self._welcome["period_s"])
        welcome = self._peer.ask("hello") or {}
        if not fields.WELCOME["run"].holds(welcome.get("run")):
            raise Breach("safe state", f"after the end, hello got {_named(welcome or None)}")
        # Without rows this time, so that both forms of a state are seen.
        self._hold = Hold(self._peer, {**self._welcome, "run": welcome["run"]}, self.found, False)
        if welcome["run"] == old_run:
            self.found.fail("safe state", "the run id did not change after the end")
        if welcome.get("safe") is None:
            self.found.fail("safe state", "after the end, the welcome had no `safe`")
        answer = self._peer.ask("start", run=welcome["run"], name=NAME)
        self._expect_refusal("safe state", answer, "safe", "a start without rearm")
        self._start("safe state", rearm=True)
        if last.u is None or "applied input" not in self.found.passed:
            self.found.skipped["safe state"] = "this needs the applied input"
            return
        held = last.u.any() and evidence.shows(self._state, last.u, 1e-3 * self._tolerance)
        problem = "after the end, the last command was still applied"
        self.found.judge("safe state", not held, "latched, with the last command gone", problem)

    def _check_stop(self) -> None:
        self._peer.send("stop", run=self._hold.run, reason=f"{NAME} ended")
        deadline_s = time.monotonic() + self._peer.timeout_s + 2 * self._welcome["period_s"]
        while self._hold.next_state() and time.monotonic() < deadline_s:
            pass
        if self._hold.end is None:
            raise Breach("stop", "it got no end")
        stopped = self._hold.end.get("cause") == "stopped"
        self.found.judge("stop", stopped, "answered with end", "it got no end for 'stopped'")


def watchdog_s(welcome: Message) -> float:
    """How long a plant may hold its last input when no command comes."""
    lockstep = welcome["clock"] == "lockstep"
    return LOCKSTEP_WATCHDOG_S if lockstep else welcome["watchdog_ticks"] * welcome["period_s"]


def _named(message: Message | None) -> str:
    if message is None:
        return "no answer"
    cause = message.get("cause")
    return f"'{message['type']}'" + ("" if cause is None else f" for {shown(cause)}")


def _other(run: str) -> str:
    return ("1" if run[0] == "0" else "0") + run[1:]
