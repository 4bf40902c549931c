import contextlib
import json
import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.link import states, wire
from bridge.link.commands import CommandReader, CommandWriter
from bridge.plant.screening import Screen
from peers.link_peers import row_frame
from rt_core.controller import Controller
from rt_core.rows import ANSWERED, Layout
from rt_core.signals import Half, RigInfo, Sample
from servos import sample_of

RIG = RigInfo(2, 1, 1, 0.001, "rig")
# Version 1 on the wire, byte for byte. Later releases must go on reading both.
COMMAND_V1 = (
    b"\x86\xa1v\x01\xa4type\xa7command\xa3run\xa1r\xa4tick\x07"
    b"\xa1u\x91\xcb\x3f\xf8\0\0\0\0\0\0\xa7probing\xc3"
)
STATE_V1 = (
    b"\x85\xa1v\x01\xa4type\xa5state\xa3run\xa1r\xa4tick\x07"
    b"\xa7learner\x82\xa1x\x92\x01\xff\xa1u\x91\xca\x3f\xc0\0\0"
)


LAYOUT, MAPS, ROWS = Layout(RIG), wire.Run("r"), wire.Run("r", 77)


def read(reader, message):
    if isinstance(message, dict):
        return reader.read_map(message)
    if isinstance(reader, CommandReader):
        return reader.read_row(message)
    if not reader.read_row(msgpack.packb(message)):
        raise wire.BadMessage


def read_sample(message):
    read(reader := states.StateReader(LAYOUT, ROWS), message)
    return sample_of(LAYOUT, reader.row)


def state_frame(sample, run):
    (screen := Screen(RIG, print)).take(sample)
    return states.StateWriter(LAYOUT, run).pack(screen.row)


def test_rows_have_the_order_that_the_protocol_states():
    signals = np.arange(1.0, 11.0)
    learner, expert = (Half(*np.split(half, [2, 3, 4])) for half in np.split(signals, 2))
    expert.saturated = True
    frame = row_frame([7, 1, 1, 0, 1, 1, *[math.nan] * 3, 77, *signals])
    assert state_frame(Sample(7, expert, learner, True), ROWS) == frame
    assert CommandWriter(1, ROWS).pack(7, [1.5], True, False) == row_frame([7, 77, 1, 0, 1.5])


NUMBERS = st.floats() | st.sampled_from([0.0, 1.0, 2.0**53, 1e100, 1.1e100])


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(NUMBERS, st.lists(NUMBERS, min_size=1, max_size=3), st.booleans())
def test_a_command_is_judged_alike_as_a_row_and_as_a_map(tick, u, probing):
    def judged(message):
        with contextlib.suppress(wire.BadMessage):
            return read(CommandReader(2, ROWS), message)

    given_u = None if len(u) == 2 and np.isnan(u).all() else u
    as_map = {"v": 1, "run": "r", "tick": tick, "u": given_u, "probing": probing}
    assert judged(wire.decode(row_frame([tick, 77, probing, 0, *u]))) == judged(as_map)


def test_version_1_frames_open_with_integers_and_singles_for_floats():
    command = CommandReader(1, MAPS).read_map(wire.decode(COMMAND_V1))
    assert command == (7, [1.5], (True, False))
    sample = read_sample(wire.decode(STATE_V1))
    assert sample.expert is None and sample.learner.x.dtype == np.float64
    assert (sample.learner.x.tolist(), sample.learner.u.tolist()) == ([1, -1], [1.5])


def test_a_state_is_a_plain_map_and_survives_exactly():
    x, u, d, e = np.split(np.random.default_rng(0).normal(size=5), [2, 3, 4])
    frame = state_frame(Sample(9, Half(x, u, d, e, True), None, True), MAPS)
    half = {"x": list(x), "u": list(u), "d": list(d), "e": list(e), "saturated": True}
    plain = {"v": 1, "type": "state", "run": "r", "tick": 9, "expert": half, "restart": True}
    assert msgpack.unpackb(frame) == plain
    sample = read_sample(wire.decode(frame) | {"tick": 9.0, "added_later": [1]})
    assert sample.tick == 9 and sample.restart and sample.expert.saturated
    assert [list(getattr(sample.expert, key)) for key in "xude"] == [half[key] for key in "xude"]


