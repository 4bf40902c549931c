"""The exports of scopes and PLCs, and what a serial console saves."""

import gzip

import numpy as np
import pytest

from bridge.logs.listing import list_signals
from experts.expert_logs import KEYS, as_csv, read_columns, record, take
from rt_core.errors import InputError

LOG = record(300)
WANTED = take(LOG, KEYS)[0]
LINES = as_csv(LOG).splitlines()
SIGNALS = ["pos", "vel", "u", "e"]
UNTIMED = {key: value for key, value in KEYS.items() if key != "time"}


def saved(folder, lines):
    (folder / "log.txt").write_text("".join(f"{line}\n" for line in lines))
    return folder / "log.txt"


def assert_same(path, keys):
    found, opened = take(path, keys)
    assert opened.rig.period_s == 0.002
    np.testing.assert_allclose(np.c_[found.x, found.u], np.c_[WANTED.x, WANTED.u], atol=1e-9)
    return opened


@pytest.mark.parametrize(
    "stamp",
    [
        *("13:00:00.002 -> ", "13:00:00.002 > ", "[2024-01-31 13:00:00.002] ", "[9:05:00]"),
        *("[0.002000 0.000010] ", "2024-01-31 13:00:00\t", "Jan 31 13:00:00 "),
        *("[Wed Jan 31 13:00:00.002 2024] ", "2024-01-31T13:00:00+01:00 ", "1:00:00 PM -> "),
        *("2024-01-31 13:00:00,002 - INFO - ", "(13:00:00) ", "13:00:00: ", "[1200] "),
        *("[13:00:00] RX: ", "\x1b[0;32mI (1200) rig: "),
    ],
)
def test_a_consoles_stamps_are_dropped(tmp_path, stamp):
    assert_same(saved(tmp_path, ["log started", *(stamp + line for line in LINES)]), KEYS)


@pytest.mark.parametrize("at", [5, 250])
@pytest.mark.parametrize(
    "text", ["Motor hot", "a,b,c,d,e", "Gains: 1,2,3,4,5", "WARN: 1,2,3,4,5,6", "2 of a,b,c,d,e,f"]
)
def test_a_line_of_text_is_counted_and_skipped(tmp_path, text, at):
    found, opened = take(saved(tmp_path, [*LINES[:at], text, *LINES[at:]]), KEYS)
    np.testing.assert_allclose(found.x, WANTED.x, atol=1e-9)
    assert opened.report()["incomplete"] == 1
    assert f"in 1 of its lines, from line {at + 1};" in opened.warnings()[-1]


@pytest.mark.parametrize(
    ("head", "names"),
    [
        (["x-axis,1,2", "second,Volt,Volt"], ["x-axis", "1", "2"]),
        (["x-axis,1", "second,Volt"], ["x-axis", "1"]),
        (["Model,DPO", "Probe Attenuation,1", "TIME,CH1"], ["TIME", "CH1"]),
        (["X,CH1,CH2,Start,Increment", "Sequence,Volt,Volt,-1e-3,1e-6"], ["X", "CH1", "CH2"]),
        (["TraceName,CH1,CH2", *(f"{key},1,2" for key in "ABCDEF")], ["TraceName", "CH1", "CH2"]),
    ],
)
def test_a_scopes_rows_of_properties_are_no_samples(tmp_path, head, names):
    table = np.column_stack([*LOG.values()])[:, : len(names)]
    path = saved(tmp_path, head + [",".join(map(repr, row)) for row in table.tolist()])
    assert [signal.name for signal in list_signals(path, {})[0]][: len(names)] == names
    assert (read_columns(path, names[1:]) == table[:, 1:]).all()


def test_yokogawa_leaves_the_column_of_its_keys_empty(tmp_path):
    head = ["TraceName,pos,vel,u,e", "BlockSize" + ",300" * 4, "Date" + ",2024/01/31" * 4]
    path = saved(tmp_path, head + ["," + line.partition(",")[2] for line in LINES[1:]])
    assert_same(path, UNTIMED | {"period": 0.002})


