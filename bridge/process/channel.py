"""Python objects between two of irlrig's own processes, over a pair of pipes."""

import contextlib
import os
import pickle
import select
import sys
from collections.abc import Iterator
from typing import Any

PIPE_BYTES = 1 << 20
MAX_TRANSFER_BYTES = 256 << 10  # Bounds the time that one tick spends catching up.
_SIZE_BYTES = 8


class Channel:
    """No call waits unless it is given the time. What the pipe has no room for is in `backlog`."""

    def __init__(self, source: int, sink: int) -> None:
        self.backlog = bytearray()
        self.broken = False  # The other end has stopped reading.
        self.closed = False  # It has stopped writing, and all that it wrote was received.
        self._source, self._sink, self._open = source, sink, [source, sink]
        self._unread, self._buffer = bytearray(), memoryview(bytearray(MAX_TRANSFER_BYTES))
        os.set_blocking(source, False)
        os.set_blocking(sink, False)
        if sys.platform == "linux":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, PIPE_BYTES)

    def send(self, message: object) -> None:
        """Queue `message`, and write what the pipe takes now."""
        data = pickle.dumps(message)
        self.backlog += len(data).to_bytes(_SIZE_BYTES) + data
        self.flush()

    def flush(self) -> None:
        """Write what the pipe takes now."""
        try:
            if self.backlog:
                del self.backlog[: os.write(self._sink, self.backlog[:MAX_TRANSFER_BYTES])]
        except BlockingIOError:
            pass
        except BrokenPipeError:
            self.broken = True
            self.backlog.clear()

    def drain(self, size: int = 0, patience_s: float | None = None) -> bool:
        """Wait until at most `size` bytes are queued. False if the reader stalls that long."""
        while len(self.backlog) > size:
            if not select.select([], [self._sink], [], patience_s)[1]:
                return False
            self.flush()
        return True

    def receive(self, timeout_s: float | None = 0.0) -> list[Any]:
        """The messages that are complete after one read, which waits `timeout_s` at most."""
        if timeout_s != 0:
            select.select([self._source], [], [], timeout_s)
        try:
            size = os.readv(self._source, [self._buffer])
        except BlockingIOError:
            return []
        self.closed, unread, messages = not size, self._unread, []
        unread += self._buffer[:size]
        while len(unread) >= (end := _SIZE_BYTES + int.from_bytes(unread[:_SIZE_BYTES])):
            messages.append(unread[_SIZE_BYTES:end])
            del unread[:end]
        return list(map(pickle.loads, messages))

    def __iter__(self) -> Iterator[Any]:
        """Wait for each message in turn, until the other end closes."""
        while not self.closed:
            yield from self.receive(None)

    def close(self) -> None:
        """Release both pipes. A second call does nothing."""
        while self._open:
            os.close(self._open.pop())
