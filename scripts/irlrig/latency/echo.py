"""The baseline: the link's sockets, pacing and waiting, with no protocol and no work."""

import contextlib
import math
from time import perf_counter

from bridge.controller.link import ControllerLink
from bridge.link import wire
from bridge.link.sockets import PlantSocket
from bridge.plant.clocks import REPLY_WINDOW, WAIT_SLICE_S
from bridge.process.memory import short_collections
from bridge.process.pacing import Pacer
from bridge.process.realtime import RealtimeOptions, governed, join_plant, tune_process
from bridge.process.stopping import StopRequest
from irlrig.latency.ticks import Ticks

_TICK_BYTES = 8


def answer_echoes(endpoint: str, size: int, tuning: RealtimeOptions, stop: StopRequest) -> None:
    """Stand where the controller does, and return the first `size` bytes of each frame."""
    in_force = tune_process(tuning, lambda text: None)  # The controller gives the same warnings.
    with contextlib.closing(ControllerLink(endpoint)) as link, short_collections():
        if (welcome := link.greet(math.inf, stop)) is not None:
            join_plant(in_force, welcome.cpu)
        socket = link.socket
        with governed("servo", in_force, "realtime"):
            while stop.reason is None:
                if (frame := socket.receive()) is not None:
                    socket.send(frame[:size])


class EchoSource:
    """Stands where the plant does, and judges an answer by the plant's rule."""

    def __init__(
        self, socket: PlantSocket, welcome: wire.Welcome, size: int, stop: StopRequest
    ) -> None:
        self._socket, self._period_s, self._stop = socket, welcome.rig.period_s, stop
        self.ticks = Ticks(1e6 * self._period_s)
        self._padding = bytes(size - _TICK_BYTES)
        self._pacer = Pacer(self._period_s, 0.0)
        self._route = b""
        while not self._route and stop.reason is None:
            self._route, _ = socket.receive(perf_counter() + WAIT_SLICE_S) or (b"", b"")
        socket.send(self._route, wire.encode_welcome(welcome))

    def run_until(self, slots: int) -> None:
        """Tick, from one period on, until `slots` have passed in all."""
        socket, pacer, ticks = self._socket, self._pacer, self.ticks
        pacer.resume(perf_counter() + self._period_s)
        while ticks.slots < slots and self._stop.reason is None:
            if (now_s := perf_counter()) < pacer.deadline_s:
                socket.receive(min(pacer.deadline_s, now_s + WAIT_SLICE_S))
                continue
            tick, lateness_s = pacer.claim(now_s)
            ticks.add(1e6 * lateness_s, self._exchange(tick), tick - ticks.slots)

    def _exchange(self, tick: int) -> float:
        socket, stamp = self._socket, tick.to_bytes(_TICK_BYTES)
        frame = stamp + self._padding
        sent_s = perf_counter()
        if (socket.ask(self._route, frame) or b"").startswith(stamp):
            return 1e6 * (perf_counter() - sent_s)
        deadline_s = max(sent_s + REPLY_WINDOW * self._period_s, self._pacer.deadline_s)
        while (received := socket.receive(deadline_s, expected=True)) is not None:
            if received[1].startswith(stamp):
                return 1e6 * (perf_counter() - sent_s)
        return math.nan
