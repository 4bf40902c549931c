"""Read a small TOML file as any editor saves it, and write one."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rt_core.errors import InputError

MAX_BYTES = 1 << 20
MAX_DEPTH = 16
_LONG_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*){64}""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes show: by byte-order mark, by NULs, or UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of `path`. Raises InputError naming the file and the cause."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB")
    # Bytes of a legacy code page do no harm in a comment. In a value they would be a guess.
    text = data.decode(marked_encoding(data), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    try:
        if _LONG_KEY.search(text):  # The parser's memory grows with the square of a key's parts.
            raise RecursionError
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests deeper than the limit of {MAX_DEPTH}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_cause(text, str(error))}") from None
    _check(path, "", document, 0)
    return document


def _cause(text: str, message: str) -> str:
    """What a web page or a word processor left where the parser stopped, which is hard to see."""
    if not (place := re.search(r"line (\d+), column (\d+)\)$", message)):
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
    if line.strip().startswith(("```", "~~~")):
        return "; that line is a Markdown code fence, so remove it and the one that closes it"
    if odd := re.search(r"[^\t -~]", line[column - 1 : column + 1]):
        name = unicodedata.name(odd[0], "control character").lower()
        return f"; it has a {name} (U+{ord(odd[0]):04X}), so retype that in plain characters"
    return f"; the line reads {line.strip()[:60]!r}"


def _check(path: Path, name: str, value: Any, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"{path} nests deeper than the limit of {MAX_DEPTH}")
    if isinstance(value, dict):
        for key, item in value.items():
            _check(path, f"{name}.{key}" if name else key, item, depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check(path, name, item, depth + 1)
    elif isinstance(value, str) and "\ufffd" in value:
        raise InputError(f"{path}: {name} holds text that is not UTF-8; save the file as UTF-8")


def toml_text(document: Mapping[str, Any]) -> str:
    """`document` as TOML: its values first, and then each of its tables under a heading."""
    tables = {key: value for key, value in document.items() if isinstance(value, Mapping)}
    lines = [_pair(key, value) for key, value in document.items() if key not in tables]
    for name, table in tables.items():
        lines += ["", f"[{_key(name)}]", *(_pair(key, value) for key, value in table.items())]
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    """One value, on one line. Arrays are written as lists."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(key, item) for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in str(value))
    return f'"{"".join(plain)}"'


def _pair(key: Any, value: Any) -> str:
    return f"{_key(key)} = {toml_value(value)}"


def _key(key: Any) -> str:
    return str(key) if re.fullmatch(r"[\w-]+", str(key), re.ASCII) else toml_value(str(key))
