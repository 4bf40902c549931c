"""The serial rig against a device that the test plays on a pty, and against the C firmware."""

import os
import struct
import termios
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bridge.rigs import serial_messages as messages
from bridge.rigs import serial_rig
from bridge.rigs.serial_frames import FrameReader, encode
from bridge.rigs.serial_rig import SerialRig
from peers.serial_device import compile_c, firmware, read_trace, serial_line
from rt_core.errors import LinkError
from rt_core.signals import RigInfo

BAUD = 921600


class PlayedDevice:
    """One state and one input, with bytes laid out from docs/serial.md."""

    def __init__(self, line, port):
        self.line, self.port, self.reader = line, port, FrameReader()

    def connect(self, version=1, n=1, labels=b"arm\nangle [rad]\nvolts"):
        with ThreadPoolExecutor() as pool:
            opening = pool.submit(SerialRig, self.port, BAUD)
            (self.session,) = struct.unpack("<xxH", self.receive()[0])
            info = struct.pack("<BBHBBBfH", 1, version, self.session, n, 1, 0, 0.1, 4)
            self.send(b"boot loader 1.0\r\n" + encode(info + labels))
            return opening.result()

    def state(self, tick, flags=0):
        return encode(struct.pack("<BBHIff", 2, flags | 2, self.session, tick, tick % 100, 0.0))

    def send(self, *frames):
        os.write(self.line, b"".join(frames))

    def receive(self):
        while not (bodies := self.reader.feed(os.read(self.line, 1))):
            pass
        return bodies

    def command(self):
        while (body := self.receive()[0])[0] != 0x82:
            pass
        return struct.unpack("<xBxxIf", body)


@pytest.fixture
def device():
    with serial_line() as ends:
        yield PlayedDevice(*ends)


@pytest.fixture
def rig(device):
    rig = device.connect()
    yield rig
    rig.close()


def test_the_handshake_gives_sizes_period_and_labels(rig):
    assert rig.describe() == RigInfo(1, 1, 0, 0.1, "arm", ("angle",), ("rad",), ("volts",), ("",))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "serial version 2"),
        ({"n": 33, "labels": b""}, "n is 33.*firmware"),
        ({"labels": b"arm\nangle"}, "1 labels.*give it 2"),
    ],
)
def test_a_bad_handshake_is_refused(device, change, message):
    with pytest.raises(LinkError, match=message):
        device.connect(**change)


def test_a_silent_missing_or_busy_port_is_named(device, tmp_path):
    with pytest.raises(LinkError, match=r"no answer.*--baud"):
        SerialRig(device.port, BAUD, handshake_s=0.0)
    (tmp_path / "file").write_text("kept")
    for name in ("absent", "file"):
        with pytest.raises(LinkError, match="list_ports"):
            SerialRig(str(tmp_path / name), BAUD)
    assert (tmp_path / "file").read_text() == "kept"
    first = device.connect()
    with pytest.raises(LinkError, match="another program"):
        SerialRig(device.port, BAUD)
    first.close()


def test_any_error_of_the_port_is_one_message(device, rig, monkeypatch):
    def broken(*_):
        raise termios.error(5, "Input/output error")

    with monkeypatch.context() as patch:
        for name in ("read", "close", "open"):
            patch.setattr(serial_rig.serial.Serial, name, broken)
        with pytest.raises(LinkError, match=r"lost .*Input/output error"):
            rig.read(0)
        rig.close()
        with pytest.raises(LinkError, match=r"cannot open .*\(Input/output error\)"):
            SerialRig(device.port, BAUD)


def test_a_batch_across_the_wrap_comes_out_whole_and_in_order(device, rig):
    ticks = [(2**32 - 10 + i) % 2**32 for i in range(20)]
    device.send(*map(device.state, ticks))
    samples = [rig.read(i) for i in range(20)]
    assert [sample.tick for sample in samples] == list(range(20))
    assert [sample.learner.x[0] for sample in samples] == [tick % 100 for tick in ticks]


def test_damage_and_repeats_cost_only_their_own_ticks(device, rig):
    frames = [bytearray(device.state(tick)) for tick in (0, 1, 2, 3, 4, 4, 2, 5)]
    del frames[1][6]
    frames[3][9] ^= 0x10
    device.send(*frames[:-1], encode(b"\x02short"), frames[-1])
    assert [rig.read(i).tick for i in range(4)] == [0, 2, 4, 5]
    counts = rig.report()["serial"]
    assert (counts["lost_states"], counts["bad_frames"]) == (2, 5)


