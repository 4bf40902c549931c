import json
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

from bridge.records import recording as recording_module
from bridge.records import replay as replay_module
from bridge.records.recording import Recorder
from bridge.records.recording_reader import Recording, Tick
from bridge.records.replay import as_recorded, relearn, reproduce
from recorded_runs import FORMAT_1, drive, pair, record
from rt_core.errors import InputError
from rt_core.rows import Layout
from rt_core.signals import Half, RigInfo, Sample


def samples_in(place):
    return [item.sample for _, item in Recording(place) if isinstance(item, Tick)]


def put(recorder, sample, rig=RigInfo(2, 1, 1, 0.001)):  # noqa: B008
    recorder.samples(bytearray(Layout(rig).row(sample)), "", "learning", {})


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_samples(place, count):
    try:
        return len(samples_in(place)) == count
    except InputError:
        return False


def test_every_bit_and_flag_comes_back(tmp_path):
    bits = np.random.default_rng(0).integers(2**64, size=(500, 7), dtype=np.uint64).view(float)
    bits[~np.isfinite(bits)] = -0.0
    recorder = Recorder(tmp_path, pair()[1])
    for tick, row in enumerate(bits):
        half = Half(row[:2], row[2:3], row[3:4], row[4:5], tick % 2 == 0, row[5:])
        put(recorder, Sample(tick, half, None, tick % 3 == 0, tick / 7))
    put(recorder, Sample(500, None, Half(np.array([np.inf, np.nan]), np.ones(1))))
    recorder.close({})
    *back, last = samples_in(tmp_path)
    for tick, (row, sample) in enumerate(zip(bits, back, strict=True)):
        half = sample.expert
        assert np.concatenate([half.x, half.u, half.d, half.e, half.reference]).tobytes() == (
            row.tobytes()
        )
        assert (sample.tick, sample.learner, sample.elapsed_s) == (tick, None, tick / 7)
        assert (half.saturated, sample.restart) == (tick % 2 == 0, tick % 3 == 0)
    assert np.isnan(last.learner.x).all() and not last.learner.d.any()


def test_the_indexed_reader_of_the_mcap_library_finds_json_with_schemas(tmp_path):
    result = record(tmp_path, *pair(), timing=lambda tick: {"lateness_us": np.float32(2)})
    with (tmp_path / "run.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        counted = reader.get_summary().statistics.message_count
        messages = list(reader.iter_messages())
    assert len(messages) == counted
    for schema, channel, message in messages:
        assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
        data = json.loads(message.data)
        if channel.topic == "/result":
            assert data == result
        else:
            assert data.keys() <= json.loads(schema.data)["properties"].keys()
        if channel.topic == "/sample":
            assert (message.log_time, data["timing"]) == (data["tick"] * 10**6, {"lateness_us": 2})


@pytest.mark.parametrize("lossless", [False, True])
def test_a_backlog_makes_lockstep_wait_and_realtime_count_its_drops(
    tmp_path, monkeypatch, lossless
):
    monkeypatch.setattr(recording_module, "MAX_BACKLOG_BYTES", 10_000)
    rig, controller = pair()
    recorder, sample = Recorder(tmp_path, controller, lossless=lossless), rig.read(0)
    if not lossless:
        os.kill(recorder._writer.pid, signal.SIGSTOP)
    for sample.tick in range(20_000):
        put(recorder, sample)
    os.kill(recorder._writer.pid, signal.SIGCONT)
    recorder.close(controller.result().to_dict())
    recording = Recording(tmp_path)
    assert sum(isinstance(item, Tick) for _, item in recording) + recording.dropped == 20_000
    if lossless:
        assert (recording.dropped, recorder.problem) == (0, None)
    else:
        assert "missing" in recorder.problem
        assert f"dropped {recording.dropped} samples" in recording.notes()[0]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_disk_that_takes_no_more_is_reported_and_learning_goes_on(tmp_path):
    rig, controller = pair()
    recorder = Recorder(tmp_path, controller)
    drive(rig, controller, recorder, range(100))
    wait_for(lambda: has_samples(tmp_path, 100))
    limit = recorder.path.stat().st_size + 1000
    resource.prlimit(recorder._writer.pid, resource.RLIMIT_FSIZE, (limit, limit))
    drive(rig, controller, recorder, range(100, 200))
    recorder._writer.ends_within(30)
    drive(rig, controller, recorder, range(200, 10**6))
    assert "stops early: File too large" in recorder.problem
    recorder.close(controller.result().to_dict())
    assert controller.result().status == "converged"
    assert len(samples_in(tmp_path)) >= 100


def test_a_recording_opens_while_it_is_written_and_after_its_writer_is_killed(tmp_path):
    rig, controller = pair()
    recorder = Recorder(tmp_path, controller)
    drive(rig, controller, recorder, range(1000))
    wait_for(lambda: has_samples(tmp_path, 1000))
    recorder._writer.kill()
    recorder.close({})
    assert "recorder process died (Killed" in recorder.problem
    replay = reproduce(Recording(tmp_path))
    assert replay.matches is None
    assert replay.result.to_dict() == controller.result().to_dict()


KILLED_PARENT = """
import os, sys
from pathlib import Path
from bridge.records import replay as replay_module
from bridge.records.recording import Recorder
from tests.recorded_runs import drive, pair
rig, controller = pair()
recorder = Recorder(Path(sys.argv[1]), controller)
drive(rig, controller, recorder, range(200))
os.kill(os.getpid(), 9)
"""


def test_the_writer_of_a_killed_loop_completes_the_file(tmp_path):
    words = [sys.executable, "-c", KILLED_PARENT, tmp_path]
    assert subprocess.run(words, cwd=FORMAT_1.parents[2], timeout=120).returncode == -9
    wait_for(lambda: (tmp_path / "run.mcap").read_bytes().count(b"\x89MCAP0\r\n") == 2)
    assert len(samples_in(tmp_path)) == 200


def test_a_second_recorder_is_refused(tmp_path):
    record(tmp_path, *pair(), ticks=range(10))
    with pytest.raises(InputError, match="another run"):
        Recorder(tmp_path, pair()[1])
    assert len(samples_in(tmp_path)) == 10


def test_a_cut_or_flipped_file_gives_a_true_prefix_or_a_message(tmp_path):
    rig, controller = pair()
    recorder = Recorder(tmp_path, controller)
    for start in (0, 20, 40):
        drive(rig, controller, recorder, range(start, start + 20))
        wait_for(lambda count=start + 20: has_samples(tmp_path, count))
    recorder.close(controller.result().to_dict())
    whole, path = recorder.path.read_bytes(), tmp_path / "broken.mcap"
    truth = [sample.expert.x.tolist() for sample in samples_in(tmp_path)]
    lengths = set()
    for at in np.random.default_rng(1).integers(len(whole), size=150):
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :]):
            path.write_bytes(data)
            try:
                recording = Recording(path)
            except InputError as error:
                assert "broken.mcap" in str(error)
                continue
            states = [i.sample.expert.x.tolist() for _, i in recording if isinstance(i, Tick)]
            assert states == truth[: len(states)]
            assert len(states) == 60 or recording.notes()
            lengths.add(len(states))
    assert {0, 20, 40, 60} <= lengths


