import json
import re
import shutil

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import irlrig
from experts.expert_logs import KEYS, A, B, K, record
from irlrig.cli import main
from irlrig.display.summary import describe
from irlrig.report.fit import rows
from irlrig.report.fit.picture import FitPicture
from irlrig.report.fit.prediction import SteppedModel, predict
from irlrig.report.fit.stored import read_drawing
from report_page import Page
from rt_core.game import discretise
from rt_core.result import Result
from rt_core.signals import Block, RigInfo

NAME = "<script>$x</svg>"


def shares(folder):
    """Of each predicted signal's change, what the prediction misses."""
    curves = read_drawing(folder)[0].prediction
    missed = curves["change"] - curves["predicted_change"]
    return np.linalg.norm(missed, axis=0) / np.linalg.norm(curves["change"], axis=0)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """An optimal expert whose input is limited, in a log with a hole."""
    log = record(6000, law=lambda t, x, e: np.clip(e - K[0] @ x, -1.5, 1.5))
    log["vel"][2000:2040] = np.nan
    log[NAME] = log.pop("pos")
    folder = tmp_path_factory.mktemp("fit")
    keys = KEYS | {"state": [NAME, "vel"], "input_limit": 1.5, "learner": {"structure": "diagonal"}}
    return folder, irlrig.fit(log, **keys, out=folder)


def test_the_page_of_a_fit_needs_no_log_and_keeps_names_as_text(fitted):
    folder, result = fitted
    page = Page(folder)
    assert page.tags.count("svg") == 6 and "script" not in page.tags and NAME in page.texts
    assert all(link.startswith("#") for link in page.links)
    for text in ("less than 0.001% of u", "40 with an empty cell", "without a fifth of the rows"):
        assert text in page.text
    assert "Weights and their bounds" in page.texts and "The expert's does." in page.text
    counts = read_drawing(folder)[0].overview["counts"].sum(axis=0)
    assert counts.sum() == 5960 and abs(counts[1] - result.extras["log"]["saturated"]) <= 2
    assert shares(folder).max() < 1e-3


