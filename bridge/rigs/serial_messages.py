"""The bodies of serial frames, as docs/serial.md gives them. Little-endian, with float32 values."""

import re
import struct
from typing import NamedTuple

import numpy as np

from bridge.rigs.serial_frames import frame_bytes
from rt_core.arrays import Array
from rt_core.errors import InputError, LinkError
from rt_core.signals import Half, RigInfo, Sample

SERIAL_VERSION = 1
TICK_MODULUS = 2**32
BITS_PER_BYTE = 10  # 8N1: a start bit and a stop bit.
LINE_SHARE = 0.5  # Of a period, for a state and its command. The rest is for the computer.

INFO, STATE, HELLO, COMMAND = 0x01, 0x02, 0x81, 0x82
DRIVE, SAFE, PROBING, HANDED_OVER = 1, 2, 4, 8
HAS_EXPERT, HAS_LEARNER, EXPERT_SATURATED, LEARNER_SATURATED = 1, 2, 4, 8
RESTART, ANSWERED, TRIPPED, FINISHED = 16, 32, 64, 128

_HELLO = struct.Struct("<BBH")  # type, version, session
_INFO = struct.Struct("<BBHBBBfH")  # type, version, session, n, m, z, period_s, watchdog_ticks
_HEADER = struct.Struct("<BBHI")  # type, flags, session, tick
_FLOAT = np.dtype("<f4")
_FLOAT_MAX = float(np.finfo(_FLOAT).max)
_LABEL = re.compile(r"^(.*?) ?(?:\[(.*)\])?$")
_MAX_LABEL_CHARACTERS = 64


class DeviceInfo(NamedTuple):
    """A device's answer to the hello."""

    rig: RigInfo
    watchdog_ticks: int


class DeviceState(NamedTuple):
    """One tick of a device. `sample.tick` is the device's own 32-bit counter."""

    flags: int
    session: int
    sample: Sample


def pack_hello(session: int) -> bytes:
    """The body that makes the device safe and opens `session`, from 1 to 65535."""
    return _HELLO.pack(HELLO, SERIAL_VERSION, session)


def pack_command(flags: int, session: int, tick: int, u: Array) -> bytes:
    """The body that answers the state of `tick` with the input `u` (m,)."""
    values = np.clip(u, -_FLOAT_MAX, _FLOAT_MAX).astype(_FLOAT)
    return _HEADER.pack(COMMAND, flags, session, tick) + values.tobytes()


def unpack_info(body: bytes, session: int) -> DeviceInfo | None:
    """The answer to the hello of `session`, or None if `body` is something else."""
    if len(body) < 2 or body[0] != INFO:
        return None
    if body[1] != SERIAL_VERSION:
        raise LinkError(
            f"the device speaks serial version {body[1]} and this irlrig speaks {SERIAL_VERSION}; "
            "upgrade the older one"
        )
    if len(body) < _INFO.size:
        return None
    _, _, echoed, n, m, z, period_s, watchdog_ticks = _INFO.unpack_from(body)
    if echoed != session:
        return None
    name, *lines = body[_INFO.size :].decode(errors="replace").splitlines() or [""]
    if len(lines) not in (0, n + m):
        raise LinkError(
            f"the device has {len(lines)} labels after its name; give it {n + m} "
            "(states, then inputs) or none"
        )
    labels = [_LABEL.findall(line[:_MAX_LABEL_CHARACTERS])[0] for line in lines]
    names, units = tuple(label[0] for label in labels), tuple(label[1] for label in labels)
    # The shortest decimal that gives this float32, so that 0.001f is 0.001.
    period_s = float(str(np.float32(period_s)))
    name = name[:_MAX_LABEL_CHARACTERS] or "device"
    try:
        rig = RigInfo(n, m, z, period_s, name, names[:n], units[:n], names[n:], units[n:])
    except InputError as error:
        raise LinkError(f"{error}; correct the device's firmware") from None
    return DeviceInfo(rig, watchdog_ticks)


def unpack_state(body: bytes, rig: RigInfo) -> DeviceState | None:
    """The state in `body`, or None if it is not one of this rig's size."""
    if len(body) < _HEADER.size or body[0] != STATE:
        return None
    _, flags, session, tick = _HEADER.unpack_from(body)
    if len(body) != _state_bytes(rig, flags):
        return None
    with np.errstate(invalid="ignore"):
        values = np.frombuffer(body, _FLOAT, offset=_HEADER.size).astype(np.float64)
    u_at, d_at, e_at = rig.n, rig.n + rig.m, rig.n + rig.m + rig.z

    def half(part: Array, e: Array | None, saturated: int) -> Half:
        d = part[d_at:e_at] if rig.z else None
        return Half(part[:u_at], part[u_at:d_at], d, e, bool(saturated))

    sample = Sample(tick, restart=bool(flags & RESTART))
    if flags & HAS_EXPERT:
        sample.expert = half(values, values[e_at : e_at + rig.m], flags & EXPERT_SATURATED)
    if flags & HAS_LEARNER:
        sample.learner = half(values[-e_at:], None, flags & LEARNER_SATURATED)
    return DeviceState(flags, session, sample)


def baud_needed(rig: RigInfo, halves: int = HAS_EXPERT | HAS_LEARNER) -> float:
    """The rate at which a state with these `halves` and its command take half of a period."""
    command_bytes = _HEADER.size + _FLOAT.itemsize * rig.m
    line_bytes = frame_bytes(_state_bytes(rig, halves)) + frame_bytes(command_bytes)
    return BITS_PER_BYTE * line_bytes / (LINE_SHARE * rig.period_s)


def _state_bytes(rig: RigInfo, flags: int) -> int:
    half = rig.n + rig.m + rig.z
    count = (half + rig.m if flags & HAS_EXPERT else 0) + (half if flags & HAS_LEARNER else 0)
    return _HEADER.size + _FLOAT.itemsize * count
