import copy
import math
import re

import numpy as np
import pytest

from irlrig import InputError
from irlrig.scenario.document import built_in, load_document
from plant_sim.scenario import Scenario
from rt_core.settings import Settings, check_before_handshake
from scenarios import document


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("plant.A", [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]], "make it 2x2"),
        ("plant.A", [[1.0, 2.0], [3.0]], "different lengths"),
        ("plant.A", np.eye(33), "at most 32"),
        ("plant.B", [[0.0], [math.nan]], "finite"),
        ("plant.B", [[[1.0]]], "nested"),
        ("plant.dt", "1 ms", "without quotes"),
        ("plant.dt", 0, "positive"),
        ("plant.nois", 0.1, "did you mean noise"),
        ("plant.noise", [0.1, 0.1, 0.1], "list of 2"),
        ("expert.Q", [[1.0, 2.0], [2.0, 1.0]], "semidefinite"),
        ("expert.Q", [[1.0, 0.5], [0.0, 1.0]], "symmetric"),
        ("expert.R", 0.0, "definite"),
        ("expert.gamma", 0.5, "raise it above 1."),
        ("learner.K", [0.0, 0.0], "does not stabilise"),
        ("learner.K", [1.0, 2.0, 3.0], "make it 1x2"),
        ("learner.R", "guess", '"learn"'),
        ("learner.interval", 0.001, "2 to 1000 ticks"),
        ("probe.band", [30.0, 1.0], "low < high"),
        ("probe.band", [1.0, 1e4], "Nyquist"),
        ("seed", -1, "whole number"),
        ("format", 2, "upgrade"),
    ],
)
def test_a_bad_value_names_its_key_and_the_fix(key, value, words):
    with pytest.raises(InputError, match=f"^{re.escape(key)} .*{re.escape(words)}"):
        Scenario.read(load_document("paper", **{key: value}))


def test_the_gamma_that_the_error_suggests_works():
    with pytest.raises(InputError) as error:
        Scenario.read(document(expert__gamma=0.5))
    gamma = float(str(error.value).split()[-1])
    assert Scenario.read(document(expert__gamma=gamma)).expert.gamma == gamma


def test_short_forms_read_as_the_full_matrices():
    short = Scenario.read(document(plant__B=[0, 3]))
    full = Scenario.read(document(expert__Q=[[8, 0], [0, 12]], expert__R=[[2]]))
    assert short.expert.K.tolist() == full.expert.K.tolist()


@pytest.mark.parametrize("name", ["transfer", "servo"])
def test_any_wrong_value_anywhere_is_an_input_error_or_accepted(name):
    junk = [True, "x", [], [[]], {}, {"a": 1}, -1, 0, 1e30, 10**400, [1, "a"], [[1], 2], math.inf]
    base, refused = document(name, safety={"envelope": 3.0}), 0
    places = [(None, key) for key in base]
    places += [(name, key) for name, t in base.items() if isinstance(t, dict) for key in t]
    for table, key in places:
        for value in junk:
            tables = copy.deepcopy(base)
            (tables if table is None else tables[table])[key] = value
            try:
                Scenario.read(tables)
            except InputError:
                refused += 1
    assert refused > 0.8 * len(places) * len(junk)


def test_a_design_model_is_read_from_a_workspace_beside_the_scenario(tmp_path):
    plant = load_document("paper")["plant"]
    np.savez(tmp_path / "design.npz", A=plant["A"], B=plant["B"], gust=plant["D"])
    path = tmp_path / "scenario.toml"
    path.write_text(built_in()["paper"].read_text() + '[model]\nfile = "design.npz"\nD = "gust"')
    settings = Scenario.read(load_document(path)).settings
    assert settings.document["model"] == {key: plant[key] for key in "ABD"}
    assert settings.design.A.tolist() == plant["A"] and not settings.discrete
    check_before_handshake(settings.document)
    with pytest.raises(InputError, match=r"learner\.gamma needs .*model\.D"):
        Scenario.read(document(model={"A": plant["A"], "B": plant["B"]}))


def test_the_controllers_settings_hold_nothing_of_the_plant_or_the_expert():
    tables = document(plant="unreadable", expert=7)
    check_before_handshake(tables)
    settings = Settings.read(tables, Scenario.read(document()).rig)
    assert set(settings.document) == {"format", "duration", "seed", "learner", "probe"}


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\n"), ("cp1252", "\r\n")],
)
def test_files_from_windows_editors_read_the_same(tmp_path, encoding, newline):
    path = tmp_path / "saved.toml"
    path.write_text("# 20 °C\n" + built_in()["paper"].read_text(), encoding, newline=newline)
    assert load_document(path) == load_document("paper")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a = " + b"[" * 5000, "nests deeper"),
        (b"#" * (2 << 20), "larger than"),
        (b"seed = 1\nduration = 1,5", "line 2"),
        (b'[plant]\nname = "\xb0"', "save the file as UTF-8"),
    ],
    ids=["deep", "large", "syntax", "code page"],
)
def test_an_unreadable_file_names_the_cause(tmp_path, content, words):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        load_document(tmp_path / "bad.toml")
