"""The less usual ways in which each format's own tools save a log."""

import pickle
import re
import shutil
import struct
import zipfile

import numpy as np
import pytest
from mcap.writer import Writer
from scipy.io import savemat

from bridge.logs.listing import list_signals
from experts import log_writers as save
from experts.expert_logs import KEYS, read_columns, record, take
from irlrig.scenario.design_model import inline_model
from rt_core.errors import InputError

LOG = record(100)
TABLE = np.column_stack([*LOG.values()])
JOINTS = {"state": ["joints.position[0]", "joints.velocity[0]"], "input": "/cmd.u"}


def test_a_dataset_of_records(tmp_path):
    table = np.zeros(100, [("t", "f8"), ("x", "f8", 2), ("note", "S4"), ("u", ">f8")])
    table["t"], table["x"], table["u"] = TABLE[:, 0], TABLE[:, 1:3], TABLE[:, 3]
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file["run/log"] = table
    assert (read_columns(tmp_path / "a.h5", ["t", "log.x", "run.log.u"]) == TABLE[:, :4]).all()


def test_records_in_records_and_a_column_of_records(tmp_path):
    table = TABLE[:, :3].copy().view([("t", "f8"), ("x", [("pos", "f8"), ("vel", "f8")])])
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file["log"] = table
    assert (read_columns(tmp_path / "a.h5", ["t", "x.pos", "vel"]) == TABLE[:, :3]).all()


@pytest.mark.parametrize(("kind", "step"), [("datetime64", 10**6), ("datetime64[us, UTC]", 1000)])
def test_the_dates_of_pandas_in_hdf5(tmp_path, kind, step):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file["a/axis1"] = (1_700_000_000_000 + np.arange(100)) * step
        file["a/axis1"].attrs["kind"], file["a"].attrs["pandas_type"] = kind, "frame"
    assert read_columns(tmp_path / "a.h5", ["index"], 1e-3)[:, 0] == pytest.approx(np.arange(100))


def test_a_set_point_with_one_sample_is_held(tmp_path):
    savemat(tmp_path / "a.mat", LOG | {"tr": 0.0, "r": 0.25})
    found, _ = take(tmp_path / "a.mat", KEYS | {"time": ["t", "tr"], "reference": ["r", 0]})
    assert found.reference.tolist() == [[0.25, 0]] * 100


def test_both_hdf5_layouts_of_pandas(tmp_path):
    names = list(LOG)[1:]
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file["a/axis1"], file["a/block0_values"] = TABLE[:, 0], TABLE[:, 1:]
        file["a/block0_items"], file["a/axis1"].attrs["name"] = np.array(names, "S"), b"t"
        file["b/table"] = TABLE.view([("index", "f8"), ("values_block_0", "f8", 4)])[:, 0]
        file["b/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(names, 0))
        file["b"].attrs["info"] = np.bytes_(pickle.dumps({"index": {"index_name": "t"}}, 0))
        file["a"].attrs["pandas_type"], file["b"].attrs["pandas_type"] = "frame", "frame_table"
    for key in "ab":
        assert (read_columns(tmp_path / "a.h5", [f"{key}.{name}" for name in LOG]) == TABLE).all()


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_an_empty_matrix_holds_no_numbers(tmp_path, version):
    save.matlab(
        tmp_path / "a.mat", {"A": np.eye(2), "t": TABLE[:, :1], "B": np.zeros((2, 0))}, version
    )
    assert "B" not in [signal.name for signal in list_signals(tmp_path / "a.mat", {})[0]]
    assert inline_model({"model": "a.mat"}, tmp_path)["model"]["B"] in ([], [[], []])


def test_the_index_of_a_frame_in_memory_and_in_parquet(tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    ms = pandas.RangeIndex(10, 210, 2, name="ms")
    for index in (ms, pandas.MultiIndex.from_product([[1], ms], names=["run", "ms"])):
        frame = save.frame(LOG).set_index(index)
        frame.to_parquet(tmp_path / "a.parquet")
        for log in (frame, tmp_path / "a.parquet"):
            assert (read_columns(log, ["ms", "u"]) == np.c_[ms, LOG["u"]]).all()


def test_a_strict_workbook(tmp_path):
    save.workbook(tmp_path / "a.xlsx", run=save.sheet_rows(LOG))
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    with zipfile.ZipFile(tmp_path / "a.xlsx") as a, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as b:
        for name in a.namelist():
            b.writestr(name, re.sub(usual, rb"purl.oclc.org/ooxml/\1/", a.read(name)))
    np.testing.assert_allclose(read_columns(tmp_path / "b.xlsx", list(LOG)), TABLE, 1e-14)


def test_idl_that_includes_other_types(tmp_path):
    pytest.importorskip("rosbags")
    rule = "=" * 80
    definition = f"""{rule}\nIDL: rig/msg/Outer\n// generated\n#include "rig/msg/Inner.idl"
module rig {{ module msg {{ typedef double double__2[2];
  struct Outer {{ rig::msg::Inner inner; double__2 x; }}; }}; }};
{rule}\nIDL: rig/msg/Inner\n#ifndef INNER\n#define INNER
module rig {{ module msg {{ struct Inner {{ double u; }}; }}; }};\n#endif\n"""
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start("ros2")
        schema = writer.register_schema("rig/msg/Outer", "ros2idl", definition.encode())
        channel = writer.register_channel("/a", "cdr", schema)
        for k, row in enumerate(TABLE):
            writer.add_message(channel, k, b"\0\1\0\0" + struct.pack("<3d", *row[:3]), k)
        writer.finish()
    assert (read_columns(tmp_path / "a.mcap", ["/a.inner.u", "/a.x"]) == TABLE[:, :3]).all()


def test_a_bags_metadata_says_which_files_count(tmp_path):
    save.bag(tmp_path / "run", LOG, "SQLITE3", "FILE")
    save.bag(tmp_path / "old", LOG, "SQLITE3")
    shutil.copy(tmp_path / "old" / "old.db3", tmp_path / "run")
    assert take(tmp_path / "run", JOINTS)[1].report()["rows"] == 100
    (tmp_path / "run" / "run.db3.zstd").unlink()
    with pytest.raises(InputError, match=r"lists run\.db3\.zstd, which is missing"):
        take(tmp_path / "run", JOINTS)


def test_a_named_time_is_obeyed_or_refused(tmp_path):
    nptdms = pytest.importorskip("nptdms")

    def channel(group, name):
        about = {"wf_increment": 1.0, "wf_start_offset": 7e-6 * (name == "t")}
        return nptdms.ChannelObject(group, name, LOG[name], about)

    with nptdms.TdmsWriter(str(tmp_path / "a.tdms")) as writer:
        writer.write_segment([*(channel("Rig", name) for name in LOG), channel("Other", "t")])
    assert take(tmp_path / "a.tdms", KEYS | {"time": "Rig.t"})[1].rig.period_s == 0.002
    for time, cause in (("Other.t", "does not hold the stamps"), ("tt", "no variable 'tt'")):
        with pytest.raises(InputError, match=cause):
            take(tmp_path / "a.tdms", KEYS | {"time": time})
