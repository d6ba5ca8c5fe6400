"""`GPLayer`, against the textbook formulas in float64."""

import math

import gpytorch
import pytest
import torch
from torch.distributions import Normal, kl_divergence

import torch_tracelogdet as tld
from tests.helpers import relative_error


def trained_layer(dtype=torch.float64):
    layer = tld.nn.GPLayer(3, 2, inducing=12).to(dtype)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    return layer


def textbook(layer, X):
    def kernel(a, b):
        r = math.sqrt(3) * (((a[:, None] - b) / layer.log_lengthscale.exp()).square().sum(2) + 1e-300).sqrt()
        return (1 + r) * (-r).exp()

    Z, scale = layer.inducing_points, layer.log_scale.exp()
    K = kernel(Z, Z) + 1e-5 * torch.eye(len(Z), dtype=Z.dtype)
    L, A = torch.linalg.cholesky(K), torch.linalg.solve(K, kernel(Z, X))
    variances = [1 + 1e-5 + (A * ((L * (2 * log).exp() @ L.T - K) @ A)).sum(0) for log in layer.log_deviation.T]
    return X @ layer.weight + A.T @ L @ layer.mean * scale, torch.stack(variances, 1) * scale**2


def test_the_marginals_and_their_gradients():
    layer, X = trained_layer(), torch.randn(40, 3, dtype=torch.float64, requires_grad=True)
    found, expected = (torch.cat(x) for x in (layer.marginals(X), textbook(layer, X)))
    assert relative_error(found, expected) < 1e-10
    weights, leaves = torch.randn_like(found), [X, *layer.parameters()]
    for ours, theirs in zip(*(torch.autograd.grad(x, leaves, weights) for x in (found, expected)), strict=True):
        assert relative_error(ours, theirs) < 1e-8


def test_float32_is_near_float64():
    layer, X = trained_layer(torch.float32), torch.randn(40, 3)
    found = torch.cat(layer.marginals(X))
    assert found.dtype == torch.float32
    assert relative_error(found, torch.cat(textbook(layer.double(), X.double()))) < 1e-5


def test_it_draws_in_train_mode_and_gives_the_mean_in_eval_mode():
    layer, X = trained_layer(), torch.randn(3, dtype=torch.float64)
    mean, variance = layer.marginals(X)
    draws = layer(X.expand(100, 200, 3)).flatten(0, 1)
    assert relative_error(draws.var(0), variance) < 0.05
    assert ((draws.mean(0) - mean).abs() < 0.03 * variance.sqrt()).all()
    assert relative_error(layer.eval()(X.expand(3000, 3))[-1], mean) < 1e-10


def test_the_kl_divergence():
    layer = trained_layer()
    expected = kl_divergence(Normal(layer.mean, layer.log_deviation.exp()), Normal(0.0, 1.0)).sum()
    assert relative_error(layer.kl_divergence(), expected) < 1e-12
    gradients = (torch.autograd.grad(x, [layer.mean, layer.log_deviation]) for x in (layer.kl_divergence(), expected))
    assert max(map(relative_error, *gradients)) < 1e-12


class Model(gpytorch.models.ExactGP):
    def __init__(self, X, y):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.hidden = torch.nn.Sequential(tld.nn.GPLayer(2, 2, 16), tld.nn.GPLayer(2, 2, 16))
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))

    def forward(self, X):
        H = self.hidden(X)
        return gpytorch.distributions.MultivariateNormal(H.new_zeros(H.shape[:-1]), self.kernel(H))


@pytest.mark.filterwarnings("ignore::torch_tracelogdet.ApproximationWarning")
def test_it_stacks_in_a_gpytorch_model():
    X = torch.randn(400, 2)
    y = X[:, 0].sign() + 0.1 * torch.randn(400)
    model = Model(X[:300], y[:300])
    objective = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=300)
    exact = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
    penalty = sum(layer.kl_divergence() for layer in model.hidden) / 300
    model.hidden.eval()
    alone = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X[:300]), y[:300])
    assert abs(objective() - (alone - penalty)) < 1e-3
    assert abs(exact(model(X[:300]), y[:300]) - (alone - penalty)) < 1e-2
    model.train()
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(30):
        optimiser.zero_grad()
        (-objective()).backward()
        optimiser.step()
    assert (tld.gpytorch.Posterior(model)(X[300:]).mean - y[300:]).square().mean() < 0.15


def test_under_a_posterior_it_gives_several_draws_and_keeps_its_mode():
    X = torch.randn(60, 2)
    model = Model(X, X[:, 0]).eval()
    means = tld.gpytorch.Posterior(model).components(X[:5]).mean
    assert len(means.reshape(-1, 5).unique(dim=0)) > 5
    assert not any(part.training for part in model.modules()) and torch.equal(model.hidden(X), model.hidden(X))
