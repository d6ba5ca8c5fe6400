"""Prediction, against float64 Cholesky."""

import io
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED, Case, regression_set
from tests.helpers import points, rbf, relative_error
from torch_tracelogdet.prediction import iterative

gpytorch = pytest.importorskip("gpytorch")
from devtools.references import divergence, exact  # noqa: E402

CASES = {
    "smooth": GENERATED[0],
    "rough": Case("generated2", "matern12", "slow", 1e-3, 2.0, [1.5, 2.5]),
    "many dimensions": Case("generated8", "rbf", "slow", 0.01, 2.0, [2.2] * 8),
}


def split(case, n, count, device="cpu"):
    X, y = (part.to(device) for part in regression_set(case.data, n + count))
    new = X[n:].clone()
    new[:3], new[3:6] = X[:3], 3 * new[3:6]
    return X[:n], y[:n], new


@pytest.mark.parametrize(("method", "tol"), [("cholesky", 1e-2), ("traces", 1e-2), ("traces", 1e-5)])
@pytest.mark.parametrize("name", CASES)
def test_means_and_variances(device, name, method, tol):
    case = CASES[name]
    X, y, new = split(case, 1500, 70, device)
    found = tld.Posterior(tld.KernelMatrix(case.covariance, X, case.noise), y, method=method, tol=tol)(new)
    truth = exact(case, X, y, new)
    assert divergence(found, truth, case.noise) <= tol
    assert (found[1] >= truth[1] - 1e-10).all()


@pytest.mark.parametrize("method", ["cholesky", "traces"])
@pytest.mark.parametrize("name", CASES)
def test_gradients_reach_the_new_points(name, method):
    case = CASES[name]
    X, y, new = split(case, 1200, 12)
    found = tld.Posterior(tld.KernelMatrix(case.covariance, X, case.noise), y, method=method)(new.requires_grad_())
    for ours, truth in zip(found, exact(case, X, y, new), strict=True):
        assert relative_error(*(torch.autograd.grad(x.sum(), new, retain_graph=True)[0] for x in (ours, truth))) < 0.03
    with pytest.raises(NotImplementedError, match="second"):
        torch.autograd.grad(torch.autograd.grad(found[0].sum(), new, create_graph=True)[0].sum(), new)


@pytest.mark.parametrize(("n", "count"), [(1, 1), (3, 0), (7, 30), (50, 5), (101, 77), (400, 6000)])
@pytest.mark.parametrize("outputs", [(), (2,), (2, 3)])
def test_few_rows_of_a_native_kernel_against_lapack(device, outputs, n, count):
    """6,000 new points take two runs, and the first is too large to keep its solutions."""
    X, new = (points(size, 2, seed).to(device) for seed, size in enumerate((n, count)))
    y = torch.randn(*outputs, n, dtype=torch.float64).to(device)
    found = tld.Posterior(tld.KernelMatrix(tld.kernels.RBF(), X, 0.1), y)(new.requires_grad_())
    K, cross = ((-(X[:, None] - other).square().sum(-1) / 2).exp() for other in (X, new))
    weights = torch.linalg.solve(K + 0.1 * torch.eye(n, dtype=K.dtype, device=device), cross)
    for ours, truth in zip(found, (y @ weights, 1 - (cross * weights).sum(0)), strict=True):
        assert ours.shape == truth.shape and torch.allclose(ours, truth, atol=1e-9)
        gains = torch.randn_like(truth)
        gradients = (torch.autograd.grad(x, new, gains, retain_graph=True)[0] for x in (ours, truth))
        assert torch.allclose(*gradients, atol=1e-8)
    found[1].add_(0.1)  # as a user adds the noise


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_noisy_accuracy_around_a_gap_in_the_data(tol):
    """Points in the gap need far more than the rest. Asking for a gradient must change no later prediction."""
    case = CASES["rough"]
    X, y = regression_set(case.data, 2600)
    is_new = ((X - 0.3).norm(dim=1) < 0.6) | (torch.arange(len(X)) < 100)
    X, y, new = X[~is_new], y[~is_new], X[is_new]
    kernel = tld.kernels.Matern(0.5, torch.tensor(case.lengthscale), case.outputscale)
    posterior = tld.Posterior(tld.KernelMatrix(kernel, X, case.noise), y, method="traces", accuracy="noisy", tol=tol)
    found, few = posterior(new), new[:4].clone().requires_grad_()
    assert divergence(found, exact(case, X, y, new), case.noise) <= tol
    slopes = (torch.autograd.grad(means.sum(), few)[0] for means, _ in (posterior(few), exact(case, X, y, few)))
    assert relative_error(*slopes) < tol
    assert all(map(torch.equal, found, posterior(new)))


