"""The messages of docs/protocol.md: one msgpack value a frame, checked field by field.

Every reader raises `BadMessage` for what the protocol forbids, and ignores keys it does not know.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgpack
import numpy as np
from msgpack import unpackb

from rt_core.arrays import plain
from rt_core.errors import InputError
from rt_core.rows import MAX_TICK
from rt_core.signals import RigInfo

VERSION = 1
MAX_MESSAGE_BYTES = 1 << 16
MAX_ITEMS = 1024  # In one array or map.
MAX_TEXT = 500
MAX_REPORT_DEPTH = 6
CLOCKS = ("realtime", "lockstep", "device")
_LABELS = ("state_names", "state_units", "input_names", "input_units")

Message = dict[str, Any]


class BadMessage(ValueError):
    """A frame that breaks the protocol. It is counted and dropped."""


class Welcome(NamedTuple):
    """What a plant says of itself."""

    run: str
    rig: RigInfo
    clock: str
    watchdog_ticks: int
    safe: str | None  # Why it is latched in its safe state, if it is.
    cpu: int | None = None  # The core that its loop is pinned to.
    rows: float | None = None  # If it offers rows: the number that stands for `run` in them.


class Run(NamedTuple):
    """How one hold is named in its maps and, if both ends have agreed on them, in its rows."""

    name: str
    number: float | None = None


def encode(kind: str, **fields: Any) -> bytes:
    """A frame of type `kind`. The per-tick messages have their own, faster writers."""
    return bytes(msgpack.packb({"v": VERSION, "type": kind, **fields}))


def decode(frame: bytes) -> Message | bytes:
    """The map or the row in `frame`, with nothing in it checked yet."""
    if len(frame) > MAX_MESSAGE_BYTES:
        raise BadMessage(f"a frame is larger than {MAX_MESSAGE_BYTES} bytes")
    try:
        message = unpackb(frame, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS)
    except Exception:  # msgpack documents that unpacking may raise more than its own errors.
        raise BadMessage("a frame is not msgpack") from None
    if type(message) is bytes or type(message) is dict:
        return message
    raise BadMessage("a frame is neither a map nor a row")


def kind_in_run(message: Message, run: str) -> Any:
    """The type of a message that must carry this version and `run`."""
    if message.get("run") != run:
        raise BadMessage("run is not the current run id")
    version = message.get("v")
    if version != VERSION or version is True:
        raise BadMessage(f"v is not {VERSION}")
    return message.get("type")


def read_tick(message: Message, key: str = "tick") -> int:
    """A count from 0 to `MAX_TICK`."""
    value = message.get(key)
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or not 0 <= value <= MAX_TICK:
        raise BadMessage(f"{key} is not a whole number from 0 to 2^53")
    return value


def read_flag(message: Message, key: str) -> bool:
    """A boolean that is false when absent or nil."""
    value = message.get(key)
    if value is not None and type(value) is not bool:
        raise BadMessage(f"{key} is not a boolean")
    return value is True


def read_text(message: Message, key: str, default: str = "") -> str:
    """A string for people: cut to `MAX_TEXT`, and unable to steer a terminal."""
    value = message.get(key)
    if type(value) is not str:
        return default
    return "".join(char if char.isprintable() else "?" for char in value[:MAX_TEXT])


def encode_welcome(welcome: Welcome) -> bytes:
    """The plant's answer to `hello`."""
    fields = welcome._asdict()
    return encode("welcome", **plain(fields.pop("rig")), **fields)


def read_welcome(message: Message) -> Welcome:
    """The inverse of `encode_welcome`."""
    run, clock, period_s = message.get("run"), message.get("clock"), message.get("period_s")
    if type(run) is not str or not 0 < len(run) <= 64:
        raise BadMessage("run is not a string of 1 to 64 characters")
    if clock not in CLOCKS:
        raise BadMessage(f"clock is not one of {', '.join(CLOCKS)}")
    if not isinstance(period_s, int | float) or isinstance(period_s, bool):
        raise BadMessage("period_s is not a number")
    labels: dict[str, Any] = {key: message.get(key) or [] for key in _LABELS}
    if not all(type(value) is list for value in labels.values()):
        raise BadMessage("names and units are not arrays of strings")
    n, m, z = (read_tick(message, key) for key in "nmz")
    try:
        rig = RigInfo(n, m, z, period_s, read_text(message, "name", "rig"), **labels)
    except InputError as error:
        raise BadMessage(str(error)) from None
    safe = read_text(message, "safe") or None
    cpu = message["cpu"] if type(message.get("cpu")) is int else None
    rows = None if message.get("rows") is None else float(read_tick(message, "rows"))
    return Welcome(run, rig, str(clock), read_tick(message, "watchdog_ticks"), safe, cpu, rows)


def figures(value: Any, depth: int = 0) -> Any:
    """Free-form data, such as a rig's report, cut down to what msgpack and strict JSON take."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if depth < MAX_REPORT_DEPTH and isinstance(value, Mapping):
        named = [(key, item) for key, item in value.items() if isinstance(key, str)]
        return {key: figures(item, depth + 1) for key, item in named[:MAX_ITEMS]}
    if depth < MAX_REPORT_DEPTH and isinstance(value, list | tuple):
        return [figures(item, depth + 1) for item in value[:MAX_ITEMS]]
    if isinstance(value, int | float):
        exact = math.isfinite(value) if isinstance(value, float) else abs(value) < 2**63
        return value if exact else None
    return value[:MAX_TEXT] if isinstance(value, str) else None
