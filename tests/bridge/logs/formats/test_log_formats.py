"""One log, saved in each format by that format's own writer, gives the same samples."""

import gzip
import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from bridge.logs.listing import list_signals
from experts import log_writers as save
from experts.expert_logs import KEYS, read_columns, record, take
from rt_core.errors import InputError

LOG = record(1100)  # It passes midnight, where the stamps are dates.
T, X = LOG["t"], np.c_[LOG["pos"], LOG["vel"]]
UNTIMED = {key: value for key, value in KEYS.items() if key != "time"}
NUMBERED = {"time": 1, "state": [2, 3], "input": 4, "probe": 5}
JOINTS = {"state": ["joints.position[0]", "/joints.velocity(1)"], "input": "/cmd.u", "probe": "e"}
WHOLE = {"state": "x", "input": "u", "probe": "e"}
TABLE = np.column_stack([*LOG.values()])


def series(uniform):
    stacked = {"x": X.T[:, None, :], "u": LOG["u"][None, None, :], "e": LOG["e"][:, None]}
    return {name: save.timeseries(T, data, uniform) for name, data in stacked.items()}


def nested(row):
    return {"t": row["t"], "sense": {"x": [row["pos"], row["vel"]]}, "u": row["u"], "e": row["e"]}


def by_topic(row):
    state = {"topic": "state", "t": row["t"], "pos": row["pos"], "vel": row["vel"]}
    return state, {"topic": "cmd", "t": row["t"], "u": row["u"], "e": row["e"]}


def arrow(path, rows):
    table = pytest.importorskip("pyarrow").Table.from_pylist(rows)
    pytest.importorskip("pyarrow.parquet").write_table(table, path, row_group_size=300)


def pandas_json(orient, index=None, **options):
    return lambda p: save.frame(LOG, index).to_json(
        p, orient=orient, double_precision=15, **options
    )


def bag(storage, packing=None, **options):
    return lambda path: save.bag(path, LOG, storage, packing, **options)


SCOPE = {
    "state": "s.signals(1).values",
    "input": "s.signals(2).values",
    "probe": "s.signals(3).values",
}
SCOPED = {"s": save.scope(T, X, LOG["u"][:, None], LOG["e"][None, None, :])}
FORMATS = {
    "bare.txt": (lambda p: np.savetxt(p, TABLE), NUMBERED),
    "bare.csv": (
        lambda p: np.savetxt(p, TABLE, delimiter=",", header="Boot 1 of 2", comments=""),
        NUMBERED,
    ),
    "dated.csv": (lambda p: save.frame(LOG, "date").to_csv(p), KEYS),
    "table.mat": (lambda p: save.matlab(p, {"run": save.frame(LOG)}), KEYS),
    "table73.mat": (lambda p: save.matlab(p, {"run": save.frame(LOG)}, "v7.3"), KEYS),
    "timetable.mat": (lambda p: save.matlab(p, {"tt": save.frame(LOG, "duration")}), UNTIMED),
    "dates.mat": (lambda p: save.matlab(p, {"tt": save.frame(LOG, "date")}), UNTIMED),
    "timeseries.mat": (lambda p: save.matlab(p, series(uniform=False)), WHOLE),
    "uniform.mat": (lambda p: save.matlab(p, series(uniform=True)), WHOLE | {"time": "x.Time"}),
    "uniform73.mat": (lambda p: save.matlab(p, series(uniform=True), "v7.3"), WHOLE),
    "scope.mat": (lambda p: savemat(p, SCOPED), SCOPE),
    "plain.xlsx": (lambda p: save.workbook(p, run=save.sheet_rows(LOG)), KEYS),
    "titled.xlsx": (
        lambda p: save.workbook(
            p, notes=[["u", "gain"], [1, 2]], run=[["Run 4"], [], *save.sheet_rows(LOG, dated=True)]
        ),
        KEYS,
    ),
    "plain.parquet": (lambda p: save.frame(LOG).to_parquet(p), KEYS),
    "dated.parquet": (lambda p: save.frame(LOG, "date").tz_localize("CET").to_parquet(p), UNTIMED),
    "nested.parquet": (lambda p: arrow(p, [*map(nested, save.records(LOG))]), KEYS | WHOLE),
    **{
        f"{way}.json": (pandas_json(way), KEYS)
        for way in ("records", "columns", "index", "split", "table")
    },
    "values.json": (pandas_json("values"), NUMBERED),
    "iso.json": (pandas_json("table", "date", date_unit="us"), KEYS),
    "lists.json": (
        lambda p: p.write_text(
            json.dumps(
                {
                    "rate": 500,
                    "t": T.tolist(),
                    "x": X.tolist(),
                    "u": LOG["u"].tolist(),
                    "e": LOG["e"].tolist(),
                }
            )
        ),
        KEYS | WHOLE,
    ),
    "channels.json": (
        lambda p: p.write_text(
            json.dumps([{"name": key, "t": T.tolist(), "data": LOG[key].tolist()} for key in LOG])
        ),
        KEYS,
    ),
    "headed.jsonl": (lambda p: save.json_lines(p, [{"rig": "a"}, *save.records(LOG)]), KEYS),
    "nested.log": (lambda p: save.json_lines(p, map(nested, save.records(LOG))), KEYS | WHOLE),
    "topics.jsonl": (
        lambda p: save.json_lines(p, [m for r in save.records(LOG) for m in by_topic(r)]),
        KEYS,
    ),
    "channels.tdms": (lambda p: save.tdms(p, LOG), KEYS),
    "waveforms.tdms": (lambda p: save.tdms(p, LOG, waveform=True), UNTIMED),
    "px4.ulg": (
        lambda p: save.ulog(p, sense={"t": T, "x": X}, act={k: LOG[k] for k in "tue"}),
        WHOLE,
    ),
    "ros1.bag": (bag("ros1"), JOINTS),
    "bz2.bag": (bag("ros1", "BZ2"), JOINTS | {"time": "/joints.header.stamp"}),
    "lz4.bag": (bag("ros1", "LZ4", latency_s=3e-4), JOINTS),
    "sqlite": (bag("SQLITE3", "MESSAGE"), JOINTS),
    "packed": (bag("SQLITE3", "FILE"), JOINTS),
    "mcap": (bag("MCAP", "STORAGE"), JOINTS),
    "unstamped": (bag("MCAP", latency_s=7e-4, stamped=False), JOINTS | {"input": "/u"}),
}