@pytest.mark.parametrize(
    ("header", "message"), [({"format": "4"}, "upgrade"), (None, "not record")]
)
def test_other_mcap_files_are_refused(tmp_path, header, message):
    writer = Writer(os.fspath(tmp_path / "run.mcap"))
    writer.start()
    if header:
        writer.add_metadata("irlrig", header)
    writer.finish()
    with pytest.raises(InputError, match=message):
        Recording(tmp_path)


ORDERS = {
    "by time": lambda entry: entry[2].log_time,
    "by topic": lambda entry: entry[1].topic,
    "backwards": lambda entry: -entry[2].sequence,
    "shuffled": lambda entry: hash((entry[2].sequence, 0.1)),
}


def rewritten(source, path, order, numbered=True):
    """A copy with its messages sorted by `order`, and then its header and its starting state."""
    with source.open("rb") as file, path.open("wb") as target:
        reader, writer, channels = make_reader(file), Writer(target, chunk_size=5000), {}
        writer.start()
        for _, channel, message in sorted(reader.iter_messages(log_time_order=False), key=order):
            if channel.topic not in channels:
                channels[channel.topic] = writer.register_channel(channel.topic, "json", 0)
            number = message.sequence * numbered
            writer.add_message(channels[channel.topic], message.log_time, message.data, 0, number)
        for item in reader.iter_metadata():
            writer.add_metadata(item.name, item.metadata)
        for item in reader.iter_attachments():
            writer.add_attachment(0, 0, item.name, item.media_type, item.data)
        writer.finish()
    return Recording(path)


def test_records_may_come_in_any_order(tmp_path):
    (rig, earlier), controller = pair(), pair()[1]
    drive(rig, earlier, ticks=range(100))
    controller.restore(earlier.checkpoint())
    record(tmp_path, pair()[0], controller, ticks=range(400))
    source, path = tmp_path / "run.mcap", tmp_path / "copy.mcap"
    for name, order in ORDERS.items():
        replay = reproduce(rewritten(source, path, order))
        assert replay.matches and replay.updates_compared, name
    unnumbered = rewritten(source, path, ORDERS["backwards"], numbered=False)
    assert not reproduce(unnumbered).matches and "damaged" in unnumbered.notes()[0]


EARLIER = [FORMAT_1, *sorted(FORMAT_1.with_name("format_2").glob("*/run.mcap"))]
OF_THE_RUN = ("handover_seconds", "imitation_index", "final_state", "link", "realtime", "truth")


@pytest.mark.parametrize("repeatable", [True, False])
@pytest.mark.parametrize("place", EARLIER, ids=lambda place: place.parent.name)
def test_an_earlier_releases_run_comes_back_field_by_field(place, repeatable, monkeypatch):
    if not repeatable:
        monkeypatch.setattr(replay_module, "_findings_apart", lambda *_: ["K"])
    recording = Recording(place)
    stored = json.loads(recording.path.with_name("result.json").read_text())
    replay = as_recorded(recording)
    now = replay.result.to_dict()
    assert replay.matches is (None if replay.relearned else True)
    assert replay.relearned or (recording.format == 2 and repeatable)
    same = (*OF_THE_RUN, "status", "deployed") if replay.relearned else stored
    assert {key: now.get(key) for key in same} == {key: stored.get(key) for key in same}
    assert [key for key in stored if stored[key] is not None and now.get(key) is None] == []
    np.testing.assert_allclose(now["K"], stored["K"], rtol=stored["tolerance"])


def test_format_1_opens_whole_and_gives_its_verdict():
    recording = Recording(FORMAT_1)
    result = relearn(recording, recording.settings.document, recording.method).result
    stored = recording.saved_result()
    assert recording.notes() == [] and recording.start_state() is not None
    assert recording.result.to_dict() == stored.to_dict()
    assert result.status == stored.status == "converged"
    np.testing.assert_allclose(result.K, stored.K, rtol=stored.tolerance)
