"""The function without the noise, a known noise, and the model as BoTorch and scikit-learn use it."""

import pickle

import numpy as np
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torch_tracelogdet as tld
from devtools.toolchain import run_python
from tests.deep.test_faults import fit
from tests.helpers import relative_error


def bowl(X):
    return -(X - 0.3).square().sum(-1)


def wave(X):
    return (5 * X[..., 0]).sin() * (1 + X[..., 1])


def rows(*shape):
    return torch.rand(*shape, 2, dtype=torch.float64)


@pytest.mark.parametrize("n", [60, 4200])
def test_it_is_differentiable_and_its_parts_agree(n):
    X = rows(n)
    model = fit(X, wave(X) + 0.1 * torch.randn(n), steps=20)
    new = 1.2 * rows(2, 3)
    function = model.latent(new)
    assert relative_error(function.covariance_matrix.diagonal(0, -2, -1), function.variance) < 0.05
    assert relative_error(function.mean[1], model(new[1]).mean) < 1e-9
    assert (function.variance[1] < model(new[1]).variance).all()
    draws = model.sample(new[0], 20_000)
    assert relative_error(draws.T.cov(), function.covariance_matrix[0]) < 0.05

    def parts(points):
        torch.manual_seed(0)
        found = model.latent(points)
        return found.mean, found.stddev, found.rsample((2,))

    assert torch.autograd.gradcheck(parts, new[:1, :2].requires_grad_(), eps=1e-6, atol=1e-4)


def test_the_deviation_has_no_jumps():
    X = rows(100)
    model = fit(X, wave(X) + 0.3 * X[:, 0] * torch.randn(100))
    coarse, fine = (
        model.latent(torch.linspace(0, 1, n)[:, None].expand(n, 2)).stddev.diff().abs().max() for n in (2000, 16000)
    )
    assert fine < coarse / 3


def test_the_band_holds_the_function_in_a_gap_too():
    held = []
    for _ in range(4):
        X, new = rows(150), rows(500)
        X = X[(X[:, 0] - 0.5).abs() > 0.1]
        function = fit(X, wave(X) + 0.1 * torch.randn(len(X)), steps=None).latent(new)
        is_held = ((function.mean - wave(new)).abs() < 1.96 * function.stddev).double()
        held.append([is_held.mean(), is_held[(new[:, 0] - 0.5).abs() < 0.1].mean()])
        assert function.stddev.mean() < 0.1
    assert (torch.tensor(held).mean(0) > 0.9).all()


def test_with_no_noise_it_passes_through_its_rows_and_their_repeats():
    X = rows(40).repeat(2, 1)
    model = fit(X, 1e3 * wave(X), noise=0.0)
    assert relative_error(model(X).mean, 1e3 * wave(X)) < 1e-7 and model.latent(X).stddev.max() < 1e-2
    more = rows(1)
    assert relative_error(model.condition(more, 1e3 * wave(more), add=True)(more).mean, 1e3 * wave(more)) < 1e-6
    assert relative_error(model.sample(X[:3], 1)[0], 1e3 * wave(X[:3])) < 1e-4


def test_a_known_noise_is_in_the_units_of_y():
    X = rows(300)
    Y = torch.stack([10 * wave(X) + 2 * torch.randn(300), wave(X) + 0.1 * torch.randn(300)], 1)
    model = fit(X, Y, noise=[4.0, 0.01])
    assert torch.allclose((model(X).variance - model.latent(X).variance).mean(0), X.new_tensor([4, 0.01]), rtol=0.1)
    with pytest.raises(ValueError, match="noise is -1"):
        tld.nn.DeepGP(noise=-1)


def test_a_row_that_is_added_extends_the_factor(monkeypatch):
    X, new = rows(300), rows(9)
    y = wave(X) + 0.1 * torch.randn(300)
    model = fit(X[:299], y[:299], steps=10)
    expected = pickle.loads(pickle.dumps(model)).condition(X.flip(0), y.flip(0)).latent(new)
    with torch.profiler.profile(record_shapes=True) as profile:
        found = model.condition(X[299:], y[299:], add=True).latent(new)
    factorised = [
        event.input_shapes[0] for event in profile.events() if "cholesky" in event.name or "factor" in event.name
    ]
    assert all(shape[-1] < 299 for shape in factorised if shape)
    assert relative_error(found.mean, expected.mean) < 1e-8


ACQUISITIONS = {
    "improvement": lambda model, X: acquisition.qLogExpectedImprovement(model, best_f=bowl(X).max()),
    "noisy improvement": acquisition.qLogNoisyExpectedImprovement,
    "upper bound": lambda model, X: acquisition.qUpperConfidenceBound(model, beta=0.5),
    "two objectives": lambda model, X: qLogNoisyExpectedHypervolumeImprovement(
        model, [-1.0, -1.0], X, SobolQMCNormalSampler(torch.Size([16]))
    ),
}


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_botorch_finds_the_optimum(name):
    X = rows(25)
    y = torch.stack([bowl(X), 2 * bowl(X)], 1) if name == "two objectives" else bowl(X)
    function = ACQUISITIONS[name](fit(X, y, steps=None), X)
    found, _ = optimize_acqf(function, X.new_tensor([[0, 0], [1, 1]]), 2, 2, 32, options={"maxiter": 30})
    assert bowl(found).max() > bowl(X).max() / 4


def test_the_package_loads_neither_botorch_nor_scikit_learn():
    program = (
        "import sys, torch_tracelogdet as tld; tld.nn.DeepGP(); assert not {'botorch', 'sklearn'} & set(sys.modules)"
    )
    run_python("-c", program)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["DeepGPRegressor", "DeepGPClassifier"])
def test_scikit_learns_own_checks(name):
    check_estimator(getattr(tld.sklearn, name)(steps=10))


def test_a_search_over_a_pipeline_with_text_labels():
    X = rows(120).numpy()
    labels = np.where(X[:, 0] > X[:, 1], "over", "under")
    pipeline = make_pipeline(StandardScaler(), tld.sklearn.DeepGPClassifier())
    search = GridSearchCV(pipeline, {"deepgpclassifier__steps": [5, 20]}, cv=2).fit(X, labels)
    assert search.best_score_ > 0.85 and (pickle.loads(pickle.dumps(search)).predict(X) == labels).mean() > 0.9
