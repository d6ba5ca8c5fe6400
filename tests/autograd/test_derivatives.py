"""Second and forward-mode derivatives: right for dense input and the GPyTorch class, and an error for the rest."""

from functools import partial

import pytest
import torch
from torch.autograd import forward_ad

import torch_tracelogdet as tld
from devtools.cases import GENERATED, regression_set
from tests.helpers import METHODS, log_prob, points, rbf, relative_error, spd


def symmetric(A):
    return (A + A.mT) / 2


FUNCTIONS = {
    "logdet": lambda A, y: tld.logdet(symmetric(A), jitter=0.5) + y.sum(),
    "log_prob": lambda A, y: tld.gaussian_log_prob(y[:, None], symmetric(A)),
    "solve": lambda A, y: tld.solve(symmetric(A), y.T[None]),
    "kl": lambda A, y: tld.gaussian_kl(y, symmetric(A), y[0] / 2, symmetric(A)[0] + torch.eye(4, device=A.device)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradcheck(name):
    inputs = torch.stack([spd(4, 5), spd(4, 9, 1)]).requires_grad_(), points(2, 4).requires_grad_()
    assert torch.autograd.gradcheck(FUNCTIONS[name], inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(FUNCTIONS[name], inputs, check_fwd_over_rev=True)


def likelihood(function, X, y, logs):
    values = logs.exp()
    return function(y, rbf(X, X, values[0], values[1]) + values[2] * torch.eye(len(X)).to(X))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.beyond_standin
def test_every_way_to_a_hessian(device, method):
    X, y, logs = points(40, 2).to(device), points(40, 1, 1)[:, 0].to(device), points(3, 1, 2)[:, 0].to(device)
    ours, func = partial(likelihood, partial(tld.gaussian_log_prob, method=method), X, y), torch.func
    truth = torch.autograd.functional.hessian(partial(likelihood, log_prob, X, y), logs)
    for hessian in (
        func.hessian(ours),
        func.jacrev(func.jacrev(ours)),
        func.jacrev(func.jacfwd(ours)),
        func.jacfwd(func.jacfwd(ours)),
        partial(torch.autograd.functional.hessian, ours),
    ):
        assert relative_error(hessian(logs), truth) < 1e-9
    third = [func.jacrev(func.hessian(f))(logs) for f in (ours, partial(likelihood, log_prob, X, y))]
    assert relative_error(*third) < 1e-9


@pytest.mark.parametrize("n", [500, 2000])
@pytest.mark.slow
def test_the_hessian_of_a_gp(n):
    X, y = regression_set("generated2", n)
    logs = torch.tensor([0.7, 0.0, -2.3], dtype=torch.float64)
    ours, exact = (partial(likelihood, f, X, y) for f in (partial(tld.gaussian_log_prob, floor=0.1), log_prob))
    assert relative_error(*(torch.autograd.functional.vhp(f, logs, logs + 2)[1] for f in (ours, exact))) < 1e-9


@pytest.mark.parametrize(("n", "case"), [(500, GENERATED[1]), (2000, GENERATED[0])])
@pytest.mark.slow
def test_the_hessian_of_a_gpytorch_model(n, case):
    gpytorch = pytest.importorskip("gpytorch")
    from devtools.models import ExactGP

    model = ExactGP(*regression_set(case.data, n), case)
    (X,), y, parameters = model.train_inputs, model.train_targets, list(model.parameters())

    def along_ones(value):
        first = torch.autograd.grad(value, parameters, create_graph=True)
        return torch.cat(
            [x.flatten() for x in torch.autograd.grad(sum(x.sum() for x in first), parameters, materialize_grads=True)]
        )

    with gpytorch.settings.trace_mode():
        truth = along_ones(log_prob(y, model.likelihood(model(X)).covariance_matrix) / n)
    objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
    assert relative_error(along_ones(objective(model(X), y)), truth) < 1e-6
    if case.decay == "fast":
        objective.memory_budget = 2**26
        with pytest.raises(NotImplementedError, match="second derivatives for dense"):
            along_ones(objective(model(X), y))


@pytest.mark.parametrize("function", [tld.logdet, lambda A: tld.solve(A, torch.ones(30)).sum()])
def test_a_streamed_matrix_raises(function):
    noise = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    (first,) = torch.autograd.grad(function(tld.KernelMatrix(rbf, points(30, 2), noise)), noise, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(first, noise, materialize_grads=True)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        function(tld.KernelMatrix(rbf, points(30, 2), forward_ad.make_dual(noise, noise.detach())))