def test_a_unit_of_time_under_the_names_is_listed_and_never_passed_over(tmp_path):
    rows = as_csv(LOG | {"t": 1000 * LOG["t"]}).splitlines()[1:]
    path = saved(tmp_path, [LINES[0], "(ms),(V),(V),(V),(V)", "", *rows])
    assert list_signals(path, {})[0][1].rate_hz == pytest.approx(500)
    assert assert_same(path, KEYS | {"time_unit": "ms"}).warnings() == []
    assert "'t (ms)', which was taken as seconds" in take(path, KEYS)[1].warnings()[-1]


def paired(head, stamp=repr):
    """Each signal after its own stamps. The position is logged twice as fast as the others."""
    fast = np.arange(599) * 0.001
    columns = [zip(fast.tolist(), np.interp(fast, LOG["t"], LOG["pos"]).tolist(), strict=True)]
    columns += [zip(LOG["t"].tolist(), LOG[name].tolist(), strict=True) for name in SIGNALS[1:]]
    cells = [[f"{stamp(t)};{value!r}" for t, value in column] for column in columns]
    return head + [";".join(c[row] for c in cells if row < len(c)) for row in range(599)]


def test_twincat_counts_in_milliseconds_and_names_its_signals_far_above_them(tmp_path):
    head = ["Name;scope;", "", ";".join(f"Name;{name}" for name in SIGNALS)]
    head += [";".join([f"{key};2"] * 4) for key in ("SampleTime[ms]", "Port", "A", "B", "C", "D")]
    path = saved(tmp_path, [*paired([*head, ""], lambda t: round(1000 * t)), "EOF"])
    assert [signal.name for signal in list_signals(path, {})[0]] == SIGNALS
    assert_same(path, UNTIMED)
    assert_same(path, KEYS | {"time": "Name", "time_unit": "ms"})
    with pytest.raises(InputError, match="give time, not period"):
        take(path, UNTIMED | {"period": 0.002})


@pytest.mark.parametrize(
    ("pattern", "time", "stamp"),
    [("Time;{0}", "time", repr), ("{0} Time;{0}", "u Time", "2024-01-31 13:00:{:06.3f}".format)],
)
def test_each_signal_may_have_a_time_column(tmp_path, pattern, time, stamp):
    path = saved(tmp_path, paired([";".join(map(pattern.format, SIGNALS))], stamp))
    assert_same(path, KEYS | {"time": time})


def test_time_columns_that_pandas_has_numbered(tmp_path):
    assert_same(saved(tmp_path, paired(["t;pos;t.1;vel;t.2;u;t.3;e"])), KEYS)


def test_a_name_with_a_space_does_not_shift_the_columns(tmp_path):
    with pytest.raises(InputError, match="more names than columns"):
        read_columns(saved(tmp_path, ["t cart speed u e", *["0 1 2 3"] * 9]), ["u"])


@pytest.mark.parametrize(("mark", "separator"), [(":", ","), ("=", " ")])
def test_a_name_before_each_value_is_refused_as_that(tmp_path, mark, separator):
    lines = [separator.join(f"{name}{mark}{LOG[name][k]}" for name in LOG) for k in range(50)]
    with pytest.raises(InputError, match="a name before each value"):
        take(saved(tmp_path, lines), KEYS)


def test_a_stray_line_does_not_hide_a_unit_of_time(tmp_path):
    lines = [LINES[0].replace("t", "t (ms)", 1), *LINES[1:99], "motor hot", *LINES[99:]]
    said = " ".join(take(saved(tmp_path, lines), KEYS)[1].warnings())
    assert "give time_unit" in said and "from line 100" in said


def test_lines_with_no_number_are_passed_over_quickly_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("bridge.logs.text.parser.MAX_IDLE_LINES", 5000)
    monkeypatch.setattr("bridge.logs.text.lines.BLOCK_CHARS", 1000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(as_csv(LOG).encode() + b",,,,\n" * 10**5))
    assert_same(tmp_path / "a.gz", KEYS)
    with pytest.raises(InputError, match="limit of 5,000 with no number"):
        take(saved(tmp_path, LINES + ["#"] * 10**4), KEYS)
