"""Where a sweep's runs are done: in processes on this machine, or on a Dask cluster."""

import logging
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

from bridge.files.extras import require
from bridge.process.channel import Channel
from bridge.process.helper import Helper
from irlrig.display.notices import say
from irlrig.sweep.digests import build
from irlrig.sweep.outcomes import Outcome, run_one
from irlrig.sweep.plan import Plan
from rt_core.errors import InputError, IrlrigError, LinkError

MAX_WORKERS = 256
QUEUED_PER_WORKER = 3
CONNECT_S = 10.0
ANSWER_S = 3.0  # Dask itself waits for a scheduler with no limit.
POLL_S = 0.2


class Workers(NamedTuple):
    """Something that takes runs."""

    submit: Callable[..., "futures.Future[Outcome]"]
    size: Callable[[], int]  # A cluster's may change.
    advice: str  # For when one is lost.


def run_all(
    plan: Plan, runs: Iterable[int], workers: Workers, stopped: Callable[[], bool]
) -> Iterator[Outcome]:
    """The outcomes of `runs` as they finish. Only a few are queued, so memory stays flat."""
    waiting = iter(runs)
    queued: set[futures.Future[Outcome]] = set()
    try:
        while not stopped():
            room = QUEUED_PER_WORKER * max(workers.size(), 1) - len(queued)
            for run in islice(waiting, max(room, 0)):
                queued.add(workers.submit(run, plan.document(run), plan.method, build()))
            if not queued:
                return
            done, queued = futures.wait(queued, POLL_S, futures.FIRST_COMPLETED)
            for future in done:
                yield future.result()
    except IrlrigError:
        raise
    except Exception as error:  # Pools and clusters each report a lost worker in their own way.
        if not stopped():
            raise LinkError(f"lost a worker ({type(error).__name__}); {workers.advice}") from None


def usable_cores() -> int:
    """The cores that this process may run on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_WORKERS)


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """`count` processes, which end when this block or this process does, however it ends."""
    idle: queue.SimpleQueue[Helper] = queue.SimpleQueue()

    def run(*job: Any) -> Outcome:
        worker = idle.get()
        try:
            worker.send(job)
            worker.drain()
            reply = next(iter(worker), ChildProcessError())
        finally:
            idle.put(worker)
        if isinstance(reply, Exception):
            raise reply
        return reply

    with ExitStack() as cleanup:
        workers = [cleanup.enter_context(closing(Helper("worker", _work))) for _ in range(count)]
        pool = cleanup.enter_context(futures.ThreadPoolExecutor(count))
        for worker in workers:
            idle.put(worker)
            cleanup.callback(worker.kill)  # Or the pool would wait for its run.
        advice = "if memory ran out, use fewer --workers"
        yield Workers(partial(pool.submit, run), lambda: count, advice)


def _work(channel: Channel) -> None:
    """A thread does each run, so that the worker ends at once when its sweep dies."""

    def reply(done: "futures.Future[Outcome]") -> None:
        channel.send(done.exception() or done.result())
        channel.drain()

    pool = futures.ThreadPoolExecutor(1)
    for job in channel:
        pool.submit(run_one, *job).add_done_callback(reply)


@contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    """The workers of an existing scheduler. Leaving withdraws this sweep's runs, and no more."""
    distributed = require("distributed", "dask")
    for name in ("distributed", "distributed.client", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # They log a lost link as tracebacks.
    try:
        distributed.comm.resolve_address(address)  # A Client that fails on this hangs at exit.
    except (OSError, ValueError):
        raise InputError(
            f"{address!r:.80} is not a known address; write --scheduler tcp://HOST:PORT"
        ) from None
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise LinkError(
            f"cannot reach a Dask scheduler at {address} ({error}); check --scheduler"
        ) from None
    tell_once = cache(say)

    def size() -> int:
        try:
            threads = client.sync(client.scheduler.ncores, callback_timeout=ANSWER_S)
        except TimeoutError:
            tell_once("the scheduler does not answer; waiting for it, until Ctrl-C")
            return 0
        if not threads:
            tell_once("the scheduler has no workers yet; waiting for one")
        return sum(threads.values())

    try:
        yield Workers(
            partial(client.get_executor(pure=False).submit, run_one),
            size,
            "check that the scheduler is up, and that it and its workers have irlrig installed",
        )
    finally:
        with suppress(TimeoutError):
            client.close(timeout=ANSWER_S)
