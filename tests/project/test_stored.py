"""What a release saved with torch.save still loads and works. stored/make.py made the files."""

import dataclasses
import sys
from pathlib import Path

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import assert_certifies, log_prob, points, rbf, slogdet, spd

models = pytest.importorskip("devtools.models")
A, X, EYE = spd(12), points(12, 2), torch.eye(12, dtype=torch.float64)


@pytest.fixture(params=sorted((Path(__file__).parents[1] / "stored").glob("*.pt")), ids=lambda path: path.stem)
def stored(request, monkeypatch):
    monkeypatch.setitem(sys.modules, "benchmarks.models", models)  # where the files' own model class was
    return torch.load(request.param, weights_only=False)


def test_modules(stored):
    logdet, likelihood, kl = stored["modules"]
    assert logdet(A).item() == pytest.approx(slogdet(A + 2 * EYE).item())
    assert likelihood(X[:, 0], A).item() == pytest.approx(log_prob(X[:, 0], A).item(), abs=0.12)
    assert kl(X[:, 0], A, X[:, 0], A).abs() < 1e-9
    assert "jitter=2.0" in repr(logdet)
    torch.nn.ModuleList([tld.nn.LogDet()]).load_state_dict(stored["module state"])


def test_the_gpytorch_objective(stored):
    objective = stored["objective"]
    model = objective.model
    expected = log_prob(model.train_targets, model.likelihood(model(X)).covariance_matrix + EYE / 2).item() / 12
    fresh = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, jitter=0.5)
    fresh.load_state_dict(stored["objective state"])
    for loss in (
        -objective(model(X), model.train_targets),
        objective.compute_custom_loss(),
        fresh.compute_custom_loss(),
    ):
        assert loss.item() == pytest.approx(-expected)
        loss.backward()


def test_matrices_and_pencils(stored):
    assert_certifies(tld.estimate(stored["kernel matrix"]), slogdet(rbf(X, X) + 0.1 * EYE), 12)
    found = tld.estimate(stored["operator"])
    assert abs(found.value - slogdet(A)) < 4 * found.standard_error
    for pencil in stored["pencils"]:
        assert_certifies(
            pencil.estimate(1.0, -0.5), slogdet(EYE - (EYE.roll(1, 0).tril() + EYE.roll(1, 1).triu()) / 4), 12
        )


def test_an_estimate(stored):
    found = dataclasses.replace(stored["estimate"], rank=1)
    assert_certifies(found, slogdet(A), 12)
    assert "cholesky" in repr(stored["estimate"])


def test_what_the_second_release_added(stored):
    if "posterior" not in stored:
        pytest.skip("the first release had none of these")
    new, model = points(3, 2, 1), stored["model posterior"].model
    weights = torch.linalg.solve(rbf(X, X) + 0.1 * EYE, X[:, 0])
    assert torch.allclose(stored["posterior"](new)[0], rbf(new, X) @ weights)
    assert torch.allclose(stored["model posterior"](new).covariance_matrix, model.eval()(new).covariance_matrix)
    assert stored["distribution"].log_prob(X[:, 1]).item() == pytest.approx(log_prob(X[:, 1] - X[:, 0], A).item())
    assert isinstance(stored["traces"], tld.ProbedTraces) and isinstance(stored["error"], tld.FloorError)
    assert stored["functions"][:4] == [tld.logdet, tld.solve, tld.gaussian_log_prob, tld.trace_powers]
    assert stored["estimate"].route == ("cholesky" if "vecchia" in stored else "")
    assert "23.66" in str(stored["diagnosis"])


def test_what_the_third_release_added(stored):
    if "vecchia" not in stored:
        pytest.skip("the earlier releases had none of these")
    K, y, new = rbf(X, X) + 0.1 * EYE, X[:, 0], points(3, 2, 1)
    assert_certifies(tld.estimate(stored["native matrix"]), slogdet(K), 12)
    assert_certifies(tld.estimate(stored["gram"]), slogdet(X @ X.T + EYE / 2), 12)
    for blocks in (stored["vecchia"], *stored["batches"], *stored["vecchia"].batches()):
        assert blocks.log_prob(y, stored["native matrix"]).item() == pytest.approx(log_prob(y, K).item())
    assert torch.allclose(stored["nearest posterior"](new)[0], rbf(new, X) @ torch.linalg.solve(K, y))
    assert stored["fit"].certified and "corrections" in repr(stored["fit"])
    assert stored["fit function"] is tld.gpytorch.fit
    objective = stored["block objective"]
    objective.load_state_dict(stored["block objective state"])
    model = objective.model
    expected = log_prob(model.train_targets, model.likelihood(model(X)).covariance_matrix).item() / 12
    for batch in (None, *stored["block objective batches"], *objective.batches()):
        assert objective(batch).item() == pytest.approx(expected)


def test_a_module_that_was_saved_with_kernels_that_were_not_modules(stored):
    if "kernel owner" not in stored:
        pytest.skip("the earlier releases had no kernels")
    old, fresh = stored["kernel owner"], torch.nn.Module()
    fresh.lengthscale = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
    fresh.kernel = tld.kernels.RBF(fresh.lengthscale) + tld.kernels.Matern(1.5, 0.5, torch.nn.Parameter(3 * EYE[0, 0]))
    fresh.load_state_dict(stored["kernel owner state"])
    t = 3**0.5 * torch.cdist(X, X) / 0.5
    for owner in (old, fresh):
        assert torch.allclose(owner.kernel(X, X), rbf(X, X, torch.tensor([1, 2])) + 3 * (1 + t) * (-t).exp())
        assert torch.autograd.grad(owner.kernel(X, X).sum(), owner.lengthscale)[0].all()
