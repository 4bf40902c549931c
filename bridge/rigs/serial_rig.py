"""A microcontroller on a serial port, as a `Rig` that owns the clock."""

import contextlib
import errno
import os
import secrets
import time
from collections import deque
from typing import Any

import numpy as np
import serial

from bridge.rigs import serial_frames
from bridge.rigs import serial_messages as messages
from bridge.rigs.serial_messages import DeviceInfo, DeviceState
from rt_core.arrays import Array
from rt_core.errors import LinkError
from rt_core.signals import RigInfo, Sample

HANDSHAKE_S = 5.0  # Many boards reset when their port opens, and then sit in a boot loader.
POLL_S = 0.1
SILENCE_S = 2.0
MAX_BACKLOG = 1024
_LIST_PORTS = "list the ports with: python -m serial.tools.list_ports"
_FIXES = {
    errno.EACCES: "join the group that owns it, often dialout",
    **dict.fromkeys((errno.EAGAIN, errno.EBUSY), "another program has it open, so close that"),
}


class SerialRig:
    """Opens `port` and shakes hands. `read` blocks until the device's next state.

    A device that restarts, falls silent or trips its own watchdog raises LinkError, so that
    driving it again takes a deliberate step.
    """

    def __init__(self, port: str, baud: int, handshake_s: float = HANDSHAKE_S) -> None:
        self._name = port
        self._port = _open(port, baud)
        self._frames = serial_frames.FrameReader()
        self._session = 1 + secrets.randbelow(0xFFFF)
        try:
            self._info, self.watchdog_ticks = self._shake_hands(handshake_s)
        except BaseException:
            self._release()
            raise
        self._backlog: deque[DeviceState] = deque(maxlen=MAX_BACKLOG)
        self._counts = dict.fromkeys(("states", "lost_states", "bad_frames", "late_commands"), 0)
        self._silence_s = max(SILENCE_S, 3 * self._info.period_s)
        self._late_limit = max(self.watchdog_ticks, self._info.ticks(SILENCE_S))
        self._rest = np.zeros(self._info.m)
        self._device_tick: int | None = None
        self._tick = self._notices = self._late_in_a_row = 0
        self._safe = self._replied = True
        self._written_tick: int | None = None  # Of a write whose fate the next state tells.
        self._taken: bool | None = None

    def describe(self) -> RigInfo:
        """Sizes, period and labels, as the device gave them."""
        return self._info

    def read(self, tick: int) -> Sample | None:
        """The device's next sample, with its own tick counted from 0 and never wrapping."""
        if not self._replied and (self._safe or not self._backlog):
            self._reply(messages.SAFE if self._safe else 0, self._rest)
        state = self._next_state()
        if state.flags & messages.FINISHED:
            return None
        if state.flags & messages.TRIPPED and not self._safe:
            raise LinkError(
                f"the device on {self._name} had no command in time for {self.watchdog_ticks} "
                "ticks and went safe; shorten the delay or lengthen its period, and start again"
            )
        self._note_answer(bool(state.flags & messages.ANSWERED))
        self._replied = False
        state.sample.tick = self._tick
        return state.sample

    def write(self, u: Array) -> None:
        """Answer the last sample read. The device drops the answer if its next tick has passed."""
        self._safe, self._replied = False, True
        self._written_tick, self._taken = self._tick, None
        # With a newer state waiting it is late already, and would only hold up the next one.
        if not self._backlog:
            self._reply(messages.DRIVE, u)

    def taken(self) -> bool | None:
        """Whether the device took the last write; None if the state that tells was lost."""
        return self._taken

    def behind(self) -> bool:
        """Whether a newer state has come."""
        if not self._backlog:
            self._queue_states(wait=False)
        return bool(self._backlog)

    def go_safe(self) -> None:
        """Tell the device to stop driving, now and on each tick until the next write."""
        self._safe = True
        # If the line is down, the device's own watchdog does the same.
        with contextlib.suppress(LinkError):
            self._reply(messages.SAFE, self._rest)

    def notify(self, probing: bool, handed_over: bool) -> None:
        """Pass both on with each later frame."""
        self._notices = messages.PROBING * probing | messages.HANDED_OVER * handed_over

    def report(self) -> dict[str, Any]:
        """What happened on the line."""
        bad_frames = self._counts["bad_frames"] + self._frames.corrupt
        return {"serial": {**self._counts, "bad_frames": bad_frames}}

    def close(self) -> None:
        """Leave the device safe and unprobed, and release the port."""
        self._notices = 0
        self.go_safe()
        self._release()

    def _release(self) -> None:
        with contextlib.suppress(Exception):  # An unplugged adapter may fail even this.
            self._port.close()

    def _shake_hands(self, handshake_s: float) -> DeviceInfo:
        deadline_s, hello_due_s = time.monotonic() + handshake_s, 0.0
        while (now_s := time.monotonic()) < deadline_s:
            if now_s >= hello_due_s:
                self._send(messages.pack_hello(self._session))
                hello_due_s = now_s + POLL_S
            for body in self._receive(wait=True):
                if info := messages.unpack_info(body, self._session):
                    # Opening a port cuts a frame in two, and boot loaders print text.
                    self._frames.corrupt = 0
                    return info
        heard = "only unreadable bytes" if self._frames.corrupt else "no answer"
        raise LinkError(
            f"{heard} from {self._name} in {handshake_s:g} s; check the port, that --baud "
            f"({self._port.baudrate}) is the firmware's, and that it calls irl_receive"
        )

    def _next_state(self) -> DeviceState:
        deadline_s = time.monotonic() + self._silence_s
        while True:
            while not self._backlog:
                if time.monotonic() > deadline_s:
                    raise LinkError(
                        f"no state from {self._name} for {self._silence_s:g} s; "
                        "check the cable, and that the firmware calls irl_tick"
                    )
                self._queue_states(wait=True)
            state = self._backlog.popleft()
            if state.session != self._session:
                raise LinkError(
                    f"the device on {self._name} restarted and is safe; "
                    "find out why, and start the bridge again"
                )
            step = 1
            if self._device_tick is not None:
                step = (state.sample.tick - self._device_tick) % messages.TICK_MODULUS
                if not 0 < step < messages.TICK_MODULUS // 2:
                    self._counts["bad_frames"] += 1
                    continue
                self._tick += step
            self._device_tick = state.sample.tick
            self._counts["states"] += 1
            self._counts["lost_states"] += step - 1
            return state

    def _queue_states(self, wait: bool) -> None:
        for body in self._receive(wait):
            if state := messages.unpack_state(body, self._info):
                self._backlog.append(state)
            elif body[0] != messages.INFO:
                self._counts["bad_frames"] += 1

    def _note_answer(self, answered: bool) -> None:
        if self._written_tick == self._tick - 1:
            self._taken = answered
        if answered:
            self._late_in_a_row = 0
        elif self._written_tick is not None:
            self._counts["late_commands"] += 1
            self._late_in_a_row += 1
        self._written_tick = None
        # A device that never got a command in time is not driving, so its watchdog stays quiet.
        if self._late_in_a_row >= self._late_limit:
            raise LinkError(
                f"{self._late_in_a_row} commands in a row reached {self._name} after its next "
                "tick; raise the baud rate, lower the USB latency timer or lengthen the period"
            )

    def _reply(self, action: int, u: Array) -> None:
        self._replied = True
        flags, tick = action | self._notices, self._device_tick or 0
        self._send(messages.pack_command(flags, self._session, tick, u))

    def _send(self, body: bytes) -> None:
        """A frame that finds the line full is lost, whereas pyserial's write would wait."""
        try:
            os.write(self._port.fileno(), serial_frames.encode(body))
        except BlockingIOError:
            pass
        except OSError as error:
            raise self._lost(error) from None

    def _receive(self, wait: bool) -> list[bytes]:
        try:
            data = self._port.read(1) if wait else b""
            data += self._port.read(self._port.in_waiting)
        except Exception as error:
            raise self._lost(error) from None
        return self._frames.feed(data)

    def _lost(self, error: Exception) -> LinkError:
        return LinkError(f"lost {self._name} ({error}); check the cable and the device's power")


def _open(port: str, baud: int) -> serial.Serial:
    try:
        return serial.Serial(port, baud, timeout=POLL_S, exclusive=True)
    except Exception as error:  # pyserial also lets termios.error through, which is no OSError.
        code = next((item for item in error.args[:1] if isinstance(item, int)), None)
        cause = os.strerror(code) if code else str(error)
        fix = _FIXES.get(code or 0, _LIST_PORTS)
        raise LinkError(f"cannot open {port} as a serial port ({cause}); {fix}") from None
