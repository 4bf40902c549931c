"""Hardware, a serial line and a controller on a fake clock, for the real plant loop to serve.

The hardware ticks by itself as time passes, and keeps a trace of its actuator.
"""

import ctypes
import math
import random
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import msgpack
import numpy as np

from rt_core.signals import Half, RigInfo, Sample

PERIOD_S = 2.0**-6  # Exact, as are its multiples.
CALM_X = 0.5
RESTING_INPUT = 0.25  # What the rig's own safe action applies.


@dataclass
class Weather:
    """What is going wrong at the moment."""

    controller: str = "prompt"  # or silent, late, twice, garbled
    command: float = 1.0
    motion: str = "calm"  # or outside, ringing, nan, absent
    expert_x: float = 0.0
    false_read_back: float | None = None
    commands: str = "pass"  # or lost, flaky, held
    states: str = "pass"  # or lost, flaky, held


class Row(NamedTuple):
    """One period of the actuator."""

    u: float
    driven: bool
    renewed: bool


class Line:
    """One direction of a line that keeps its order, and can lose or hold back what it carries."""

    def __init__(self):
        self.waiting, self._random = deque(), random.Random(0)

    def put(self, item, condition):
        if condition != "lost" and not (condition == "flaky" and self._random.random() < 0.4):
            self.waiting.append(item)

    def take(self, condition):
        if condition == "held":
            return []
        items, self.waiting = list(self.waiting), deque()
        return items


class Hardware:
    """Keeps the time. A hold-up of its states ends by itself, as a USB adapter's does."""

    MAX_SILENCE = 40

    def __init__(self, weather):
        self.weather, self.now_s, self.tick = weather, 0.0, 0
        self.trace = [Row(RESTING_INPUT, False, False)]
        self.states, self._silence = Line(), 0

    def perf_counter(self):
        return self.now_s

    def pass_time(self, until_s):
        while (self.tick + 1) * PERIOD_S <= until_s:
            self.tick += 1
            self.on_tick()
        self.now_s = max(self.now_s, until_s)

    def next_tick(self):
        self.pass_time((self.tick + 1) * PERIOD_S)

    def arrivals(self, wait):
        """The states that come through. With `wait`, time passes until there are some."""
        while not (items := self.states.take(self.weather.states)) and wait:
            self.next_tick()
            self._silence += 1
            if self._silence > self.MAX_SILENCE:
                self.weather.states = "pass"
        if items:
            self._silence = 0
        return items

    def x(self):
        ringing = 1.5 * math.sin(2 * math.pi * self.tick / 6 + 1)
        motions = {"calm": CALM_X, "outside": -3.0, "ringing": ringing, "nan": math.nan}
        return motions.get(self.weather.motion)

    def read_back(self):
        false = self.weather.false_read_back
        return self.trace[-1].u if false is None else false


class PythonRig(Hardware):
    """A driver whose writes can be discarded, and act after `lag` further periods."""

    def __init__(self, weather, clock, lag):
        super().__init__(weather)
        self._clock, self._samples, self._writes = clock, deque(), Line()
        self._on_the_way = deque([None] * lag)
        self._u = None

    def describe(self):
        return RigInfo(1, 1, 0, PERIOD_S)

    def pass_time(self, until_s):
        if self._clock != "lockstep":
            super().pass_time(until_s)
        self.now_s = max(self.now_s, until_s)

    def next_tick(self):
        if self._clock != "lockstep":
            return super().next_tick()
        self.tick += 1
        return self.on_tick()

    def on_tick(self):
        self._on_the_way.append(next(reversed(self._writes.take("pass")), None))
        if (arrived := self._on_the_way.popleft()) is not None:
            self._u = arrived
        driven = self._u is not None
        self.trace.append(Row(self._u if driven else RESTING_INPUT, driven, arrived is not None))
        if self._clock == "device":
            self.states.put(self._sample(), self.weather.states)

    def read(self, tick):
        if self._clock == "lockstep":
            self.next_tick()
        if self._clock != "device":
            return self._sample()
        self._samples += self.arrivals(wait=not self._samples)
        return self._samples.popleft()

    def behind(self):
        return bool(self._samples)

    def write(self, u):
        self._writes.put(float(u[0]), self.weather.commands)

    def go_safe(self):
        self._writes.take("pass")
        self._u, self._on_the_way = None, deque([None] * len(self._on_the_way))

    def _sample(self):
        x, expert = self.x(), Half(np.array([self.weather.expert_x]), np.zeros(1))
        learner = None if x is None else Half(np.array([x]), np.array([self.read_back()]))
        return Sample(self.tick, expert, learner)


