"""A small plant written from docs/protocol.md alone, with one rule broken on request."""

import contextlib
import struct
import threading
import time

import msgpack
import zmq

from bridge.link.endpoints import private_endpoint

PERIOD_S, WATCHDOG_TICKS = 0.01, 150


class Plant:
    def __init__(self, socket, fault, clock):
        self.socket, self.fault, self.clock = socket, fault, clock
        self.offers_rows, self.rows = str(fault).startswith("rows"), False
        self.runs, self.tick, self.misses = 0, 0, 0
        self.holder = self.safe = self.before = None
        self.u, self.open, self.inputs, self.starts = [0.0, 0.0], False, [], 0
        self.due_s = self.first_s = None

    @property
    def run(self):
        return f"run{self.runs}"

    def send(self, route, kind, **keys):
        delimiter = [b""] if self.fault == "delimiter" else []
        body = msgpack.packb({"v": 1, "type": kind, "run": self.run, **keys})
        self.socket.send_multipart([route, *delimiter, body])

    def serve(self, stop):
        while not stop.is_set():
            if self.socket.poll(5):
                self.handle(*self.socket.recv_multipart())
            elif self.holder and time.monotonic() >= self.due_s:
                self.misses += self.open
                limit = 1 if self.clock == "lockstep" else WATCHDOG_TICKS
                if self.misses >= limit and self.fault != "no watchdog":
                    self.end("watchdog")
                else:
                    self.send_state()

    def send_state(self):
        now_s, self.open = time.monotonic(), True
        if self.clock == "lockstep":
            self.tick += -1 if self.fault == "tick falls" and self.tick == 20 else 1
            self.due_s = now_s + WATCHDOG_TICKS * PERIOD_S
        else:
            self.first_s = self.first_s or now_s
            self.tick = max(self.tick + 1, int((now_s - self.first_s) / PERIOD_S))
            self.due_s = self.first_s + (self.tick + 1) * PERIOD_S
        wrong = {"swapped": self.u[::-1], "delayed": self.before or self.u}
        x = {"short x": [], "nan": [float("nan")]}.get(self.fault, [0.5])
        learner = {"x": x, "u": wrong.get(self.fault, self.u)}
        self.before = self.u
        if self.rows or self.fault == "rows unasked":
            flag = 2 if self.fault == "rows with odd flags" else 0
            row = [self.tick, 0, 1, flag, 0, 0, 0, 0, 0, self.runs, *x, *self.u, *[0] * 7]
            row = row[: -1 if self.fault == "rows too short" else None]
            self.socket.send_multipart(
                [self.holder, msgpack.packb(struct.pack(f"<{len(row)}d", *row))]
            )
            return
        half = "expert" if self.fault == "no learner" else "learner"
        self.send(self.holder, "state", tick=float(self.tick), **{half: learner})

    def end(self, cause):
        self.send(self.holder, "end", cause=cause)
        self.holder, self.runs = None, self.runs + 1
        self.safe = None if self.fault == "no latch" else cause
        if self.fault != "keeps input":
            self.u = [0.0, 0.0]

    def handle(self, route, frame):
        try:
            message = msgpack.unpackb(frame)
            message = self.read_row(message) if isinstance(message, bytes) else dict(message)
        except ValueError:
            return
        kind = message.get("type")
        ours = message.get("run") == self.run or (self.fault, kind) == ("any run", "command")
        if kind in ("hello", "start"):
            self.greet(route, message)
        elif not (ours and self.holder and (route == self.holder or self.fault == "any peer")):
            return
        elif kind == "command":
            self.command(message)
        elif kind == "stop" and self.fault != "ignores stop":
            self.end("stopped")

    def read_row(self, data):
        tick, run, probing, _, *u = struct.unpack(f"<{len(data) // 8}d", data)
        if probing not in (0, 1) and self.fault != "rows with any flag":
            raise ValueError
        run = self.runs if self.fault == "rows of any run" else int(run)
        u = u[::-1] if self.fault == "rows swapped" else u
        return {"type": "command", "run": f"run{run}", "tick": tick, "u": u}

    def command(self, message):
        fresh = self.open and message["tick"] == self.tick
        u = message.get("u") or self.u
        if (fresh or self.fault == "any tick") and (len(u) == 2 or self.fault == "any size"):
            self.u, self.open, self.misses = u[:2], False, 0
            self.inputs.append(self.u)
            if self.clock == "lockstep" and fresh:
                self.send_state()

    def greet(self, route, message):
        if message["v"] != 1 and self.fault != "any version":
            self.send(route, "refuse", cause="version", reason="")
        elif self.holder not in (None, route) and self.fault != "never busy":
            self.send(route, "refuse", cause="busy", reason="")
        elif message["type"] == "hello":
            period_s = {"slow": PERIOD_S / 2, "no period": None}.get(self.fault, PERIOD_S)
            timing = {"period_s": period_s, "clock": self.clock, "watchdog_ticks": WATCHDOG_TICKS}
            timing["rows"] = self.runs if self.offers_rows else None
            self.send(route, "welcome", n=1, m=2, z=0, name="\x1b[2J", safe=self.safe, **timing)
        elif message["run"] != self.run:
            self.send(route, "refuse", cause="run", reason="")
        elif self.safe and not message.get("rearm"):
            self.send(route, "refuse", cause="safe", reason="")
        elif self.holder is None:
            self.holder, self.safe, self.misses = route, None, 0
            self.starts, self.rows = self.starts + 1, self.offers_rows and message.get("rows")
            self.send_state()


@contextlib.contextmanager
def faulty_plant(fault=None, clock="lockstep"):
    """The plant, served by a thread at its `endpoint`."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        plant, stop = Plant(socket, fault, clock), threading.Event()
        plant.endpoint = private_endpoint()
        socket.bind(plant.endpoint)
        thread = threading.Thread(target=plant.serve, args=[stop])
        thread.start()
        try:
            yield plant
        finally:
            stop.set()
            thread.join()