@pytest.mark.parametrize("accuracy", ["latent", "noisy"])
def test_a_few_small_whitened_eigenvalues_neither_hide_an_excess_nor_fail_every_point(accuracy, monkeypatch):
    case = Case("generated6", "rbf", "slow", 0.1, 1.0, [2.5] * 6)
    X, y, new = split(case, 3000, 400)
    unserved = []
    locally = iterative.IterativePredictor._locally
    monkeypatch.setattr(
        iterative.IterativePredictor, "_locally", lambda *x: unserved.append(locally(*x)) or unserved[-1]
    )
    matrix = tld.KernelMatrix(case.covariance, X, case.noise)
    found = tld.Posterior(matrix, y, method="traces", accuracy=accuracy)(new)
    truth = exact(case, X, y, new)
    assert divergence(found, truth, case.noise) <= 1e-2
    if accuracy == "latent":
        assert (found[1] / truth[1]).max() <= 1.05
        return
    monkeypatch.setattr(iterative, "_EVEN_SPECTRUM", 0.0)  # which leaves only the bound by the least eigenvalue
    tld.Posterior(matrix, y, method="traces", accuracy=accuracy)(new)
    assert len(unserved[0]) < len(unserved[1]) / 2


def test_a_small_budget_several_outputs_and_noise_by_row(caplog):
    case, sizes = CASES["rough"], []
    X, y, new = split(case, 2500, 700)
    noise, Y = 1e-3 + torch.rand(2500).double() / 100, torch.stack([y, y.square()])
    matrix = tld.KernelMatrix(lambda a, b: sizes.append(len(a) * len(b)) or case.covariance(a, b), X, noise)
    with caplog.at_level(logging.DEBUG, "torch_tracelogdet"):
        posterior = tld.Posterior(matrix, Y, memory_budget=3e7)
        (means, variance), again = posterior(new), posterior(new)
    assert caplog.text.count("served") == caplog.text.count("cg: served") == 1
    assert max(sizes) < 600**2 and torch.equal(again[1], variance)
    weights = torch.linalg.solve(case.covariance(X, X) + noise.diag(), cross := case.covariance(X, new))
    for mean, truth in zip(means, Y @ weights, strict=True):
        assert divergence((mean, variance), (truth, case.outputscale - (weights * cross).sum(0)), 1e-3) <= 1e-2


def test_it_solves_again_after_a_change_and_after_loading():
    X, y, new = split(case := GENERATED[0], 50, 9)
    lengthscale = torch.tensor(4.0, dtype=torch.float64)
    posterior = tld.Posterior(tld.KernelMatrix(lambda a, b: rbf(a, b, lengthscale), X, case.noise), y)
    lengthscale.fill_(2.0)
    y.mul_(3)
    assert divergence(posterior(new), exact(replace(case, lengthscale=[2.0] * 4), X, y, new), case.noise) < 1e-12
    torch.save(tld.Posterior(tld.KernelMatrix(case.covariance, X, case.noise), y), stored := io.BytesIO())
    loaded = torch.load(io.BytesIO(stored.getvalue()), weights_only=False)
    assert divergence(loaded(new), exact(case, X, y, new), case.noise) < 1e-12


class DeepKernel(gpytorch.models.ExactGP):
    def __init__(self, X, y, likelihood):
        super().__init__(X, y, likelihood)
        self.features = torch.nn.Sequential(
            torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), torch.nn.Dropout(0.3), torch.nn.Tanh()
        )
        self.mean = gpytorch.means.LinearMean(4)
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(active_dims=[0, 2, 3]))

    def forward(self, X):
        Z = self.features(X)
        return gpytorch.distributions.MultivariateNormal(self.mean(Z), self.kernel(Z))


