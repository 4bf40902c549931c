"""Logs as loggers leave them read as clean ones do, and no text ends in a traceback."""

import contextlib
import random
import tomllib

import numpy as np
import pytest

from bridge.files.toml_file import read_toml, toml_text
from bridge.logs.guess import starting_mapping
from bridge.logs.listing import list_signals
from bridge.logs.text.decimals import read_decimals
from experts.expert_logs import KEYS, as_csv, read_columns, record, take
from rt_core.errors import InputError

LOG = record(300)
COUNT = np.arange(300)


def saved(folder, text):
    (folder / "log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "log.csv"


def with_stamps(stamps):
    lines = as_csv(LOG).splitlines()[1:]
    rows = (
        f"{stamp},{line.partition(',')[2]}\n" for stamp, line in zip(stamps, lines, strict=True)
    )
    return "t,pos,vel,u,e\n" + "".join(rows)


def clock(start_s, pattern):
    times = np.datetime64("2024-02-01") + (1000 * start_s + 2 * COUNT).astype("m8[ms]")
    return [time.strftime(pattern) for time in times.tolist()]


@pytest.mark.parametrize(
    ("stamps", "unit"),
    [
        (clock(-0.1, "%H:%M:%S.%f"), "s"),
        (clock(-0.1, "%d/%m/%Y %I:%M:%S.%f %p"), "s"),
        (clock(13 * 3600 - 0.1, "%I:%M:%S.%f"), "s"),
        ((86_399_900 + 2 * COUNT) % 86_400_000, "ms"),
        ((2**32 - 99_999 + 2000 * COUNT) % 2**32, "us"),
        ((2**31 - 99_999 + 2000 * COUNT).astype(np.int32), "us"),
        ((2**32 - 99_999 + 2000 * COUNT) % 2**32 / 1e6, "s"),
    ],
    ids=["midnight", "dated", "noon", "ms of the day", "uint32", "int32", "micros() / 1e6"],
)
def test_a_clock_that_starts_again(tmp_path, stamps, unit):
    samples, _ = take(saved(tmp_path, with_stamps(stamps)), KEYS | {"time_unit": unit})
    assert samples.time_s == pytest.approx(LOG["t"])
    assert samples.follows[1:].all()


def test_an_encoder_count_that_wraps():
    counts = np.round(1000 * np.cos(np.arange(20_000) / 6000))
    log = {"t": np.arange(20_000) / 8, "x": counts % 2**32, "u": counts}
    samples, opened = take(log, {"time": "t", "state": "x", "input": "u"})
    assert (samples.x[:, 0] == counts).all()
    assert opened.report()["overflows"] == 1


def test_a_cut_anywhere_in_the_last_line_never_gives_a_wrong_value(tmp_path):
    columns = {name: LOG[name] for name in ("t", "u", "e", "pos")} | {"vel": 1e-5 * LOG["vel"]}
    text, table = as_csv(columns), np.column_stack([*columns.values()])
    for end in range(text.rindex("\n", 0, -1), len(text) - 1):
        values = read_columns(saved(tmp_path, text[:end] + "\0" * (end % 2)), columns, 1.0)
        assert (values[np.isfinite(values).all(axis=1)] == table[:-1]).all()
    assert (read_columns(saved(tmp_path, text[:-1]), columns, 1.0) == table).all()


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *(("True", 1), ("FALSE", 0), ("ovf", np.nan), ("-nan(ind)", np.nan)),
        *(("-1.#IND00", np.nan), ("1.#QNAN", np.nan)),
    ],
)
@pytest.mark.parametrize("row", [0, 4500])
def test_cells_that_programs_print(tmp_path, cell, value, row):
    cells = ["0.5"] * 4600
    cells[row] = cell
    values = read_columns(saved(tmp_path, "t,x\n" + "".join(f"1,{c}\n" for c in cells)), ["x"])
    np.testing.assert_equal(values[:, 0], np.where(np.arange(4600) == row, value, 0.5))


@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_blocks_and_single_rows_are_read_alike(tmp_path, monkeypatch, delimiter):
    monkeypatch.setattr("bridge.logs.text.parser.FIRST_LINES", 5)
    monkeypatch.setattr("bridge.logs.text.parser.PIECE_LINES", 4)
    monkeypatch.setattr("bridge.logs.text.lines.BLOCK_CHARS", 300)
    odd = [
        "",
        "#a,1,2,3",
        "a,1,2",
        "note,t,x,y",
        'a,1,"2",3',
        '"a\nb",1,2,3',
        "a,1,nan,3",
        "a,1,2,3,",
    ]
    rng = random.Random(0)
    lines = [
        rng.choice(odd) if rng.random() < 0.03 else f"{k // 1000 or 'a'},{k},{k}.5,-1"
        for k in range(2000)
    ]
    text = ("note,t,x,y\n" + "\n".join(lines) + "\n").replace(",", delimiter)
    path = saved(tmp_path, text.replace(".", ",") if delimiter == ";" else text)
    fast = read_columns(path, ["t", "x"], 1.0)
    for method in ("_short_decimals", "_plain"):
        monkeypatch.setattr(f"bridge.logs.text.parser.RowParser.{method}", lambda *_: None)
    np.testing.assert_equal(fast, read_columns(path, ["t", "x"], 1.0))
    assert len(fast) > 1950