def assert_same(log, keys, rows=slice(None)):
    (found, opened), (wanted, _) = take(log, keys), take(LOG, KEYS)
    assert opened.rig.period_s == 0.002
    for name in ("x", "u", "e", "follows"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name)[rows], 1e-9, 1e-13)
    np.testing.assert_allclose(found.span, 1, 2e-4)  # mat-io writes dates to a quarter microsecond.


@pytest.mark.filterwarnings("ignore:duration_to_mat")
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_samples_and_lists_them(tmp_path, name):
    write, keys = FORMATS[name]
    write(tmp_path / name)
    assert_same(tmp_path / name, keys, slice(-1 if name == "unstamped" else None))
    signals, _ = list_signals(tmp_path / name, {})
    u = [s for s in signals if s.low == pytest.approx(LOG["u"].min()) and s.rows - len(T) in (0, 1)]
    assert u[0].rate_hz == pytest.approx(500)


@pytest.mark.parametrize("index", [None, "date", "duration"])
def test_a_data_frame(index):
    assert_same(save.frame(LOG, index).astype({"u": "Float64"}), UNTIMED if index else KEYS)


def test_a_timeseries_keeps_its_unit_of_time(tmp_path):
    data = {"x": X, "u": LOG["u"][:, None], "e": LOG["e"][:, None]}
    in_ms = {key: save.timeseries(1e3 * T, data[key], units="milliseconds") for key in data}
    save.matlab(tmp_path / "a.mat", in_ms)
    assert_same(tmp_path / "a.mat", WHOLE)


def test_sheets_with_the_same_columns_are_runs_and_one_can_be_chosen(tmp_path):
    other = LOG | {"u": -LOG["u"]}
    save.workbook(tmp_path / "a.xlsx", first=save.sheet_rows(other), second=save.sheet_rows(LOG))
    assert take(tmp_path / "a.xlsx", KEYS)[0].new_run.sum() == 2
    assert_same(tmp_path / "a.xlsx", KEYS | {"input": "second.u"})


