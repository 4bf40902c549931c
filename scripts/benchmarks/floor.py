"""The floors under irlrig's loop: the least that two processes on one core can do. Linux.

They share no code with irlrig. Over `unix` the floor is floor.c. Over ZeroMQ it is in Python: it
packs and unpacks the maps of a plant with two states and checks nothing, while a third process
keeps another core busy, as learning would.
"""

import contextlib
import gc
import multiprocessing
import os
import secrets
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import msgpack
import numpy as np
import zmq

_FORK = multiprocessing.get_context("fork")


def floor(rate_hz: float, transport: str, duration_s: float) -> dict[str, float]:
    """`missed_percent`, `p50_us` and `p99_us` of one run, over "ipc" or "unix"."""
    *_, other_core, core = sorted(os.sched_getaffinity(0))
    ticks = round(rate_hz * duration_s)
    if transport == "unix":
        with tempfile.TemporaryDirectory() as folder:
            source, program = Path(__file__).with_suffix(".c"), f"{folder}/floor"
            subprocess.run(["cc", "-O2", source, "-o", program], check=True)
            words = ["taskset", "-c", str(core), program, str(rate_hz), str(ticks)]
            trips_us = list(map(float, subprocess.check_output(words).split()))
    else:
        address, (results, sink) = f"ipc://@floor-{secrets.token_hex(8)}", _FORK.Pipe(duplex=False)
        with (
            running(other_core, keep_busy),
            running(core, partial(_answer, address)),
            running(core, partial(_tick, address, 1 / rate_hz, ticks, sink)),
        ):
            sink.close()
            trips_us = results.recv()
    p50_us, p99_us = np.percentile(trips_us, [50, 99])
    return {"missed_percent": 100 * (1 - len(trips_us) / ticks), "p50_us": p50_us, "p99_us": p99_us}


@contextlib.contextmanager
def running(core: int, task: Callable[[], None]) -> Iterator[None]:
    """Inside, a process on `core` does `task`."""

    def work() -> None:
        gc.disable()
        os.sched_setaffinity(0, {core})
        task()

    (process := _FORK.Process(target=work)).start()
    try:
        yield
    finally:
        process.kill()
        process.join()


def keep_busy() -> None:
    """Compute for ever."""
    matrix = np.random.default_rng(0).normal(size=(150, 150))
    while True:
        np.linalg.inv(matrix)


def _answer(address: str) -> None:
    (end := zmq.Context().socket(zmq.DEALER)).connect(address)
    send, receive, packer, gain = end.send, end.recv, msgpack.Packer(), np.array([[-2.0, -3.5]])
    command = {"v": 1, "type": "command", "run": "floor"}
    send(b"here")
    while True:
        state = msgpack.unpackb(receive())
        u = gain @ state["learner"]["x"]
        send(packer.pack(command | {"tick": state["tick"], "u": u.tolist()}))


def _tick(address: str, period_s: float, ticks: int, sink: Connection) -> None:
    """Send to `sink` the round trip, in microseconds, of each tick answered within its slot."""
    (end := zmq.Context().socket(zmq.DEALER)).bind(address)
    send, receive, packer, trips_us = end.send, end.recv, msgpack.Packer(), []
    signals = {"x": [0.5, -0.5], "u": [0.1], "d": [0.2]}
    state = {"v": 1, "type": "state", "run": "floor", "learner": signals, "expert": signals}
    receive()
    origin_s, last = time.perf_counter() + 0.05, -1
    while (slot := int(((sent_s := time.perf_counter()) - origin_s) // period_s)) < ticks:
        if slot <= last:
            os.sched_yield()
            continue
        last = slot
        send(packer.pack(state | {"tick": slot}))
        msgpack.unpackb(receive())
        if (answered_s := time.perf_counter()) < origin_s + (slot + 1) * period_s:
            trips_us.append(1e6 * (answered_s - sent_s))
    sink.send(trips_us)