def test_short_decimals_are_rounded_as_python_rounds_them():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=5000) * 10.0 ** rng.integers(-3, 6, 5000)
    cells = [format(x, rng.choice([".11g", ".6f", "+.9E", "12.3e", ".0f"])) for x in numbers]
    cells += [str(2**53 - 1), "0.9007199254740991", "5.", ".5", "-0", "007", "1e22"]
    values = read_decimals("".join(f"{cell};1\n" for cell in cells), len(cells), 2, ";", ".")
    assert values[0].tobytes() == np.array([float(cell) for cell in cells]).tobytes()
    for cell in ("", ".", "-", "1e", "1e+", "1.2.3", "1e23", "1e0001", "1 2", "1;2", "9" * 16, "é"):
        assert read_decimals(f"1;{cell}\n", 1, 2, ";", ".") is None


def test_a_bad_cell_after_the_window_does_no_harm(tmp_path):
    path = saved(tmp_path, as_csv(LOG) + "0.6,x,1,2,3\n")
    assert len(take(path, KEYS | {"window": [0, 0.5]})[0].x) == 251
    with pytest.raises(InputError, match="line 302: 'pos' holds 'x'"):
        take(path, KEYS)


def mangled(rng, data, pieces):
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice(pieces) + data[at + rng.choice([0, 0, 1, 5, 40, 4000]) :]
    return data


@pytest.mark.filterwarnings("error")
def test_a_mangled_table_is_read_or_refused(tmp_path):
    rng = random.Random(0)
    table = "".join(as_csv(LOG).splitlines(keepends=True)[:25]).encode()
    pieces = [*(bytes([b]) for b in b'\0\n\r",; \t#-.e:\xff[{'), b"", b"1e999", b"1e300", b"t,"]
    pieces += [b"\xff\xfe", b"\x1f\x8b", b"12:00:00", b"9999-99-99T00:", b"\n" * 300, b"," * 300]
    for _ in range(250):
        path = saved(tmp_path, mangled(rng, table, pieces))
        with contextlib.suppress(InputError):
            samples, _ = take(path, KEYS)
            assert np.isfinite(np.c_[samples.x, samples.u, samples.span]).all()
        with contextlib.suppress(InputError):
            tomllib.loads(starting_mapping(list_signals(path, {})[0]))


@pytest.mark.filterwarnings("error")
def test_a_mangled_mapping_is_read_or_refused(tmp_path):
    from bridge.logs.mapping import MAPPING_KEYS
    from irlrig.offline.fitting import merged_mapping
    from rt_core.settings import Settings

    rng, path = random.Random(0), tmp_path / "map.toml"
    values = [
        0,
        -1,
        2,
        1e308,
        5e-324,
        10**40,
        np.nan,
        np.inf,
        True,
        "",
        "pos",
        "rate:",
        "integral:u",
    ]
    values += ["none", "x." * 99, "pos[99999999999]", "\0", [], [[]], [0, 1], [[1, 2], [3]], {}]
    values += [["pos"] * 99, {"pos": "vel"}, {"pos": {"a": []}}, {"A": [[1]], "B": "B"}, {"R": 0}]
    pieces = [
        *(bytes([b]) for b in b"\0\n\"'[]{}=,.#\\\xff"),
        b"[" * 5000,
        b"a." * 5000,
        b"1979-05-27",
    ]
    for _ in range(600):
        changes = {rng.choice(MAPPING_KEYS): rng.choice(values) for _ in range(rng.randint(1, 2))}
        text = toml_text(KEYS | changes).encode()
        path.write_bytes(mangled(rng, text, pieces) if rng.random() < 0.3 else text)
        with contextlib.suppress(InputError):
            _, log = take(LOG, merged_mapping(path, {}))
            Settings.read(log.mapping.scenario, log.rig)


def test_a_written_mapping_reads_back(tmp_path):
    document = {"state": ['a "b"\\\n\x7f', "é😀"], "window": [0, np.inf], "input_late": True}
    document |= {"offset": {"x.y[0]": 1e-9}, "learner": {"R": [[1, 0.5]], "a": {"b": "c"}}}
    (tmp_path / "a.toml").write_text(toml_text(document), encoding="utf-8")
    assert read_toml(tmp_path / "a.toml") == document