def deep_model(n, fixed=False, device="cpu"):
    X, y = regression_set("generated3", n)
    likelihoods = gpytorch.likelihoods
    likelihood = (
        likelihoods.FixedNoiseGaussianLikelihood(0.05 + torch.rand(n), True)
        if fixed
        else likelihoods.GaussianLikelihood()
    )
    return DeepKernel(X, y, likelihood).to(device, torch.float64)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_gpytorch_model_as_it_changes(device, fixed):
    model, new = deep_model(200, fixed, device), points(15, 3, 5).to(device).requires_grad_()
    posterior = tld.gpytorch.Posterior(model)
    for change in (
        lambda: None,
        lambda: model.features[0].weight.data.mul_(2),
        lambda: model.kernel.raw_outputscale.data.add_(1),
        lambda: next(model.likelihood.parameters()).data.sub_(1),
        lambda: model.set_train_data(targets=model.train_targets.cos()),
        lambda: setattr(model.kernel.base_kernel, "nu", 1.5),
    ):
        change()
        found = posterior(new)
        assert model.training
        truth = model.eval()(new)
        for ours, exact_part in ((found.mean, truth.mean), (found.variance, truth.variance)):
            assert relative_error(ours, exact_part) < 1e-6
            assert (
                relative_error(*(torch.autograd.grad(x.sum(), new, retain_graph=True)[0] for x in (ours, exact_part)))
                < 1e-5
            )
        model.train()
    noise = {"noise": torch.ones(15, device=device)} if fixed else {}
    assert (model.likelihood(found, **noise).variance > found.variance).all()
    assert torch.equal(posterior(new.view(3, 5, 3)).mean, found.mean.view(3, 5))


@pytest.mark.parametrize("of_model", [False, True])
@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (points(5, 2), "same width"),
        (points(5, 3).float(), "dtype torch.float32"),
        (points(5, 3).to("meta"), "device meta"),
        (points(5, 3) * torch.nan, "hold a NaN"),
        (points(0, 3), None),
    ],
)
def test_bad_and_empty_points(of_model, new, cause):
    model = deep_model(20)
    posterior = (
        tld.gpytorch.Posterior(model)
        if of_model
        else tld.Posterior(tld.KernelMatrix(rbf, points(20, 3), 0.1), model.train_targets)
    )
    if cause:
        with pytest.raises(ValueError, match=cause):
            posterior(new)
    else:
        found = posterior(new)
        assert [part.shape for part in ((found.mean, found.variance) if of_model else found)] == [(0,), (0,)]


def test_a_structured_model_is_sent_back_to_gpytorch():
    from devtools.models import structured

    for kind in ("grid interpolation", "inducing points"):
        with pytest.raises(ValueError, match="call the model itself"):
            tld.gpytorch.Posterior(structured(kind, 160))


@pytest.mark.parametrize("change", ["list", "array", "unreachable"])
def test_a_change_that_distant_points_do_not_show(change):
    t, scale = torch.arange(900.0, dtype=torch.float64)[:, None], np.ones(1) if change == "array" else [1.0]
    source = iter(lambda: scale[0], None)
    kernel = (lambda a, b: rbf(a, b, next(source))) if change == "unreachable" else lambda a, b: rbf(a, b, scale[0])
    posterior = tld.Posterior(tld.KernelMatrix(kernel, t, 0.01), y := (t[:, 0] / 3).sin())
    scale[0] = 1.5
    truth = exact(Case("", "rbf", "", 0.01, 1.0, [1.5]), t, y, t[5:6] + 0.5)
    assert relative_error(posterior(t[5:6] + 0.5)[1], truth[1]) < 0.05


@pytest.mark.parametrize("crowded", [False, True])
def test_the_latent_variance_its_gradient_and_the_joint_covariance(crowded):
    case = (
        Case("generated2", "matern32", "", 1e-4, 1.0, [0.3] * 2)
        if crowded
        else Case("generated3", "rbf", "", 0.3, 1.0, [1.0] * 3)
    )
    X, y, new = split(case, 2000, 60)
    if crowded:
        X[:300], new[:6] = X[0].clone(), X[0] + 0.03 * new[6:12]
    matrix, truth = tld.KernelMatrix(case.covariance, X, case.noise), exact(case, X, y, new.requires_grad_())
    posterior = tld.Posterior(matrix, y, method="traces")
    alone = torch.cat([posterior(point[None].detach())[1] for point in new[:6]])
    for variance in (alone, posterior(new.detach())[1], tracked := posterior(new)[1]):
        assert ((variance / truth[1][: len(variance)] - 1.025).abs() <= 0.025 + 1e-7).all()
    ours, right = (torch.autograd.grad(x.sum(), new)[0] for x in (tracked, truth[1]))
    assert ((ours - right).norm(dim=1) <= 0.05 * right.norm(dim=1)).all()
    cross = case.covariance(X, new)
    joint = case.covariance(new, new) - cross.T @ torch.linalg.solve(
        case.covariance(X, X) + case.noise * torch.eye(2000), cross
    )
    assert relative_error(posterior.joint(new)[1], joint) < 1e-4
    cheap = tld.Posterior(matrix, y, method="traces", accuracy="noisy")(new.detach())
    assert divergence(cheap, truth, case.noise) <= 1e-2 and (cheap[1] >= truth[1] - 1e-10).all()
