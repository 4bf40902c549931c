"""From the bytes of a ROS message to its numbers, through rosbags."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bridge.logs.formats.ros.storage import Topic
from bridge.logs.limits import MAX_DEPTH, library
from rt_core.errors import InputError

MAX_ENTRIES = 256  # A longer array is a scan or an image, and is left out.
MAX_DEFINITION_CHARS = 2**18
STAMP_TYPE = "builtin_interfaces/msg/Time"
_WORD = re.compile(r"[A-Za-z]\w*(/[A-Za-z]\w*)*", re.ASCII)


def decoder(topic: Topic, owner: str) -> Callable[[bytes], Any]:
    """The function that decodes `topic`'s messages, by the definition that the bag holds."""
    typesys = library("rosbags.typesys", owner)
    kind = topic.type if topic.type.count("/") > 1 else topic.type.replace("/", "/msg/")
    kind = kind.replace("::", "/")  # As OMG IDL writes it.
    if topic.encoding not in ("ros1", "cdr"):
        raise InputError(f"{owner}: {topic.name!r} is encoded as {topic.encoding!r}, not as ROS's")
    _check_names(kind, topic, owner)
    if topic.definition.strip():
        store = typesys.get_typestore(typesys.Stores.EMPTY)
        parsed = _parsed(typesys, topic, kind)  # Its constants are not needed, so they are dropped.
        types: dict[str, Any] = {name: ([], fields) for name, (_, fields) in parsed.items()}
        _check_names(list(types.items()), topic, owner)
        store.register(types)
    else:  # Before Iron, ROS 2 stored no definitions.
        store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    if kind not in store.types:
        raise InputError(
            f"{owner} does not define {topic.type!r}, the type of {topic.name!r}; "
            "record it as MCAP, which stores definitions"
        )
    decode = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
    return lambda data: decode(data, kind)


class Flattener:
    """Names the numbers of one topic's messages. A stamp becomes a tuple of its nanoseconds."""

    def __init__(self) -> None:
        self._slots: dict[str, dict[str, int]] = {}

    def flat(self, message: Any) -> dict[str, Any]:
        """By names such as `.pose.position.x` and `.effort[1]`."""
        values: dict[str, Any] = {}
        self._add("", message, values, 0)
        return values

    def _add(self, name: str, value: Any, values: dict[str, Any], depth: int) -> None:
        if isinstance(value, int | float):
            values[name] = value
        elif depth > MAX_DEPTH or isinstance(value, str):
            return
        elif isinstance(value, np.ndarray | list):
            entries = value.tolist() if isinstance(value, np.ndarray) else value
            for at, item in enumerate(entries if len(entries) <= MAX_ENTRIES else ()):
                frame = getattr(item, "child_frame_id", "")  # /tf mixes frames in any order.
                self._add(f"{name}.{frame}" if frame else f"{name}[{at}]", item, values, depth + 1)
        elif value.__msgtype__ == STAMP_TYPE:
            values[name] = (value.sec * 10**9 + value.nanosec,)
        else:
            self._add_fields(name, vars(value), values, depth)

    def _add_fields(
        self, name: str, fields: dict[str, Any], values: dict[str, Any], depth: int
    ) -> None:
        """A joint keeps the index that it first had, though later messages order joints anew."""
        joints = fields.get("name", fields.get("joint_names"))
        named = isinstance(joints, list) and joints and all(type(j) is str for j in joints)
        slots = self._slots.setdefault(name, {})
        for key, item in fields.items():
            if named and isinstance(item, np.ndarray) and len(item) == len(set(joints or ())):
                for joint, entry in zip(joints or (), item.tolist(), strict=False):
                    values[f"{name}.{key}[{slots.setdefault(joint, len(slots))}]"] = entry
            elif key not in ("layout", "__msgtype__"):
                self._add(f"{name}.{key}", item, values, depth + 1)


def _parsed(typesys: Any, topic: Topic, kind: str) -> dict[str, Any]:
    if len(topic.definition) > MAX_DEFINITION_CHARS:
        raise ValueError
    if not topic.idl:
        return dict(typesys.get_types_from_msg(topic.definition, kind))
    types: dict[str, Any] = {}
    # Each included file follows under its own rule, and rosbags has no preprocessor.
    definitions = re.sub(r"(?m)^[ \t]*#.*", "", topic.definition)
    for text in re.split(r"={80}\r?\nIDL: .*\n", definitions):
        types |= typesys.get_types_from_idl(text) if text.strip() else {}
    return types


def _check_names(part: Any, topic: Topic, owner: str) -> None:
    """rosbags writes its decoders as Python, so nothing but plain names may come from the file."""
    if isinstance(part, list | tuple):
        for item in part:
            _check_names(item, topic, owner)
    elif not (_WORD.fullmatch(part) if isinstance(part, str) else isinstance(part, int)):
        raise InputError(f"{owner}: the type of {topic.name!r} has a name that ROS does not allow")