def test_the_rows_that_are_predicted_are_not_fitted(tmp_path):
    """The plant differs in just those rows, so a model that had not seen them must miss there."""
    log, held = record(6000), np.isin(np.arange(6000) // 400, (3, 7, 11))
    (F, G), x = discretise(A, B, 0.002), np.zeros(2)
    for k in range(6000):
        log["pos"][k], log["vel"][k], log["u"][k] = *x, log["e"][k] - K[0] @ x
        x = F @ x + G[:, 0] * log["u"][k] * (2 if held[min(k + 1, 5999)] else 1)
    picture = FitPicture(RigInfo(2, 1, 0, 0.002), {})
    x, u, e = (
        np.column_stack([log["pos"], log["vel"]]),
        *(np.roll(log[k], 1)[:, None] for k in "ue"),
    )
    follows = np.arange(6000) > 0
    block = Block(x, u, np.zeros((6000, 0)), e, np.zeros(6000, bool), follows, np.ones(6000))
    np.testing.assert_allclose(picture._refit(block, np.zeros(6000, int), ~held).B, B, atol=1e-3)
    picture.add(block, log["t"])
    picture.save(tmp_path, Result("undetermined", "direct", "", A=A, B=2 * B))
    drawing = read_drawing(tmp_path)[0]
    assert (
        drawing.source == "held out"
        and held[(drawing.prediction["start_s"] / 0.002).astype(int)].all()
    )
    assert shares(tmp_path).min() > 0.3


def test_an_expert_that_is_not_optimal_shows_its_dip_first(tmp_path):
    gain = np.array([6.0, 1.0])
    irlrig.fit(record(6000, law=lambda t, x, e: e - gain @ x), **KEYS, out=tmp_path)
    s = 1j * np.geomspace(0.1, 100, 10_000)
    least = np.abs(1 + 2 * (gain[0] + gain[1] * s) / (s**2 + 0.3 * s - 4)).min()
    text = Page(tmp_path).text
    assert text.index(f"falls to {least:.2f} at") < text.index("against the fitted law")


def test_a_design_model_predicts_uneven_rows_and_a_wrong_one_is_called_poor(tmp_path):
    log = record(steps_s=np.random.default_rng(0).choice([0.0018, 0.002, 0.0024], 3000))
    for name, factor in (("right", 1), ("wrong", 3)):
        irlrig.fit(
            log, **KEYS, model={"A": A.tolist(), "B": (factor * B).tolist()}, out=tmp_path / name
        )
    assert shares(tmp_path / "right").max() < 0.01
    assert "predicts the log poorly" in Page(tmp_path / "wrong").text


def test_a_log_too_short_for_anything_still_has_a_page(tmp_path):
    irlrig.fit(record(8), **KEYS, out=tmp_path)
    assert "The log gave no model" in Page(tmp_path).text


@pytest.mark.parametrize("seed", range(3))
def test_one_output_is_enough_to_predict_an_unstable_plant(seed):
    random = np.random.default_rng(seed)
    F, G = discretise(random.normal(size=(3, 3)) + np.eye(3), random.normal(size=(3, 2)), 0.1)
    v, x, y = random.normal(size=(20, 2)), random.normal(size=3), []
    for k in range(21):
        y.append(x[:1])
        x = F @ x + G @ v[min(k, 19)]
    seen = np.array([y[:7] + [[0.0]] * 14])
    predicted = predict(SteppedModel(F, G, np.eye(1, 3), 0.0), seen, v[None], 6, np.ones(1))
    np.testing.assert_allclose(predicted[0, :, :1], y[6:], atol=1e-6)


def test_what_is_stored_does_not_grow_with_the_log_and_keeps_every_peak(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "MAX_KEPT_ROWS", 3000)
    picture, ones = FitPicture(RigInfo(1, 1, 0, 0.001), {}), np.ones(10_000)
    for part in range(30):
        u = np.where(np.arange(10_000) == 77, part, 0.0)[:, None]
        block = Block(-u, u, np.zeros((10_000, 0)), 0 * u, ones < 0, ones > 0, ones, new_run=True)
        picture.add(block, 0.001 * np.arange(10_000))
    picture.save(tmp_path, Result("undetermined", "direct", "", expert_gain=np.eye(1)))
    drawing = read_drawing(tmp_path)[0]
    assert (drawing.rows, drawing.kept_rows, len(drawing.marks["run_s"])) == (300_000, 3000, 29)
    assert set(drawing.overview["high"].flat) == set(range(30))
    assert (tmp_path / "fit.json").stat().st_size < 100_000


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data | {"format": 3}, "upgrade irlrig"),
        (lambda data: data | {"law": data["law"] | {"input": [[1.0]]}}, "law.input has the wrong"),
        (lambda data: data | {"overview": None}, "a part of it is missing"),
        (lambda data: {"format": 1}, "it has no 'rig'"),
        (lambda data: [], "cannot be read"),
    ],
)
def test_a_damaged_picture_is_named(fitted, tmp_path, capsys, edit, message):
    shutil.copy(fitted[0] / "result.json", tmp_path)
    data = json.loads((fitted[0] / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(edit(data)))
    assert main(["report", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "report.html").exists()


def test_a_fit_from_outputs_alone_draws_its_law_and_prediction(tmp_path):
    keys = {"time": "t", "output": ["pos"], "order": 2, "input": "u", "probe": "e"}
    irlrig.fit(record(6000), **keys, out=tmp_path)
    law = read_drawing(tmp_path)[0].law
    assert law["residual_rms"] < 1e-3 * law["feedback_rms"] and shares(tmp_path).max() < 1e-3


def test_a_discount_and_a_cross_term_are_named_and_promise_no_margins(tmp_path):
    C, D, weights, rate = np.array([[1.0, 0], A[1]]), np.array([[0.0], B[1]]), [5.0, 0.2], 0.4
    Z = np.hstack([C, D]).T @ np.diag(weights) @ np.hstack([C, D])
    Q, N, R = Z[:2, :2], Z[:2, 2:], Z[2:, 2:] + 1
    P = solve_continuous_are(A - rate / 2 * np.eye(2), B, Q, R, s=N)
    gain = np.linalg.solve(R, B.T @ P + N.T)
    learner = {"weighted": {"C": C, "D": D}, "discount_rate": rate, "structure": "diagonal"}
    log = record(6000, law=lambda t, x, e: e - gain[0] @ x)
    result = irlrig.fit(log, **KEYS, learner=learner, out=tmp_path)
    page, summary = Page(tmp_path), describe(result.to_dict())
    for text in (page.text, summary):
        assert "z'Q_output z + u'Ru" in text and "a discount of 0.4 1/s" in text
    assert {"N, the cross term", "D, the feed-through", "Q  z2", f"{N[0, 0]:.5g}"} <= {*page.texts}
    assert "Kalman's test does not hold" in page.text and "the 1 of its ideal" not in page.text
    assert re.search(r"\nQ output +pos +5\b.*\n +z2 +0\.2", summary) and "\nR full" in summary
