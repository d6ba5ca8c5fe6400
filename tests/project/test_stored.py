"""What a release saved with torch.save still loads and works. stored/make.py made the files."""

import dataclasses
import inspect
import json
import operator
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
    assert stored["estimate"].route == "" and "23.66" in str(stored["diagnosis"])


def test_the_released_names_and_arguments_still_work():
    """stored/signatures.json lists them, in order, with their defaults."""
    from torch_tracelogdet.api.gaussian import gaussian_log_prob

    assert gaussian_log_prob is tld.gaussian_log_prob is tld.gaussian.gaussian_log_prob
    for name, released in json.loads((Path(__file__).parents[1] / "stored/signatures.json").read_text()).items():
        now = inspect.signature(operator.attrgetter(name)(tld)).parameters.values()
        assert [[one.name, one.kind.name, repr(one.default)] for one in now][: len(released)] == released, name
        assert all(one.default is not one.empty for one in list(now)[len(released) :]), name
