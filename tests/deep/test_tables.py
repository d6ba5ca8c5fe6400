"""What a container knows of its data, `DeepGP` knows too."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from tests.deep.test_faults import error, fit, smooth
from tests.deep.test_model import same_states, state_of
from torch_tracelogdet.nn import DeepGP


def shop(n, seed=0):
    random = np.random.default_rng(seed)
    day, wait, size = random.integers(0, 365, n), random.integers(0, 600, n), random.random(n)
    town, grade, is_open = random.integers(0, 3, n), random.integers(0, 2, n), random.random(n) < 0.5
    size[random.random(n) < 0.15] = np.nan
    X = pd.DataFrame(
        {
            "when": (np.datetime64("2024-01-01") + day).astype("M8[ns]"),
            "wait": pd.to_timedelta(wait, "s"),
            "town": np.array(["Ayr", "Bath", None], dtype=object)[town],
            "grade": pd.Categorical.from_codes(grade, ["low", "high"]),
            "open": is_open,
            "size": size,
        }
    )
    truth = 2 * np.sin(day / 58) + wait / 300 + np.array([0, 3, 1])[town] - grade + is_open + np.nan_to_num(size, nan=3)
    return X, truth, pd.Series(truth + 0.1 * random.normal(size=n), name="sales")


@pytest.fixture(scope="module")
def model():
    X, _, y = shop(500)
    return fit(X, y, steps=150)


def test_every_kind_of_column_is_learnt(model):
    X, truth, _ = shop(300, 1)
    assert error(model(X).mean, truth) < 0.1


@pytest.mark.parametrize(
    "change",
    [
        lambda X: pytest.importorskip("polars").from_pandas(X),
        pa.Table.from_pandas,
        lambda X: X[X.columns[::-1]].assign(extra=[object()] * len(X)),
        lambda X: X.astype({"when": "datetime64[s]", "wait": "timedelta64[ms]", "size": "Float64", "open": "boolean"}),
        lambda X: X.assign(grade=X.grade.cat.reorder_categories(["high", "low"]), town=X.town.astype("category")),
        lambda X: X.assign(grade=X.grade.astype(str)).set_axis(X.index[::-1]),
    ],
)
def test_the_same_values_in_another_form_predict_the_same(model, change):
    X = shop(40, 1)[0]
    assert error(model(change(X)).mean, model(X).mean) < 1e-9


def test_the_order_of_the_columns_changes_no_bit(model):
    X = shop(40, 1)[0]
    assert torch.equal(model(X).mean, model(X[X.columns[::-1]]).mean)


def test_a_new_level_widens_the_prediction(model):
    X = shop(40, 1)[0]
    assert (model(X.assign(town="Crewe")).stddev > 2 * model(X).stddev).all()


def test_a_state_with_levels_loads_with_weights_only(model, tmp_path):
    X, loaded = shop(40, 1)[0], DeepGP()
    torch.save(model.state_dict(), tmp_path / "state.pt")
    loaded.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert torch.equal(loaded(X).stddev, model(X).stddev)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model, X, y: model(X.drop(columns="wait")), "'wait'"),
        (lambda model, X, y: model(X.assign(size="large")), "'size'"),
        (lambda model, X, y: model(X.assign(when=1.0)), "'when'"),
        (lambda model, X, y: model.fit(X.assign(size=np.inf), y), "'size'.*infinity"),
        (lambda model, X, y: model.fit(X.assign(items=[[1]] * len(X)), y), "'items'"),
        (lambda model, X, y: model.fit(X, y[::-1]), "index"),
        (lambda model, X, y: model.fit(X, X.town), "y holds|of y holds"),
        (lambda model, X, y: model.condition(X.drop(columns="town"), y, add=True), "'town'"),
    ],
)
def test_an_error_names_the_column_and_changes_nothing(model, call, words):
    X, _, y = shop(40, 1)
    before = state_of(model)
    with pytest.raises((ValueError, TypeError), match=words):
        call(model, X, y)
    assert same_states(before, state_of(model))


def test_masked_values_are_missing():
    X, truth, y = smooth(np.random.default_rng(0))
    rows = np.arange(len(X))
    masked = (
        np.ma.masked_equal(x, -999) for x in (np.where(rows[:, None] % 20 == 1, -999, X), np.where(rows % 10, y, -999))
    )
    assert error(fit(*masked, steps=None)(X).mean, truth) < 0.25


def test_the_columns_of_y_are_matched_by_name():
    X, truth, y = smooth(np.random.default_rng(0))
    Y = pd.DataFrame({"a": y, "b": 100 - 3 * y})
    model = fit(X[:100], Y[:100]).condition(X[100:], Y[100:][["b", "a"]], add=True)
    assert error(model(X).mean[:, 0], truth) < 0.05