class SerialDevice(Hardware):
    """The C reference wired as in docs/serial.md, and the host's port to it."""

    baudrate, in_waiting = 921600, 0

    def __init__(self, weather, library, watchdog_ticks):
        super().__init__(weather)
        self._c, self._commands = library, Line()
        self._sent = (ctypes.c_char * 4096).in_dll(library, "sent")
        self._sent_size = ctypes.c_size_t.in_dll(library, "sent_size")
        library.start(ctypes.c_float(PERIOD_S), watchdog_ticks)

    def on_tick(self):
        data = b"".join(self._commands.take(self.weather.commands))
        self._c.receive(data, ctypes.c_size_t(len(data)))
        x, u, single = self.x(), ctypes.c_float(), ctypes.c_float
        learner = (x is not None, single(x or 0.0), single(self.read_back()))
        status = self._c.tick(single(self.weather.expert_x), *learner, ctypes.byref(u))
        self.trace.append(Row(u.value if status else RESTING_INPUT, status > 0, status == 2))
        self.states.put(self._sent[: self._sent_size.value], self.weather.states)
        self._sent_size.value = 0

    def fileno(self):
        return -1

    def write(self, _descriptor, frame):
        self._commands.put(frame, self.weather.commands)

    def read(self, size):
        return b"".join(self.arrivals(wait=size == 1))


class Controller:
    """The plant's socket, with a controller behind it that does as the weather says."""

    keys = None

    def __init__(self, hardware):
        self.hardware, self.inbox = hardware, []
        self.holding, self.ends, self.states = False, [], []
        self.in_time = None  # The input that answers the newest state, if one was sent in time.
        self._rearm = self._run = None
        self.quick = getattr(hardware, "_clock", None) == "realtime"

    def ask_for_the_rig(self, rearm):
        self._rearm = rearm
        self.post("hello")

    def post(self, kind, delay_s=0.0, **fields):
        frame = msgpack.packb({"v": 1, "type": kind, "run": self._run, **fields})
        self.inbox.append((self.hardware.now_s + delay_s, frame))
        self.inbox.sort(key=lambda entry: entry[0])

    def receive(self, deadline_s, expected=False):
        if self.inbox and self.inbox[0][0] <= max(deadline_s, self.hardware.now_s):
            due_s, frame = self.inbox.pop(0)
            self.hardware.pass_time(due_s)
            return b"controller", frame
        self.hardware.pass_time(deadline_s)
        return None

    def ask(self, route, frame):
        """Now and then, an answer is there at once."""
        self.send(route, frame)
        if self.quick and len(self.states) % 3 == 0:
            return (self.receive(self.hardware.now_s + PERIOD_S / 8) or (None, None))[1]
        return None

    def send(self, _route, frame):
        message = msgpack.unpackb(frame)
        if message["type"] == "welcome":
            self._run = message["run"]
            self.post("start", rearm=self._rearm)
        elif message["type"] == "end":
            self.holding, self.in_time = False, None
            self.ends.append(message)
        elif message["type"] == "state":
            self.holding = True
            self.states.append(message)
            self._answer(message["tick"])
        return True

    def _answer(self, tick):
        mood, u = self.hardware.weather.controller, self.hardware.weather.command
        self.in_time = u if mood in ("prompt", "twice") else None
        if self.in_time is not None:
            self.post("command", PERIOD_S / 8, tick=tick, u=[u])
        if mood in ("twice", "late"):
            self.post("command", PERIOD_S / 4, tick=tick - (mood == "late"), u=[-u])
        elif mood == "garbled":
            self.post("command", tick=tick, u=[math.nan])
