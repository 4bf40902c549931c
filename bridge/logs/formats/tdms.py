"""Read a LabVIEW TDMS file, through npTDMS."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, BinaryIO

import numpy as np

from bridge.logs.arrays import ArrayLog, LoadedLog, Variable, in_chunks
from bridge.logs.limits import library, reading
from bridge.logs.source import CHUNK_ROWS

_UNSET_BEFORE = np.datetime64("1905")  # LabVIEW counts from 1904, and leaves relative times there.
_READ_ROWS = 64 * CHUNK_ROWS


class TdmsLog(ArrayLog):
    """Channels are named `group.channel`. A waveform's times are `group.channel.wf_time`."""

    kinds = LoadedLog.kinds

    def __init__(self, name: str, file: BinaryIO) -> None:
        self.name = name
        nptdms = library("nptdms", f"the TDMS file {name}")
        self._channels: dict[str, Any] = {}
        self._clocks: dict[str, str] = {}
        self._waveforms: dict[str, tuple[Any, float, float, int]] = {}
        with self._reading():
            self._file = nptdms.TdmsFile.open(file)
            for group in self._file.groups():
                self._note(group)
            if self._file.file_status.incomplete_final_segment:
                self.damage = "was cut off, and is read as far as it goes"

    def names(self, wanted: str | None = None) -> list[str]:
        return [*self._waveforms, *self._channels]

    def variable(self, name: str) -> Variable:
        if name in self._waveforms:
            rows = self._waveforms[name][-1]
            return Variable(rows, 1, lambda _: self._times(*self._waveforms[name]), name)
        channel = self._channels[name]
        with self._reading():
            rows, _, _ = self.layout(name, (len(channel),), channel.dtype, time_first=True)
        return Variable(rows, 1, lambda _: in_chunks(self._values(channel)), self._clocks.get(name))

    def _note(self, group: Any) -> None:
        channels = {f"{group.name}.{channel.name}": channel for channel in group.channels()}
        stamps = [name for name, channel in channels.items() if channel.dtype.kind == "M"]
        self._channels |= channels
        for name, channel in channels.items():
            about = channel.properties
            if len(stamps) == 1 and len(channels[stamps[0]]) == len(channel):
                self._clocks[name] = stamps[0]
            elif "wf_increment" in about and len(channel):
                offset_s, step_s = (
                    float(about.get("wf_start_offset", 0)),
                    float(about["wf_increment"]),
                )
                waveform = about.get("wf_start_time"), offset_s, step_s, len(channel)
                same = (clock for clock, other in self._waveforms.items() if other == waveform)
                self._clocks[name] = next(same, f"{name}.wf_time")
                self._waveforms[self._clocks[name]] = waveform

    def _values(self, channel: Any) -> Iterator[np.ndarray]:
        for start in range(0, len(channel), _READ_ROWS):
            with self._reading():
                values = channel.read_data(start, _READ_ROWS)
            yield values

    def _times(self, start: Any, offset_s: float, step_s: float, rows: int) -> Iterator[np.ndarray]:
        dated = isinstance(start, np.datetime64) and start > _UNSET_BEFORE
        for first in range(0, rows, CHUNK_ROWS):
            time_s = offset_s + step_s * np.arange(first, min(first + CHUNK_ROWS, rows))
            times = np.round(time_s * 1e9).astype("m8[ns]")
            yield start + times if dated else times

    def _reading(self) -> AbstractContextManager[None]:
        return reading(self.name, "a TDMS file")
