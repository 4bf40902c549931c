"""Each end of the link written from docs/protocol.md alone, and a rig that logs what it is told."""

import contextlib
import copy
import math
import random
import struct
import threading

import msgpack
import numpy as np
import zmq

from bridge.link.endpoints import private_endpoint
from bridge.link.faults import FaultSettings
from bridge.link.sockets import PlantSocket
from bridge.plant.loop import PlantLoop, PlantOptions
from bridge.process.stopping import StopRequest
from rt_core.errors import LinkError
from rt_core.settings import SafetySettings, scenario_table
from rt_core.signals import Half, RigInfo, Sample


class Peer:
    """A DEALER that connects, or with `bind` a ROUTER that answers whoever spoke last."""

    def __init__(self, endpoint, bind=False, keys=None):
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.ROUTER if bind else zmq.DEALER)
        self.socket.linger, self.socket.rcvtimeo, self.socket.sndhwm = 0, 120_000, 0
        self._route = []
        if keys:
            keys.protect(self.socket)
        (self.socket.bind if bind else self.socket.connect)(endpoint)
        self.run = None

    def send_raw(self, frame):
        self.socket.send_multipart([*self._route, frame])

    def send(self, kind, **fields):
        self.send_raw(msgpack.packb({"v": 1, "type": kind, "run": self.run, **fields}))

    def receive(self, *kinds):
        """The next message of one of `kinds`; others are passed over."""
        while True:
            *self._route, frame = self.socket.recv_multipart()
            message = msgpack.unpackb(frame)
            if isinstance(message, bytes):
                # A plant's row is a state, and a controller's a command.
                kind = "command" if self._route else "state"
                message = {"type": kind, "row": np.frombuffer(message, "<f8").tolist()}
            if message["type"] in kinds:
                return message

    def take(self, **fields):
        """Shake hands as a controller; the first state, or the refusal."""
        self.send("hello")
        answer = self.receive("welcome", "refuse")
        if answer["type"] == "refuse":
            return answer
        self.run, self.rows = answer["run"], answer["rows"]
        self.send("start", **fields)
        return self.receive("state", "refuse")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.destroy()


class LoggingRig:
    """Two states and one input. `log` has each read's tick, each written input, and "safe"."""

    def __init__(self, period_s=0.002, ticks=math.inf):
        self.info, self.ticks = RigInfo(2, 1, 0, period_s, "logger"), ticks
        self.x, self.u, self.log, self.notices = np.array([1.0, 2.0]), np.zeros(1), [], []

    def describe(self):
        return self.info

    def read(self, tick):
        self.log.append(("read", tick))
        return Sample(tick, learner=Half(self.x, self.u)) if tick < self.ticks else None

    def write(self, u):
        self.u = u
        self.log.append(("write", float(u[0])))

    def go_safe(self):
        self.u = np.zeros(1)
        self.log.append(("safe", None))

    def notify(self, probing, handed_over):
        self.notices.append((probing, handed_over))

    def logged(self, kind):
        return [value for what, value in self.log if what == kind]


@contextlib.contextmanager
def served(rig, document=None, keys=None, endpoint=None, **options):
    """Serve `rig` from a thread. Yields its endpoint, and a list that gets how it ended."""
    top, endpoint = scenario_table(document or {}), endpoint or private_endpoint()
    options = PlantOptions(faults=FaultSettings.read(top, rig.describe()), **options)
    stop, ended = StopRequest(), []
    with PlantSocket(endpoint, keys) as socket:
        loop = PlantLoop(rig, socket, SafetySettings.read(top, rig.describe()), options, stop)

        def serve():
            try:
                ended.append(loop.run())
            except LinkError as error:
                ended.append(error)

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield endpoint, ended
        finally:
            stop.reason = "stopped by the test"
            thread.join()


def row_frame(numbers):
    return msgpack.packb(struct.pack(f"<{len(numbers)}d", *numbers))


def bad_rows(good, run, flags, signals, count, seed):
    """As `bad_frames`, from the row `good`: its tick is first, and the rest are where given."""
    choose, packed = random.Random(seed), row_frame(good)
    data, odd = msgpack.unpackb(packed), [math.nan, math.inf, -math.inf, 1e200]

    def changed(places, *values):
        def make():
            row = list(good)
            row[choose.choice(places)] = choose.choice(values)
            return row_frame(row)

        return make

    makers = [
        lambda: packed[: choose.randrange(len(packed))],
        lambda: packed + choose.randbytes(choose.randrange(1, 9)),
        lambda: msgpack.packb(data[: choose.randrange(len(data))]),
        lambda: msgpack.packb(data + bytes(choose.choice([1, 8, 64, 70_000]))),
        lambda: msgpack.packb(choose.randbytes(len(data))),
        lambda: msgpack.packb(struct.pack(f">{len(good)}d", *good)),
        lambda: msgpack.packb(choose.choice([good, msgpack.ExtType(1, data)])),
        changed([0], -1, good[0] + 0.5, 2.0**54, *odd),
        changed([run], good[run] + 1, -good[run], *odd),
        changed(signals, *odd),
        *[changed(flags, -1, 0.5, 2, *odd)] * bool(flags),
    ]
    return [choose.choice(makers)() for _ in range(count)]


def bad_frames(good, vectors, count, seed):
    """`count` frames that each break the protocol, made from the message `good`.

    `vectors` are the key paths of its vectors.
    """
    choose = random.Random(seed)
    packed = msgpack.packb(good)
    not_numbers = [math.nan, math.inf, -math.inf, 1e200, "1", None, True, b"1", [1.0], {"a": 1}]

    def changed(path, change):
        message = place = copy.deepcopy(good)
        for key in path[:-1]:
            place = place[key]
        place[path[-1]] = change(place[path[-1]])
        return msgpack.packb(message)

    def field(key, *values):
        return lambda: changed([key], lambda _: choose.choice(values))

    def vector(change):
        return lambda: changed(choose.choice(vectors), change)

    makers = [
        lambda: packed[: choose.randrange(len(packed))],
        lambda: packed + choose.randbytes(choose.randrange(1, 9)),
        lambda: choose.randbytes(choose.randrange(200)),
        lambda: b"\x91" * choose.randrange(1, 5000) + b"\x01",
        lambda: b"\x81\xa1a" * choose.randrange(1, 5000) + b"\x01",
        lambda: b"\xdd\xff\xff\xff\xff" * choose.randrange(1, 50),
        field("run", "0123456789abcdef", "", 7, None, [good["run"]]),
        field("v", 0, 2, "1", None, True),
        field("type", "", None, 3, [good["type"]], {}),
        field("tick", -1, 0.5, "0", None, True, math.nan, math.inf, 2**63, [0]),
        vector(lambda values: [choose.choice(not_numbers), *values[1:]]),
        vector(lambda values: choose.choice([values[1:], values * 2, values * 2000])),
        vector(lambda values: choose.choice([1.0, "u", b"\0" * 8, {}, [values]])),
    ]
    oversized = msgpack.packb(good | {"padding": b"\0" * 70_000})
    return [oversized if i % 200 == 0 else choose.choice(makers)() for i in range(count)]
