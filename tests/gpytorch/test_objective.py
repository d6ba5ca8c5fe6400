"""The drop-in likelihood, against GPyTorch's own with Cholesky."""

import copy
import pickle

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import log_prob, points

gpytorch = pytest.importorskip("gpytorch")
kernels, likelihoods = gpytorch.kernels, gpytorch.likelihoods


class Model(gpytorch.models.ExactGP):
    def __init__(self, X, y, likelihood, kernel, tasks=0, interleaved=True):
        super().__init__(X, y, likelihood)
        self.kernel, self.tasks, self.interleaved = kernel, tasks, interleaved
        self.offset, self.warp = torch.nn.Parameter(torch.tensor(0.1)), torch.nn.Parameter(torch.tensor(0.8))
        self.double()

    def forward(self, X):
        mean, covariance = self.offset.expand(X.shape[:-1]), self.kernel(X * self.warp)
        if not self.tasks:
            return gpytorch.distributions.MultivariateNormal(mean, covariance)
        mean = mean[..., None] * torch.arange(self.tasks, device=mean.device)
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance, interleaved=self.interleaved)


def make(kind, n):
    X = points(n, 2)
    y, plain = X.sum(1).sin() + 0.3 * points(n, 1, seed=1)[:, 0], likelihoods.GaussianLikelihood()
    scaled, two = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2)), torch.Size([2])
    if kind == "priors":
        prior = gpytorch.priors.GammaPrior(3.0, 6.0)
        return Model(
            X, y, likelihoods.GaussianLikelihood(prior), kernels.RBFKernel(lengthscale_prior=prior, active_dims=[1])
        )
    if kind == "added loss":
        return Model(X, y, plain, kernels.InducingPointKernel(scaled, X[:10].clone(), plain))
    if kind == "batch":
        kernel = kernels.RBFKernel(batch_shape=two).initialize(lengthscale=torch.tensor([0.8, 2.0]).view(2, 1, 1))
        return Model(
            torch.stack([X, -X / 2]), torch.stack([y, 2 * y]), likelihoods.GaussianLikelihood(batch_shape=two), kernel
        )
    if kind == "fixed noise":
        return Model(X, y, likelihoods.FixedNoiseGaussianLikelihood(torch.linspace(0.1, 1, n), True), scaled)
    if "task" in kind:
        likelihood = likelihoods.MultitaskGaussianLikelihood(2, rank=int("correlated" in kind))
        targets = torch.stack([y, y.cos()], 1)
        targets[3::7, 1] = torch.nan if "masked" in kind else 0
        return Model(X, targets, likelihood, kernels.MultitaskKernel(kernels.RBFKernel(), 2), 2, "apart" not in kind)
    return Model(X, y.where(torch.arange(n) % 9 > 0, torch.nan) if kind == "masked" else y, plain, scaled)


def value_and_gradient(objective, model):
    value = objective(model(*model.train_inputs), model.train_targets)
    gradients = torch.autograd.grad(value.sum(), list(model.parameters()))
    return value, torch.cat([gradient.flatten() for gradient in gradients])


def check(model, masked, **keywords):
    with gpytorch.settings.observation_nan_policy("mask" if masked else "ignore"):
        ours = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, tol=1e-3, **keywords)
        value, gradient = value_and_gradient(ours, model)
        with gpytorch.settings.max_cholesky_size(10**6):
            exact = value_and_gradient(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), model)
    assert value.shape == exact[0].shape
    assert (value - exact[0]).abs().max() <= 1e-3
    assert (gradient - exact[1]).norm() < 0.02 * exact[1].norm()


STREAMABLE = ["plain", "priors", "batch", "fixed noise", "masked", "multitask", "multitask masked"]


@pytest.mark.parametrize("method", ["auto", "traces"])
@pytest.mark.parametrize("kind", [*STREAMABLE, "added loss", "multitask correlated"])
def test_agrees_with_gpytorch(device, kind, method):
    check(make(kind, 90).to(device), "masked" in kind, method=method)


def test_tasks_that_are_not_interleaved():
    """GPyTorch 1.15 scrambles the targets in this layout, so the reference is written out."""
    model = make("multitask apart", 40)
    marginal = model.likelihood(model(*model.train_inputs))
    exact = log_prob(model.train_targets.T.flatten() - marginal.loc, marginal.covariance_matrix) / 80
    value, _ = value_and_gradient(tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model), model)
    assert abs(value - exact) < 1e-9


@pytest.fixture
def tiled(monkeypatch):
    """Lets a small kernel be evaluated in tiles, and lists the times that it was."""
    from torch_tracelogdet.gpytorch import objective

    calls, make = [], objective.ModelMatrix
    monkeypatch.setattr(objective, "_LEAST_TILED", 600)
    monkeypatch.setattr(objective, "ModelMatrix", lambda *arguments: calls.append(1) or make(*arguments))
    return calls


@pytest.mark.parametrize("kind", STREAMABLE)
def test_streams_when_the_matrix_would_not_fit(tiled, kind):
    check(make(kind, 900), "masked" in kind, memory_budget=2**20, method="traces" if "task" in kind else "auto")
    assert tiled


