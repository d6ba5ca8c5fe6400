"""What a release saved with torch.save still loads and works. stored/make.py made the files."""

import dataclasses
from pathlib import Path

import pytest
import torch

import torch_tracelogdet as tld

from .helpers import assert_certifies, log_prob, points, rbf, slogdet, spd

pytest.importorskip("gpytorch")
A, X, EYE = spd(12), points(12, 2), torch.eye(12, dtype=torch.float64)


@pytest.fixture(params=sorted(Path(__file__).with_name("stored").glob("*.pt")), ids=lambda path: path.stem)
def stored(request):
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
