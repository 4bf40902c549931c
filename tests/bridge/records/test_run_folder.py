import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from bridge.files.whole_file import whole_file
from bridge.records.run_folder import claim, write_result
from rt_core.errors import InputError


def test_a_later_run_gets_its_own_folder(tmp_path):
    out = tmp_path / "new" / "out"
    for number in range(3):
        write_result(claim(out), {"number": number})
    for number, name in enumerate((".", "run-002", "run-003")):
        assert json.loads((out / name / "result.json").read_text()) == {"number": number}


def test_simultaneous_claims_get_different_folders(tmp_path):
    (tmp_path / "run-002").write_text("a file in the way")
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(claim, [tmp_path] * 20))) == 20


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_a_file_is_refused(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="takes a folder"):
        claim(tmp_path / name)


def test_a_failed_write_keeps_the_earlier_file_and_leaves_no_other(tmp_path):
    write_result(tmp_path, {"a": 1})
    with pytest.raises(ValueError):
        write_result(tmp_path, {"a": float("nan")})
    assert [json.loads(path.read_text()) for path in tmp_path.iterdir()] == [{"a": 1}]


def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path):
    with pytest.raises(FileExistsError), whole_file(tmp_path / "out") as file:
        file.write(b"ours")
        (tmp_path / "out").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]