@pytest.mark.parametrize(
    "change",
    [
        {"n": 0},
        {"n": 33},
        {"m": "1"},
        {"period_s": math.nan},
        {"period_s": True},
        {"run": 5},
        {"rows": 0.5},
        {"clock": ["realtime"]},
        {"state_names": ["a"]},
        {"state_names": "ab"},
    ],
)
def test_a_bad_welcome_is_refused(change):
    welcome = wire.Welcome("r", RIG, "device", 20, None)
    message = wire.decode(wire.encode_welcome(welcome))
    assert wire.read_welcome(message) == welcome
    with pytest.raises(wire.BadMessage):
        wire.read_welcome(message | change)


def test_a_peers_text_and_figures_are_made_harmless():
    assert wire.read_text({"name": "a\x1b[2Jb" + "c" * 9999}, "name")[:7] == "a?[2Jbc"
    deep = []
    for _ in range(5000):
        deep = [deep]
    report = {"a": np.arange(2), "b": math.nan, "c": b"", "d": deep, 1: 2, "e": 10**30}
    kept = json.loads(json.dumps(wire.figures(report), allow_nan=False))
    assert kept == {"a": [0, 1], "b": None, "c": None, "d": [[[[[None]]]]], "e": None}
    timing = {"missed": 3, "lateness_us": math.nan, "round_trip_us": "1"}
    (reader := states.StateReader(LAYOUT, MAPS)).read_map(
        wire.decode(STATE_V1) | {"timing": timing}
    )
    assert states.timing_of(reader.values) == {"missed": 3}


HALF = {"x": [1.0, 2.0], "u": [3.0], "d": [4.0], "e": [5.0], "saturated": False}
MESSAGES = [
    msgpack.unpackb(wire.encode_welcome(wire.Welcome("r", RIG, "device", 20, "why", 1, 77))),
    msgpack.unpackb(COMMAND_V1),
    msgpack.unpackb(STATE_V1) | {"expert": HALF, "restart": False, "timing": {"missed": 0}},
]
MESSAGES += [
    msgpack.unpackb(row_frame(row))
    for row in ([7, 77, 1, 0, 1.5], [7, 0, 1, 0, 1, 0, 1, 1, 0, 77, *range(10)])
]
SERVO = Controller(RIG, {"learner": {"K": [1.0, 2.0], "gamma": 5.0}}).servo
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5)
    | st.just(msgpack.ExtType(1, b"")),
    lambda inner: st.lists(inner, max_size=3)
    | st.dictionaries(st.sampled_from([*HALF, *states.TIMINGS]), inner),
    max_leaves=6,
)


@st.composite
def damaged_frames(draw):
    """A good message with one value replaced, or with some of its bytes."""
    message = draw(st.sampled_from(MESSAGES))
    if isinstance(message, dict) and draw(st.booleans()):
        return msgpack.packb(message | {draw(st.sampled_from(list(message))): draw(VALUES)})
    frame = msgpack.packb(message)
    at = draw(st.integers(0, len(frame)))
    new = draw(st.binary(max_size=6))
    return frame[:at] + new + frame[at + draw(st.just(len(new)) | st.integers(0, 6)) :]


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(damaged_frames())
def test_any_frame_gives_usable_values_or_a_bad_message(frame):
    with contextlib.suppress(wire.BadMessage):
        if isinstance(message := wire.decode(frame), dict):
            json.dumps(wire.figures(message), allow_nan=False)
            welcome = wire.read_welcome(message)
            assert 1 <= welcome.rig.n <= 32 and welcome.rig.period_s > 0
    with contextlib.suppress(wire.BadMessage):
        u = read(CommandReader(1, ROWS), wire.decode(frame))[1]
        assert u is None or (len(u) == 1 and np.isfinite(u).all())
    with contextlib.suppress(wire.BadMessage):
        read(reader := states.StateReader(LAYOUT, ROWS), wire.decode(frame))
        json.dumps(states.timing_of(reader.values), allow_nan=False)
        if SERVO.step(reader.row) == ANSWERED:
            assert np.isfinite(reader.row[LAYOUT.command]).all()
            assert states.state_fields(reader.row.tolist(), LAYOUT)["tick"] == SERVO.tick >= 0
        SERVO.reconnect()
