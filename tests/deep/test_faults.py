"""Data on which a rule that drops rows, or a switch at some size, would give a quiet wrong answer."""

import time

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import torch_tracelogdet as tld
from devtools.tasks import regression_scores
from torch_tracelogdet.nn import DeepGP


@pytest.fixture
def random():
    return np.random.default_rng(1)


def fit(X, y, *layers, steps=80, **keywords):
    return DeepGP(*layers, **keywords).fit(X, y, steps=steps, progress=False)


def error(found, right):
    return float(np.sqrt(np.mean((np.ravel(found) - np.ravel(right)) ** 2)))


def smooth(random, n=160):
    X = random.uniform(0, 6, (n, 2))
    truth = np.sin(X[:, 0]) + X[:, 1] / 2
    return X, truth, truth + 0.05 * random.normal(size=n)


@pytest.mark.slow
def test_a_column_that_alternates_is_kept_in_a_long_table(random):
    X = np.c_[random.random(50_002), np.arange(50_002) % 2]
    means = fit(X, X[:, 0] + 5 * X[:, 1] + 0.1 * random.normal(size=len(X)))([[0.5, 0], [0.5, 1]]).mean
    assert np.allclose(means, [0.5, 5.5], atol=0.02)


def test_a_rare_flag_with_a_large_effect_is_data(random):
    X = np.c_[random.random(1500), random.random(1500) < 0.015]
    y = np.sin(6 * X[:, 0]) + 40 * X[:, 1] + 0.1 * random.normal(size=1500)
    assert abs(fit(X, y, steps=None)([[0.5, 1]]).mean - 40.14) < 0.5


def test_one_large_target_is_kept_and_named(random):
    X, _, y = smooth(random)
    y[17] = 1e4
    with pytest.warns(UserWarning, match="row 17, 10000"):
        model = fit(X, y)
    assert 0.5 < model(X).mean.mean() / y.mean() < 2


def test_rare_events_on_a_grid_keep_their_rate(random):
    X = np.c_[random.integers(20, size=20_000), random.integers(10, size=20_000)]
    y = 1.0 * (np.arange(20_000) < 8)
    assert abs(fit(X, y, steps=None)(X[:4000]).mean.mean() / y.mean() - 1) < 8**-0.5  # one standard error


@pytest.mark.parametrize("kind", ["counts", "claims", "lognormal"])
def test_the_mean_of_skewed_targets_is_unbiased(random, kind):
    X = random.random((2000, 3))
    sizes = {
        "counts": random.poisson(0.1 * X[:, 0]),
        "claims": (random.random(2000) < 0.1 * X[:, 0]) * random.gamma(2, 500, 2000),
        "lognormal": np.exp(2 * X[:, 0] + random.normal(size=2000)),
    }
    assert abs(fit(X, sizes[kind])(random.random((2000, 3))).mean.mean() / sizes[kind].mean() - 1) < 0.1


def test_a_column_that_was_constant_may_vary_later(random):
    first, later = np.c_[random.random(15), np.full(15, 0.5)], random.random((30, 2))
    found = fit(first, first @ [1, 4]).condition(later, later @ [1, 4], add=True)([[0.5, 1.0]])
    assert found.icdf(0.01) < 4.5 < found.icdf(0.99)


@pytest.mark.parametrize("n", [30, 200])
def test_far_from_the_rows_the_spread_is_at_least_the_targets(random, n):
    x = random.random(n)
    y = np.sign(x - 0.2) + 0.3 * np.sin(12 * x) + 0.01 * random.normal(size=n)
    model = fit(x, y)
    far = torch.tensor([[-9.0], [10.0], [1e9]])
    assert (model(far).stddev >= 0.99 * y.std()).all() and (model.latent(far).stddev >= 0.99 * y.std()).all()


def test_few_rows_of_many_columns_are_covered(random):
    X = random.normal(size=(1100, 60))
    y = torch.tensor(X @ random.normal(size=60) / 60**0.5 + 0.3 * random.normal(size=1100))
    assert regression_scores(fit(X[:100], y[:100], steps=None)(X[100:]), y[100:])["95% covers"] > 0.88


