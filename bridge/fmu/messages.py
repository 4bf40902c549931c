"""What FMUs say as they run."""

import contextlib
from collections import deque
from typing import Any

import fmpy
from fmpy import fmi2

WARNING = 1  # FMI's status code.
MAX_CHARS = 300
MAX_MESSAGES = 5  # A model may warn on every step, in words that change with the time.


class Listener:
    """Keeps what was said during a call. There is one, as FMPy's proxy for FMI 2 takes one."""

    def __init__(self) -> None:
        self.complaints: deque[str] = deque(maxlen=MAX_MESSAGES)
        self._callbacks = callbacks = fmi2.fmi2CallbackFunctions()
        self._logger = fmi2.fmi2CallbackLoggerTYPE(self._hear)
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)

    def arguments(self, is_fmi2: bool) -> dict[str, Any]:
        """Those of FMPy's `instantiate`.

        Logging stays on in full: many FMUs file their errors under no standard category.
        """
        if not is_fmi2:
            return {"loggingOn": True, "logMessage": self._hear}
        self._callbacks.logger = self._logger
        with contextlib.suppress(OSError):  # Without the proxy, a message keeps its % marks.
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(fmpy.byref(self._callbacks))
        return {"loggingOn": True, "callbacks": self._callbacks}

    def _hear(self, *arguments: Any) -> None:
        status, _, message = arguments[-3:]
        if status >= WARNING and message:
            self.complaints.append(" ".join(message.decode(errors="replace").split())[:MAX_CHARS])


LISTENER = Listener()
