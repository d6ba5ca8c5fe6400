"""`fit`, against L-BFGS on a Cholesky factor."""

import copy

import gpytorch
import pytest
import torch

import torch_tracelogdet as tld
from devtools.models import by_lbfgs, exact_objective
from tests.gpytorch.test_minibatches import model_of
from tests.helpers import assert_holds


def likelihood_of(model):
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets).sum()


@pytest.mark.parametrize("kind", ["plain", "product", "fixed noise", "batch", "tasks"])
def test_it_reaches_the_optimum_and_certifies_it(kind):
    model = model_of(kind, 250)
    result = tld.gpytorch.fit(model, neighbours=12, progress=False)
    assert result.certified and result.shortfall < 1
    assert_holds(result.likelihood, likelihood_of(model))
    polished = copy.deepcopy(model)
    by_lbfgs(polished)
    assert exact_objective(polished) - exact_objective(model) < 1


def test_no_corrections_make_no_pass_and_certify_nothing(monkeypatch, capsys):
    model = model_of("plain", 700).eval()
    model.mean.raw_constant.requires_grad_(False)
    monkeypatch.setattr("torch_tracelogdet.autograd.logdet.certify", None)
    result = tld.gpytorch.fit(model, corrections=0)
    assert result.likelihood is None and not result.certified and "nothing was certified" in repr(result)
    assert "gradients" in capsys.readouterr().err
    assert not model.training and not model.mean.constant and all(x.grad is None for x in model.parameters())
    assert abs(result.approximate - exact_objective(model)) < 0.02 * 700


def test_misleading_gradients_never_make_it_worse(monkeypatch):
    begun, model = model_of("plain", 300), model_of("plain", 300)
    tld.gpytorch.fit(begun, corrections=0, neighbours=30, progress=False)
    total = tld.gpytorch.certified.Certifying.total

    def misleading(self):
        noise = self.likelihood.raw_noise.sum()
        return total(self) + 200 * (noise - noise.detach())

    monkeypatch.setattr(tld.gpytorch.certified.Certifying, "total", misleading)
    tld.gpytorch.fit(model, corrections=4, neighbours=30, progress=False)
    assert exact_objective(model) >= exact_objective(begun) - 1e-6


def test_many_parameters_train_by_minibatches(monkeypatch):
    monkeypatch.setattr(tld.common.tuning, "FIT_MOST_PARAMETERS", 5)
    monkeypatch.setattr(tld.fitting.adam, "_LEAST_BATCHES", 60)
    model = model_of("network", 300)
    before, result = exact_objective(model), tld.gpytorch.fit(model, progress=False)
    assert result.certified and result.shortfall is None and exact_objective(model) > before + 50
    assert_holds(result.likelihood, likelihood_of(model))


def test_a_botorch_model_keeps_its_constraints_and_transforms():
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    data = model_of("plain", 150)
    X, y = 100 * data.train_inputs[0], 30 * data.train_targets[:, None]
    ours, stock = (SingleTaskGP(X, y, input_transform=Normalize(3)) for _ in range(2))
    assert tld.gpytorch.fit(ours, progress=False).certified
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    assert exact_objective(ours) > exact_objective(stock) - 1
    assert torch.allclose(ours.posterior(X[:9] + 1).mean, stock.posterior(X[:9] + 1).mean, atol=1.0)


def test_noiseless_data_stop_where_rounding_would_take_over():
    model = model_of("plain", 300)
    model.likelihood.noise_covar.register_constraint("raw_noise", gpytorch.constraints.Positive())
    model.kernel.base_kernel = gpytorch.kernels.RBFKernel().double()
    model.set_train_data(targets=model.train_inputs[0].sum(1))
    with pytest.warns(tld.ConvergenceWarning, match="no less noise"):
        result = tld.gpytorch.fit(model, progress=False)
    assert result.certified and result.shortfall > 1 and model.likelihood.noise < 1e-7 * model.kernel.outputscale


def test_what_it_refuses():
    with pytest.raises(ValueError, match="VecchiaMarginalLogLikelihood"):
        tld.gpytorch.fit(model_of("hidden", 30))
    with pytest.raises(ValueError, match="corrections is -1"):
        tld.gpytorch.fit(model_of("plain", 30), -1)