def test_a_command_echoes_the_devices_tick_and_safe_is_repeated(device, rig):
    device.send(device.state(2**32 - 1))
    rig.read(0)
    rig.notify(True, False)
    rig.write(np.array([0.25]))
    assert device.command() == (messages.DRIVE | messages.PROBING, 2**32 - 1, 0.25)
    rig.go_safe()
    device.send(device.state(0, messages.TRIPPED), device.state(1, messages.FINISHED))
    assert rig.read(1).tick == 1
    assert rig.read(2) is None
    assert [device.command()[0] for _ in range(2)] == [messages.SAFE | messages.PROBING] * 2


def test_commands_that_are_always_late_end_the_run(device, rig):
    with pytest.raises(LinkError, match="20 commands in a row"):
        for tick in range(21):
            device.send(device.state(tick))
            rig.read(tick)
            rig.write(np.zeros(1))


def test_silence_and_an_unplugged_cable_end_the_run(device, monkeypatch):
    monkeypatch.setattr(serial_rig, "SILENCE_S", 0.3)
    rig = device.connect()
    with pytest.raises(LinkError, match="no state"):
        rig.read(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), device.line)
    with pytest.raises(LinkError, match="check the cable and the device's power"):
        rig.read(0)
    rig.close()


def test_the_baud_formula_counts_the_bytes_of_real_frames():
    state, command = (
        encode(b"\1" * (8 + 4 * 13)),
        encode(messages.pack_command(1, 1, 1, np.ones(1))),
    )
    assert messages.baud_needed(RigInfo(4, 1, 1, 0.002)) == 2 * 10 * len(state + command) * 500


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compile_c("pendulum_device.c", tmp_path_factory.mktemp("c"))


def drive_until_applied(rig):
    for _ in range(5000):
        if rig.read(0).learner.u[0] == 0.125:
            return
        rig.write(np.array([0.125]))
    pytest.fail("the device never applied the command")


def test_the_firmware_goes_safe_by_itself_when_commands_stop(program, device, tmp_path):
    trace = tmp_path / "trace"
    with firmware(program, device.line, trace, patience_ms=0):
        rig = SerialRig(device.port, BAUD)
        with pytest.raises(LinkError, match="20 ticks and went safe"):
            drive_until_applied(rig)
            for _ in range(5000):
                rig.read(0)
        while not read_trace(trace)["tripped"].any():
            time.sleep(0.01)
        rig.close()
    columns = read_trace(trace)
    assert set(columns["u"][columns["tripped"] == 1]) == {0.0}
    assert columns["driving"].sum() >= 20


def test_a_restarted_device_is_noticed_and_applies_no_old_command(program, device, tmp_path):
    with firmware(program, device.line, tmp_path / "first"):
        rig = SerialRig(device.port, BAUD)
        drive_until_applied(rig)
    with firmware(program, device.line, tmp_path / "second"):
        with pytest.raises(LinkError, match="restarted"):
            for _ in range(5000):
                rig.read(0)
                rig.write(np.array([0.125]))
        while len(read_trace(tmp_path / "second")["u"]) < 10:
            rig.write(np.array([0.125]))
            time.sleep(0.002)
        rig.close()
    assert not read_trace(tmp_path / "second")["driving"].any()


def test_the_firmware_is_driven_across_the_wrap_of_its_tick(program, device, tmp_path):
    with firmware(program, device.line, tmp_path / "trace", first_tick=2**32 - 100):
        rig, applied = SerialRig(device.port, BAUD), {}
        while len(applied) < 300:
            sample = rig.read(0)
            applied[sample.tick] = sample.learner.u[0]
            rig.write(np.array([sample.tick / 4096]))
        rig.close()
    assert {0, 2**32 - 1} <= set(read_trace(tmp_path / "trace")["tick"])
    assert all(u <= max(0, tick - 2) / 4096 for tick, u in applied.items())
    assert sum(u == (tick - 2) / 4096 for tick, u in applied.items() if tick > 100) > 100


def test_the_next_state_tells_whether_a_write_was_taken(device, rig):
    device.send(device.state(0))
    rig.read(0)
    answered = messages.ANSWERED
    for tick, flags, taken in ((1, answered, True), (2, 0, False), (4, answered, None)):
        rig.write(np.zeros(1))
        device.send(device.state(tick, flags))
        rig.read(0)
        assert rig.taken() is taken


def test_a_device_that_reads_nothing_does_not_block_the_bridge(device, rig):
    for _ in range(20_000):  # Several times what the line can hold.
        rig.go_safe()
    device.send(device.state(3))
    assert rig.read(0).learner.x[0] == 3
