"""Swapping the objective in never makes a model worse: its fit, its structure, or BoTorch's ways to train it."""

import copy

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import relative_error

gpytorch = pytest.importorskip("gpytorch")
models = pytest.importorskip("devtools.models")
kernels, Stock = gpytorch.kernels, gpytorch.mlls.ExactMarginalLogLikelihood


def ours(model, **keywords):
    return tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, **keywords)


def value(objective):
    return objective(objective.model(*objective.model.train_inputs), objective.model.train_targets)


def gradient(objective):
    found = torch.autograd.grad(value(objective), list(objective.model.parameters()))
    return torch.cat([part.flatten() for part in found])


@pytest.fixture
def exactly():
    with gpytorch.settings.max_cholesky_size(10**6), gpytorch.settings.trace_mode():
        yield lambda model: Stock(model.likelihood, model)


def series(n, span, lengthscale, noise, dtype=torch.float32):
    X = torch.rand(n, 1, dtype=torch.float64).sort(0).values * span
    y = (X[:, 0] / lengthscale).sin() + noise**0.5 * torch.randn(n)
    model = models.ExactGP(X.to(dtype), y.to(dtype))
    model.likelihood.noise_covar.register_constraint("raw_noise", gpytorch.constraints.Positive())
    model.likelihood.noise, model.kernel.base_kernel.lengthscale = noise, lengthscale
    return model


def in_float64(model):
    wide = copy.deepcopy(model).double()
    wide.set_train_data(model.train_inputs[0].double(), model.train_targets.double(), strict=False)
    return wide


@pytest.mark.parametrize(
    ("n", "span", "lengthscale", "noise", "keywords"),
    [
        (1600, 3e4, 3.0, 0.01, {"tol": 1e-7}),
        (1400, 1.0, 0.2, 1e-5, {}),
        (1600, 1.0, 0.2, 1e-5, {}),
        (1400, 1.0, 0.2, 1e-5, {"memory_budget": 2**24}),
        (1400, 1e4, 3.0, 0.01, {}),
    ],
)
def test_a_float32_model_gets_the_float64_value_and_gradient(exactly, n, span, lengthscale, noise, keywords):
    model = series(n, span, lengthscale, noise)
    objective, exact = ours(model, **keywords), exactly(in_float64(model))
    assert value(objective).dtype == torch.float32
    assert abs(value(objective) - value(exact)) < max(objective.tol, 1e-6)
    assert relative_error(gradient(objective), gradient(exact)) < 0.01


@pytest.mark.parametrize("constant", [5.0, 25.0])
def test_a_float32_model_with_a_large_constant_term(exactly, constant):
    model = series(1600, 1.0, 0.1, 3e-3)
    model.kernel = model.kernel + kernels.ScaleKernel(kernels.RBFKernel())
    model.kernel.kernels[1].outputscale, model.kernel.kernels[1].base_kernel.lengthscale = constant, 100.0
    found, exact = gradient(ours(model)), gradient(exactly(in_float64(model)))
    # The objective is for each row. This is by the log of the constant, whose Fisher information is 1/2.
    assert abs(found[-2] - exact[-2]) * 1600 * constant < 0.05


def test_adam_stays_at_the_optimum_and_lbfgs_reaches_it(exactly):
    """The second is the recipe in docs/guides/gpytorch.md."""
    model = series(1600, 1.0, 0.3, 1e-4, torch.float64)
    objective = ours(model)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = objective.compute_custom_loss() if isinstance(optimiser, torch.optim.LBFGS) else -value(objective)
        loss.backward()
        return loss

    optimiser.step(closure)
    assert 1600 * gradient(exactly(model)).norm() < 0.05
    best = 1600 * value(exactly(model)).item()
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(30):
        optimiser.step(closure)
    assert best - 1600 * value(exactly(model)).item() < 0.2


@pytest.mark.parametrize("kind", models.STRUCTURES)
@pytest.mark.parametrize("budget", [None, 2**16])
def test_a_structured_covariance_is_left_to_gpytorch(monkeypatch, kind, budget):
    model = models.structured(kind, 900)
    monkeypatch.setattr(tld.gpytorch.TraceMarginalLogLikelihood, "_log_prob", None)
    found = []
    for objective in (Stock(model.likelihood, model), ours(model, memory_budget=budget)):
        torch.manual_seed(0)
        found.append(gradient(objective))
    assert relative_error(*found) < 1e-6


@pytest.mark.parametrize("kind", models.STRUCTURES)
def test_a_named_method_makes_it_dense(exactly, kind):
    model = models.structured(kind, 120)
    assert relative_error(gradient(ours(model, method="cholesky")), gradient(exactly(model))) < 1e-6


@pytest.mark.parametrize("declared", [True, None, False])
def test_a_kernel_of_ones_own_is_streamed_if_it_is_pairwise(exactly, declared):
    class Own(kernels.RBFKernel):
        pairwise = declared

    model = series(900, 5.0, 1.0, 0.1, torch.float64)
    model.kernel = kernels.ScaleKernel(Own()).double()
    if declared is False:
        with pytest.raises(tld.BudgetError):
            value(ours(model, memory_budget=2**20))
    else:
        assert relative_error(gradient(ours(model, memory_budget=2**20)), gradient(exactly(model))) < 0.01


def test_botorchs_data_loader_and_a_models_own_loss_are_honoured():
    botorch = pytest.importorskip("botorch")
    closures = pytest.importorskip("botorch.optim.closures")
    X = torch.rand(40, 2, dtype=torch.float64)
    model = botorch.models.SingleTaskGP(X, X.sum(1, True)).train()
    batches = torch.utils.data.TensorDataset(X, model.train_targets)
    objectives = ours(model), Stock(model.likelihood, model)
    with gpytorch.settings.debug(False):
        found, expected = (closures.get_loss_closure(o, torch.utils.data.DataLoader(batches, 25)) for o in objectives)
        for _ in range(3):
            assert found().item() == pytest.approx(expected().item())
    assert objectives[0].compute_custom_loss().item() == pytest.approx(-value(objectives[1]).item())
    model.compute_custom_loss = lambda mll, extra=0.0: 3 * value(mll) + extra
    found, expected = (closures.get_loss_closure(objective)(extra=2.0).item() for objective in objectives)
    assert found == pytest.approx(expected)