def test_an_mcap_that_was_cut_off_is_read_as_far_as_it_goes(tmp_path):
    save.bag(tmp_path / "run", LOG, "MCAP")
    (path,) = (tmp_path / "run").glob("*.mcap")
    path.write_bytes(path.read_bytes()[:-300])
    assert_same(path, JOINTS)
    assert "was cut off" in take(path, JOINTS)[1].warnings()[0]


def test_json_lines_cut_off_in_the_last_line(tmp_path):
    save.json_lines(tmp_path / "a.jsonl", save.records(LOG))
    (tmp_path / "b.gz").write_bytes(gzip.compress((tmp_path / "a.jsonl").read_bytes()[:-9]))
    assert_same(tmp_path / "b.gz", KEYS, slice(-1))


@pytest.mark.parametrize(
    ("name", "module"),
    [
        *(("plain.xlsx", "openpyxl"), ("plain.parquet", "pyarrow.parquet"), ("px4.ulg", "pyulog")),
        *(("channels.tdms", "nptdms"), ("ros1.bag", "rosbags"), ("table.mat", "matio")),
        ("table73.mat", "matio"),
    ],
)
def test_a_missing_library_gives_the_install_line(tmp_path, monkeypatch, name, module):
    write, keys = FORMATS[name]
    write(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    for attempt in (lambda: take(tmp_path / name, keys), lambda: list_signals(tmp_path / name, {})):
        with pytest.raises(InputError, match=r'pip install "\.\[logs\]"'):
            attempt()


@pytest.mark.parametrize(
    "name", ["plain.xlsx", "plain.parquet", "ros1.bag", "table.mat", "records.json"]
)
def test_half_a_file_is_one_clear_error(tmp_path, name):
    write, keys = FORMATS[name]
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"damaged|not valid JSON"):
        take(path, keys)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (np.random.default_rng(0).bytes(5000), "unknown kind"),
        (b"\x7fELF" + bytes(200_000), "unknown kind"),
        (b"t,pos\0\xfe\x01\x02\x03\x04" * 50, "unknown kind"),
        (pickle.dumps(LOG), "pickle"),
        (b'{"t": [1, 2], "t": [3, 4]}', "two keys 't'"),
        (b"[" * 100_000, "nests deeper"),
        (b'{"t": 1}\n{"t": 2,}\n{"t": 3}\n', "line 2: this is not valid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named(tmp_path, content, cause):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        take(tmp_path / "log", KEYS)


def test_a_bag_cannot_bring_code_to_its_decoder(tmp_path):
    pytest.importorskip("rosbags")
    from mcap.writer import Writer

    with (tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start("ros2")
        schema = writer.register_schema("rig/msg/A(print(1))", "ros2msg", b"float64 x")
        writer.add_message(
            writer.register_channel("/a", "cdr", schema), 1, b"\0\1\0\0" + bytes(8), 1
        )
        writer.finish()
    with pytest.raises(InputError, match="a name that ROS does not allow"):
        read_columns(tmp_path / "a.mcap", ["/a.x"])


def test_size_limits_count_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr("bridge.logs.formats.mat.MAX_LOADED_BYTES", 10_000)
    monkeypatch.setattr("bridge.logs.text.lines.UNPACKED_FREELY", 0)
    savemat(tmp_path / "a.mat", {"s": {"x": np.zeros(9000)}}, do_compression=True)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"s.x,y\n" + b"0,0\n" * 100_000))
    for name in ("a.mat", "a.gz"):
        with pytest.raises(InputError, match="limit"):
            read_columns(tmp_path / name, ["s.x"])


def test_size_limits_cover_workbooks_and_the_chunks_of_bags(tmp_path, monkeypatch):
    monkeypatch.setattr("bridge.logs.formats.ros.storage.MAX_CHUNK_BYTES", 200_000)
    save.workbook(tmp_path / "a.xlsx", run=[["t", "u"], [0, 1]])
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(2 * 10**7))
    save.bag(tmp_path / "a.bag", LOG, "ros1", "BZ2")
    save.bag(tmp_path / "b", LOG, "MCAP", "STORAGE")
    for name in ("a.xlsx", "a.bag", "b"):
        with pytest.raises(InputError, match="limit"):
            read_columns(tmp_path / name, ["u"])
