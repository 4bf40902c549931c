"""The lines of a text file, a block at a time, whatever its encoding and compression."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bridge.files.toml_file import marked_encoding
from bridge.logs.limits import MAX_PACKING, UNPACKED_FREELY
from rt_core.errors import InputError

BLOCK_CHARS = 1 << 18  # Larger blocks are slower, since they leave the cache.
MAX_LINE_CHARS = 100_000
MAX_LINES_IN_A_ROW = 20  # A quoted cell may hold line breaks.
_MARKS = "\ufeff\x1a\0"  # Of byte order, of a DOS file's end, and a card's unwritten space.
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# What a serial console puts before each line: "13:00:00.002 -> ", "[2024-01-31 13:00:00] RX: ", or
# a time and a space. That is when the computer got the line, which is too rough to learn from.
_TIME = r"(?:[\w./-]{1,12}[ T]){0,3}?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?"
_STAMP = re.compile(
    rf"^(?:[\[(] *(?:{_TIME}(?: \d{{4}})?|[\d.]+(?: [\d.]+)?)[\])] ?(?![,;\t])"
    rf"|{_TIME}(?: ?-?> ?|: | - (?=INFO|\S+[,;]))|[IWED] \(\d+\) \w+: "
    rf"|\[?{_TIME}\]?[ \t](?![AP]M)(?=[^\s,;]+[,;] ?[^\s,;]+[,;]))(?:(?:RX|INFO)[ :>-]{{1,3}} )?",
    re.MULTILINE,
)


@dataclass
class Lines:
    """Consecutive lines."""

    text: str  # Each line ends in a line break.
    first: int  # The number of the first, from 1.
    count: int
    share: float | None = None  # How much of the file has been read.
    cut: bool = False  # The last one ended the file with no line break, so it may be incomplete.

    @classmethod
    def of(cls, lines: list[str], first: int) -> "Lines":
        """From lines without their ends."""
        return cls("\n".join([*lines, ""]), first, len(lines))

    @cached_property
    def lines(self) -> list[str]:
        """Without their ends."""
        return self.text.split("\n")[:-1]

    def part(self, start: int, end: int | None = None) -> "Lines":
        """Some of the lines, as by a slice."""
        part = Lines.of(self.lines[start:end], self.first + start)
        part.share, part.cut = self.share, self.cut and end is None and start < self.count
        return part


class Text:
    """A file's characters. It is read once, so a pipe will do."""

    def __init__(self, name: str, file: io.BufferedReader) -> None:
        self.name = name
        self._file = file
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        packed = file.peek(2).startswith(b"\x1f\x8b")
        self._read, self._unmeasured = 0, packed and self._size > 0
        stream: Any = gzip.GzipFile(fileobj=file) if packed else file
        encoding = marked_encoding(self._unpacking(stream.peek, 4))
        self._text = io.TextIOWrapper(stream, encoding, errors="replace")
        self.start: str = self._unpacking(self._text.read, 2 * BLOCK_CHARS)

    def close(self) -> None:
        """Close the file."""
        self._text.close()

    def whole(self, most_chars: int) -> str:
        """All of the text, or InputError if it is longer than `most_chars`."""
        parts = [self.start]
        while part := self._unpacking(self._text.read, BLOCK_CHARS):
            parts.append(part)
            if self._read > most_chars:
                raise InputError(
                    f"{self.name} is past this format's limit of {most_chars >> 20} MiB; "
                    "save it as CSV or Parquet, which are streamed"
                )
        return "".join(parts).strip(_MARKS)

    def blocks(self) -> Iterator[Lines]:
        """The lines, in blocks that do not end inside a quoted cell."""
        block, first = self.start, 1
        head = [_COLOUR.sub("", line) for line in block.split("\n", 200)[:200] if line.strip()]
        stamped = 2 * sum(bool(_STAMP.match(line)) for line in head) > len(head)
        while block:
            block += self._unpacking(self._text.readline, MAX_LINE_CHARS + 1)
            for _ in range(MAX_LINES_IN_A_ROW):
                if '"' in block and block.count('"') % 2:
                    block += self._unpacking(self._text.readline, MAX_LINE_CHARS + 1)
            if any(mark in block for mark in _MARKS):
                block = "\n".join(line.strip(_MARKS) for line in block.split("\n"))
            if _has_long_stretch(block) and max(map(len, block.split("\n"))) > MAX_LINE_CHARS:
                raise self._too_long(block)
            block = _COLOUR.sub("", block) if "\x1b" in block else block
            block = _STAMP.sub("", block) if stamped else block
            cut = block[-1:] not in ("", "\n")
            share = self._file.tell() / self._size if self._size else None
            lines = Lines(block + "\n" * cut, first, block.count("\n") + cut, share, cut)
            yield lines
            block, first = self._unpacking(self._text.read, BLOCK_CHARS), first + lines.count

    def _unpacking(self, read: Any, count: int) -> Any:
        try:
            part = read(count)
            self._read += len(part)
            if self._unmeasured and self._read > MAX_PACKING * self._file.tell():
                self._measure()
        except (gzip.BadGzipFile, zlib.error, EOFError):
            raise InputError(f"{self.name} is a damaged gzip file; copy it again") from None
        except UnicodeError:  # A byte-order mark that the first bytes promised is not there.
            raise unknown_kind(self.name) from None
        return part

    def _measure(self) -> None:
        """What packs too well so far is unpacked ahead, which is far quicker than parsing it."""
        self._unmeasured, most = False, UNPACKED_FREELY + MAX_PACKING * self._size
        with gzip.open(self.name) as whole:
            if whole.seek(most + 1) > most:
                raise InputError(
                    f"{self.name} unpacks to over {MAX_PACKING} times its size, which is the "
                    "limit; if it is a log, unpack it first"
                )

    def _too_long(self, block: str) -> InputError:
        if is_binary(block):
            return unknown_kind(self.name)
        return InputError(
            f"{self.name} has a line of over {MAX_LINE_CHARS:,} characters; "
            "write one row of samples a line"
        )


def _has_long_stretch(block: str) -> bool:
    """A quick test that every line past the limit meets: half of that without a line end."""
    half = MAX_LINE_CHARS // 2
    return any(block.find("\n", at, at + half) < 0 for at in range(0, len(block) - half, half))


def is_binary(text: str) -> bool:
    """Whether the start of `text` is what the bytes of a binary file decode to."""
    start = text[:999]
    odd = sum(char == "\ufffd" or not (char.isprintable() or char.isspace()) for char in start)
    return odd > 0.05 * len(start)


def unknown_kind(name: str) -> InputError:
    """The error for a file that no reader takes."""
    return InputError(
        f"{name} is not text, but a binary file of an unknown kind; irlrig reads CSV, JSON, xlsx, "
        "Parquet, .npz, .mat, HDF5, TDMS, ULog and ROS bags"
    )