@pytest.mark.parametrize("kind", [*STREAMABLE, "added loss"])
def test_tiles_serve_the_kernels_that_allow_them(tiled, kind):
    check(make(kind, 350 if "task" in kind else 700), "masked" in kind, method="cholesky")
    assert bool(tiled) == (kind not in ("batch", "added loss"))


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: kernels.MaternKernel(1.5, ard_num_dims=2) * kernels.PeriodicKernel(active_dims=[1]),
        lambda: kernels.ScaleKernel(kernels.RQKernel()) + kernels.LinearKernel(),
        lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
        lambda: (shared := kernels.MaternKernel(0.5)) + kernels.ScaleKernel(shared),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_kind_of_tiled_kernel(tiled, kernel, dtype):
    model = make("plain", 700)
    model.kernel = kernel()
    check(model.to(dtype), False)
    assert tiled


def test_tiles_keep_the_parameters_of_the_forward_pass_and_fire_each_hook_once(tiled):
    model, fired = make("plain", 700), []
    objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
    raw = model.kernel.raw_outputscale

    def value():
        return objective(model(*model.train_inputs), model.train_targets)

    (expected,) = torch.autograd.grad(value(), raw)
    raw.register_hook(fired.append)
    pending = value()
    model.kernel.raw_outputscale = torch.nn.Parameter(raw.detach() + 1)
    pending.backward()
    assert (len(tiled), len(fired)) == (2, 1)
    assert raw.grad == expected
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            found = value()
        assert found == value()


def test_a_subclass_is_evaluated_whole_and_a_computed_parameter_is_reached(tiled):
    class Centred(kernels.RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(x1 - x1.mean(0), x2 - x2.mean(0), **params)

    model = make("plain", 700)
    model.kernel = Centred().double()
    check(model, False)
    assert not tiled
    with pytest.raises(tld.BudgetError, match="cannot be streamed"):
        check(model, False, memory_budget=2**20)
    model.kernel, source = kernels.RBFKernel().double(), torch.zeros(1, 1, dtype=torch.float64, requires_grad=True)
    del model.kernel.raw_lengthscale
    for computed in (source + 1, source):
        model.kernel.raw_lengthscale = computed
        objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
        assert torch.autograd.grad(objective(model(*model.train_inputs), model.train_targets), source)[0] != 0


@pytest.mark.parametrize("n", [400, 700], ids=["whole", "in tiles"])
def test_a_kernel_that_float32_makes_indefinite_is_evaluated_in_float64(tiled, n):
    X = points(n, 1) + 300 * points(n, 1, seed=1).sign()
    model = Model(
        X, X[:, 0].sin(), likelihoods.GaussianLikelihood().initialize(noise=1e-3), kernels.RBFKernel()
    ).float()
    model.set_train_data(X.float(), model.train_targets.float(), strict=False)
    prior = model(*model.train_inputs)
    assert torch.linalg.eigvalsh(model.likelihood(prior).covariance_matrix.double())[0] < 0
    value, gradient = value_and_gradient(tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model), model)
    covariance = model.kernel(prior.lazy_covariance_matrix.x1.double()).to_dense() + 1e-3 * torch.eye(n)
    assert value.dtype == torch.float32
    assert abs(value - log_prob(model.train_targets - prior.mean, covariance) / n) < 1e-3
    assert len(tiled) == (n > 400)
    assert gradient.isfinite().all()


def test_it_is_a_subclass_with_the_same_state():
    model = make("plain", 20)
    ours = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
    stock = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    assert isinstance(ours, type(stock))
    assert ours.state_dict().keys() == stock.state_dict().keys()
    for other in (copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert value_and_gradient(other, other.model)[0] == value_and_gradient(ours, model)[0]


@pytest.mark.parametrize("budget", [None, 2**20])
def test_bad_input(budget):
    model = make("plain", 700)
    (X,), y = model.train_inputs, model.train_targets
    objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, memory_budget=budget)
    with pytest.raises(ValueError, match="targets have shape"):
        objective(model(X), y[:, None])
    with pytest.raises(ValueError, match="y holds a NaN"):
        objective(model(X), y * torch.nan)
    model.kernel.raw_outputscale.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="a NaN"):
        objective(model(X), y)
    model.likelihood.noise_covar.register_constraint("raw_noise", gpytorch.constraints.Interval(-2, -1))
    with pytest.raises(ValueError, match=r"noise is -1.*must be positive"):
        objective(model(X), y)


@pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize(
    ("method", "outputs", "dimensions"), [("auto", 1, 3), ("traces", 1, 1), ("traces", 1, 3), ("traces", 2, 2)]
)
def test_botorch_fits_to_the_same_optimum(method, outputs, dimensions):
    botorch = pytest.importorskip("botorch")
    X = torch.rand(150, dimensions, dtype=torch.float64)
    Y = (6 * X).sum(1, keepdim=True).sin() + 0.2 * torch.randn(150, outputs, dtype=torch.float64)
    reached = []
    for ours in (True, False):
        model = botorch.models.SingleTaskGP(X, Y)
        stock = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, method=method) if ours else stock
        botorch.fit.fit_gpytorch_mll(objective, max_attempts=1)
        reached.append(value_and_gradient(stock.train(), model)[0])
    assert (reached[0] - reached[1]).abs().max() < 1e-4