def test_one_more_row_changes_little_where_the_solver_changes(random):
    X = random.random((4600, 8))
    y = np.sin(X.sum(1) / 2**0.5) + random.normal(size=4600)
    model = fit(X[:4096], y[:4096])
    before = model(X[4097:])
    after = model.condition(X[4096:4097], y[4096:4097], add=True)(X[4097:])
    assert error(after.mean, before.mean) < 0.01 and error(after.stddev, before.stddev) < 0.02


def test_a_daily_cycle_is_found(random):
    hours = random.permutation(1200)
    y = 3 * np.sin(2 * np.pi * hours / 24) + 0.2 * random.normal(size=1200)
    assert error(fit(hours[:1000], y[:1000])(hours[1000:]).mean, y[1000:]) < 0.35


def test_copies_of_a_rare_class_do_not_mislead(random):
    X = random.normal(size=(4000, 5))
    y = 1 * (random.random(4000) < 1 / (1 + np.exp(3.6 - 1.5 * X[:, 0] - X[:, 1])))
    common, rare = (np.flatnonzero(y[:1000] == label) for label in (0, 1))
    rows = np.r_[common, random.choice(rare, len(common))]
    right = roc_auc_score(y[1000:], LogisticRegression().fit(X[:1000], y[:1000]).decision_function(X[1000:]))
    assert roc_auc_score(y[1000:], fit(X[rows], y[rows], classes=2)(X[1000:]).probs[:, 1]) > right - 0.04


def test_large_targets_survive_a_cast(random):
    X, truth, y = smooth(random)
    assert error(fit(X, 1e9 + y).float()(X).mean - 1e9, truth) < 0.04


@pytest.mark.slow
def test_five_thousand_columns(random):
    X = random.normal(size=(250, 5000))
    y = 3 * X[:, 4321] + 0.1 * random.normal(size=250)
    assert error(fit(X[:150], y[:150], steps=5)(X[150:]).mean, y[150:]) < 0.4 * y.std()


def test_a_later_fit_holds_out_the_same_rows_in_any_order(random):
    X, _, y = smooth(random, 400)
    model = fit(X[:300], y[:300], torch.nn.Linear(2, 2), steps=1)
    before = model._knowledge.data.rows.held_out
    after = model.fit(X[::-1], y[::-1], steps=1, progress=False)._knowledge.data.rows.held_out.flip(0)
    assert 20 < before.sum() < 60 and torch.equal(after[:300], before) and after[300:].any()


class Interrupting(torch.nn.Identity):
    due = -1

    def forward(self, X):
        Interrupting.due -= 1
        if not Interrupting.due:
            raise KeyboardInterrupt
        return X


@pytest.mark.parametrize("call", [1, 2, 3, 4, 10, 24, 25])
def test_ctrl_c_at_any_moment_of_a_second_fit_leaves_a_model(random, call):
    X, truth, y = smooth(random)
    model = fit(X, y, Interrupting(), steps=20)
    Interrupting.due = call
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y, steps=20, progress=False)
    assert error(model(X).mean, truth) < 0.1


def test_seconds_ends_the_training_by_the_clock(random, monkeypatch):
    X, truth, y = smooth(random)
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) / 100)
    model = DeepGP().fit(X, y, seconds=2, progress=False)
    assert 20 < len(model.history) < 200 and next(ticks) < 300 and error(model(X).mean, truth) < 0.1


def test_too_much_is_refused_at_once(random):
    X, _, y = smooth(random, 30)
    with pytest.raises(tld.BudgetError, match="600 outputs"):
        fit(X, random.random((30, 600)))
    with pytest.raises(tld.BudgetError, match="1000000000 outputs or classes"):
        fit(X, y > 1, classes=10**9)
    with pytest.raises(tld.BudgetError, match="draws"):
        fit(X, y, steps=1).sample(X, 10**11)
