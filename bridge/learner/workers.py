"""Where a `Host` runs: in a process of its own or, under a lockstep clock, in the servo's."""

import gc
import os
from typing import Any

from bridge.learner.host import Host, LearnerJob, Reply
from bridge.process.channel import Channel
from bridge.process.helper import Helper, keep_in_background
from rt_core.errors import IrlrigError, LinkError

MAX_BACKLOG_BYTES = 2 << 20
START_PATIENCE_S = 600.0  # It may have to compile its kernels.


class InPlace:
    """The servo waits for each reply, so a run does not depend on timing."""

    waits, full = True, False

    def __init__(self, job: LearnerJob) -> None:
        self._host = Host(job)
        self._replies: list[Reply] = []

    def send(self, message: tuple[Any, ...]) -> None:
        """Handle `message` now."""
        self._replies.append(self._host.handle(*message))

    def receive(self, timeout_s: float = 0.0) -> list[Reply]:
        """The replies since the last call."""
        replies, self._replies = self._replies, []
        return replies

    def close(self) -> None:
        """There is no process to end."""


class Apart(Helper):
    """The learner's process, which ends when this one does. No call waits for it unasked."""

    waits = False

    def __init__(self, job: LearnerJob, fork: bool = False) -> None:
        super().__init__("learner", _serve, fork)
        try:
            self.send(job)
            self.drain(0, START_PATIENCE_S)
            ready, *_ = self.receive(START_PATIENCE_S) or [{"lost": "did not start"}]
            if isinstance(ready, IrlrigError):
                raise ready
            if "lost" in ready:
                raise LinkError(f"the learner process {ready['lost']}")
        except BaseException:
            self.close()
            raise

    @property
    def full(self) -> bool:
        """Whether the queue has no room for more samples."""
        return len(self.backlog) > MAX_BACKLOG_BYTES

    def receive(self, timeout_s: float | None = 0.0) -> list[Reply]:
        """The replies that have come, or that come within `timeout_s`."""
        return super().receive(timeout_s) or [{"lost": "died"}] * self.closed


def _serve(channel: Channel) -> Reply:
    keep_in_background()
    gc.set_threshold(700)
    messages, host, parent = iter(channel), None, os.getppid()
    try:
        host = Host(next(messages))
        channel.send({})
        for message in messages:
            if message[0] == "close" or os.getppid() != parent:
                break
            channel.send(host.handle(*message))
            channel.drain()
        return host.handle("close")
    except Exception as error:
        if host is None and isinstance(error, IrlrigError):
            raise
        return {"lost": f"failed ({type(error).__name__}: {error})"}
