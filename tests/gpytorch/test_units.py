"""`fit` ends at the same model in any units."""

import math

import gpytorch
import pytest
import torch
from gpytorch import kernels, means

import torch_tracelogdet as tld
from tests.gpytorch import zoo
from tests.helpers import points

N = 200
X = points(N, 3)
X = X[X[:, 0].argsort()]
Y = (2 * X[:, 0]).sin() * X[:, 1] + X[:, 2] + points(N, 1, 1)[:, 0] / 10


def scaled(kernel):
    return kernels.ScaleKernel(kernel)


PARTS = {
    "matern": lambda: {"kernel": scaled(kernels.MaternKernel(ard_num_dims=3))},
    "rq and a linear mean": lambda: {"kernel": scaled(kernels.RQKernel(ard_num_dims=3)), "mean": means.LinearMean(3)},
    "sum": lambda: {
        "kernel": scaled(kernels.RBFKernel(ard_num_dims=2, active_dims=[0, 1]))
        + scaled(kernels.RBFKernel(active_dims=[2]))
    },
    "product": lambda: {
        "kernel": scaled(kernels.MaternKernel(active_dims=[0]) * kernels.RBFKernel(ard_num_dims=2, active_dims=[1, 2]))
    },
    "linear features": lambda: {"network": torch.nn.Linear(3, 3)},
}


def fitted(kind, inputs, targets):
    torch.manual_seed(0)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
    return tld.gpytorch.fit(zoo.Written(inputs, targets, likelihood=likelihood, **PARTS[kind]()), progress=False)


@pytest.mark.parametrize("kind", PARTS)
def test_scaling_and_shifting_change_nothing(kind):
    right = fitted(kind, (X - X.mean(0)) / X.std(0), (Y - Y.mean()) / Y.std()).likelihood.value - N * Y.std().log()
    for scales, shifts, scale, shift in (
        ([1e6, 1e-4, 1], [0, 1, 1e3], 1e6, 3e8),
        ([1e-4, 1e3, 1e3], [0, 0, 0], 1e-4, 5),
    ):
        found = fitted(kind, X * torch.tensor(scales) + torch.tensor(shifts), Y * scale + shift)
        assert found.certified and found.likelihood.value + N * math.log(scale) > right - 2


def test_many_standardised_columns():
    inputs = points(250, 30)
    targets = (2 * inputs[:, 0]).sin() * inputs[:, 1] + points(250, 1, 1)[:, 0] / 10
    model = zoo.Written(inputs, targets, kernel=scaled(kernels.MaternKernel(ard_num_dims=30)))
    assert tld.gpytorch.fit(model, progress=False).likelihood.value > 50


def test_the_users_own_start_is_kept_if_it_is_better():
    t = 100 * points(N, 1).sigmoid()
    model = zoo.Written(
        t, (2 * math.pi * t[:, 0] / 0.7).sin() + points(N, 1, 1)[:, 0] / 10, kernel=scaled(kernels.CosineKernel())
    )
    model.kernel.base_kernel.period_length = 0.35
    assert tld.gpytorch.fit(model, progress=False).likelihood.value > 100


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.3), (0.3, 9.0), (3.0, 4.0)])
def test_a_prior_with_bounded_support(low, high):
    free, model = zoo.make("plain", 150), zoo.make("plain", 150)
    model.kernel.base_kernel.register_prior("prior", gpytorch.priors.UniformPrior(low, high), "lengthscale")
    for one in (free, model):
        tld.gpytorch.fit(one, progress=False)
    expected = free.kernel.base_kernel.lengthscale.clamp(low, high).item()
    assert model.kernel.base_kernel.lengthscale.item() == pytest.approx(expected, rel=0.15)
    assert tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)().isfinite()
    model.kernel.base_kernel.lengthscale = 2 * high
    with pytest.raises(ValueError, match="prior's support"):
        tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)()


@pytest.mark.parametrize("corrections", [0, None])
def test_it_says_when_it_explains_nothing(corrections):
    model = zoo.Written(1e4 * X, Y)
    model.kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    with pytest.warns(UserWarning, match="explains nothing"):
        tld.gpytorch.fit(model, corrections, progress=False)
