"""The objective and `Posterior` beside GPyTorch under Cholesky, on models drawn from its parts."""

import contextlib
import copy
import random
import warnings

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import points, relative_error

gpytorch = pytest.importorskip("gpytorch")
operators = pytest.importorskip("linear_operator.operators")
kernels, likelihoods, means = gpytorch.kernels, gpytorch.likelihoods, gpytorch.means
Normal, Multitask = gpytorch.distributions.MultivariateNormal, gpytorch.distributions.MultitaskMultivariateNormal

KERNELS = [
    lambda **batch: kernels.RBFKernel(ard_num_dims=2, **batch),
    lambda **batch: kernels.ScaleKernel(kernels.MaternKernel(1.5, **batch), **batch),
    lambda **batch: kernels.RQKernel(**batch) + kernels.LinearKernel(**batch),
    lambda **batch: kernels.MaternKernel(2.5, **batch) * kernels.PeriodicKernel(active_dims=[1], **batch),
    lambda **batch: kernels.SpectralMixtureKernel(2, ard_num_dims=2, **batch),
]
MEANS = [means.ZeroMean, means.ConstantMean, lambda **batch: means.LinearMean(2, **batch)]
SINGLE = ["plain", "features", "sum", "product", "scaled", "additive"]
LAYOUTS = [*SINGLE, "independent", "listed", "kronecker", "lcm", "derivatives"]


class Drawn(gpytorch.models.ExactGP):
    def __init__(self, layout, draw, n, batch=()):
        tasks = None if layout in SINGLE else 3 if layout == "derivatives" else 2
        batch, X = torch.Size(batch), points(n, 2, draw.randrange(99))
        X = torch.stack([X, X.flip(0) / 2]) if batch and draw.random() < 0.5 else X
        y = X.sum(-1).sin() + 0.3 * torch.randn(*batch, n)
        if tasks:
            y = torch.stack([(y + task).cos() for task in range(tasks)], -1)
            likelihood = likelihoods.MultitaskGaussianLikelihood(tasks, rank=draw.choice([0, 0, 1]), batch_shape=batch)
        elif draw.random() < 0.3:
            likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(*batch, n), True, batch_shape=batch)
        else:
            likelihood = likelihoods.GaussianLikelihood(batch_shape=batch)
        super().__init__(X, y, likelihood)
        self.layout, own = layout, torch.Size([*batch, 2]) if layout == "independent" else batch
        self.mean, self.network = draw.choice(MEANS)(batch_shape=own), torch.nn.Linear(2, 2)
        parts = [draw.choice(KERNELS)(batch_shape=own) for _ in range(3)]
        if layout == "kronecker":
            parts = [kernels.MultitaskKernel(parts[0], 2)]
        elif layout == "lcm":
            parts = [kernels.LCMKernel(parts, 2)]
        elif layout == "additive":
            parts = [kernels.RBFKernel(batch_shape=torch.Size([2]))]
        elif layout == "derivatives":
            parts = [kernels.RBFKernelGrad()]
        self.parts = torch.nn.ModuleList(parts)
        for parameter in self.double().parameters():
            parameter.data += 0.3 * torch.randn_like(parameter)

    def forward(self, X):
        layout, (a, *rest) = self.layout, self.parts
        if layout == "independent":
            X = X[..., None, :, :]
            return Multitask.from_batch_mvn(Normal(self.mean(X).expand(a(X).shape[:-1]), a(X)))
        if layout == "listed":
            return Multitask.from_independent_mvns([Normal(self.mean(X), part(X)) for part in (a, rest[0])])
        if layout not in SINGLE:
            return Multitask(self.mean(X)[..., None] * torch.arange(self.likelihood.num_tasks), a(X))
        covariance = {
            "plain": lambda: a(X),
            "features": lambda: a(self.network(X).tanh()),
            "sum": lambda: a(X) + rest[0](self.network(X)),
            "product": lambda: a(X) * kernels.RBFKernel().double()(X),
            "scaled": lambda: a(X) * self.network.bias[0].exp(),
            "additive": lambda: a(X.mT[..., None]).sum(-3),
        }[layout]()
        return Normal(self.mean(X), covariance)


@contextlib.contextmanager
def cholesky():
    with gpytorch.settings.fast_computations(False, False, False), gpytorch.settings.debug(False):
        yield


@pytest.fixture
def iterating():
    """GPyTorch's own defaults, as they act on a large matrix. Importing BoTorch changes them."""
    with gpytorch.settings.fast_computations(True, True, True), gpytorch.settings.max_cholesky_size(10):
        yield


def draw_model(seed, n):
    draw, layout = random.Random(seed), LAYOUTS[seed % len(LAYOUTS)]
    torch.manual_seed(seed)
    batch = (2,) if layout in (*SINGLE[:-1], "independent") and seed // len(LAYOUTS) % 2 else ()
    return Drawn(layout, draw, n, batch), draw


def flat_marginal(model, targets):
    """The dense distribution of the targets, in the order of the covariance's rows."""
    marginal = model.likelihood(model.forward(*model.train_inputs))
    y = targets if model.layout in SINGLE else (targets.mT if model.layout == "listed" else targets).flatten(-2)
    return torch.distributions.MultivariateNormal(marginal.loc, marginal.lazy_covariance_matrix.to_dense()), y


def gradient(value, by):
    found = torch.autograd.grad(value.sum(), list(by), allow_unused=True, materialize_grads=True, retain_graph=True)
    return torch.cat([part.flatten() for part in found])


@pytest.mark.parametrize("seed", range(44))
def test_the_objective(seed, iterating):
    model, draw = draw_model(seed, 40)
    objective = tld.gpytorch.TraceMarginalLogLikelihood(
        model.likelihood, model, tol=1e-6, method=draw.choice(["auto", "auto", "traces"])
    )
    value = objective(model(*model.train_inputs), model.train_targets)
    with cholesky():
        normal, y = flat_marginal(model, model.train_targets)
        exact = normal.log_prob(y) / y.shape[-1]
        if model.layout != "listed":  # GPyTorch 1.15 scrambles the targets in that layout.
            stock = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
            assert torch.allclose(exact, stock(model(*model.train_inputs), model.train_targets))
    assert value.shape == exact.shape and (value - exact).abs().max() <= 1e-6
    assert relative_error(*(gradient(x, model.parameters()) for x in (value, exact))) < 1e-3


def exact_prediction(model, new):
    if model.layout != "listed":
        with cholesky():
            return copy.deepcopy(model).eval()(new)
    # GPyTorch predicts wrongly in this layout, so it gets the same model interleaved.
    reference = copy.deepcopy(model)

    def forward(X):
        order = torch.arange(2 * X.shape[-2]).view(2, -1).T.flatten()
        prior = Drawn.forward(reference, X)
        return Multitask(prior.mean, operators.DenseLinearOperator(prior.covariance_matrix[..., order, :][..., order]))

    reference.forward = forward
    with cholesky():
        return reference.eval()(new)


@pytest.mark.parametrize("seed", range(44))
def test_the_posterior(seed):
    model, draw = draw_model(seed, 40)
    batch = model.train_targets.shape[: -1 if model.layout in SINGLE else -2]
    shape = draw.choice([(), batch, (3, *[1] * len(batch))])
    new = torch.randn(*shape, 5, 2, dtype=torch.float64, requires_grad=True)
    method = draw.choice(["auto", "traces"])
    found, exact = tld.gpytorch.Posterior(model, method=method, tol=1e-7)(new), exact_prediction(model, new)
    assert type(found) is type(exact)
    for name in ("mean", "variance", "covariance_matrix"):
        with cholesky():
            ours, truth = getattr(found, name), getattr(exact, name)
            assert relative_error(ours, truth) < 1e-4
            weights = torch.randn_like(truth)
            assert relative_error(*(gradient(x * weights, [new]) for x in (ours, truth))) < 1e-3
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("layout", ["independent", "lcm", "additive", "kronecker"])
def test_missing_targets(layout, iterating):
    model, new = Drawn(layout, random.Random(2), 30), points(4, 2, 7)
    model.train_targets.view(-1)[3::7] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        value = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)(
            model(*model.train_inputs), model.train_targets
        )
        found = tld.gpytorch.Posterior(model)(new)
    normal, y = flat_marginal(model, model.train_targets)
    kept, joint = ~y.isnan(), model.forward(torch.cat([*model.train_inputs, new]))
    observed = torch.distributions.MultivariateNormal(normal.loc[kept], normal.covariance_matrix[kept][:, kept])
    assert value.item() == pytest.approx(observed.log_prob(y[kept]).item() / len(y))
    weights = torch.linalg.solve(observed.covariance_matrix, (y - normal.loc)[kept])
    mean = joint.loc[len(y) :] + joint.covariance_matrix[len(y) :, : len(y)][:, kept] @ weights
    assert relative_error(found.mean.flatten(), mean) < 1e-6


def test_independent_outputs_are_a_batch_and_a_grid_says_that_it_is_approximate(iterating):
    from devtools.models import structured

    model = Drawn("independent", random.Random(2), 700)
    model.likelihood = likelihoods.MultitaskGaussianLikelihood(2).double()
    objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, memory_budget=8 * 1400**2 - 1)
    normal, y = flat_marginal(model, model.train_targets)
    assert abs(objective(model(*model.train_inputs), model.train_targets) - normal.log_prob(y) / 1400) < 1e-2
    for kind in ("grid interpolation", "inducing points", "multitask"):
        model = structured(kind, 200)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
            values = [objective(model(*model.train_inputs), model.train_targets) for _ in range(2)]
        warned = any(one.category is tld.ApproximationWarning for one in caught)
        assert warned == (kind == "grid interpolation") == bool(values[0] != values[1])


def test_the_joint_covariance_waits_until_it_is_needed(monkeypatch):
    from torch_tracelogdet.prediction.conditioned import Conditioned

    model, calls, covariance = Drawn("plain", random.Random(0), 60), [], Conditioned.covariance
    monkeypatch.setattr(Conditioned, "covariance", lambda *given: calls.append(1) or covariance(*given))
    new = torch.tensor([[3.0, 3.0], [3.0, 3.01], [0.0, 0.0]], dtype=torch.float64)
    found, exact = tld.gpytorch.Posterior(model)(new), exact_prediction(model, new)
    model.likelihood(found[:2].expand((4,))).confidence_region()
    assert not calls
    for parameter in model.parameters():
        parameter.data.add_(1)
    assert found.sample(torch.Size([500])).T.corrcoef()[0, 1] > 0.99
    assert relative_error(copy.deepcopy(found).log_prob(exact.mean), exact.log_prob(exact.mean)) < 1e-4
    assert len(calls) == 1


@pytest.mark.parametrize("part", ["features", "mean", "lengthscale", "sum"])
def test_what_depends_on_the_whole_batch_of_points_is_refused(part):
    model = Drawn("plain", random.Random(0), 60)
    kernel = kernels.RBFKernel().double()

    def forward(X):
        Z = X / X.abs().max() if part in ("features", "sum") else X
        own = kernels.RBFKernel().double().initialize(lengthscale=X.std()) if part == "lengthscale" else kernel
        return Normal(X[:, 0] - X.mean() * (part == "mean"), own(Z) + kernel(X) if part == "sum" else own(Z))

    model.forward = forward
    with pytest.raises(ValueError, match=r"depend on the (other points|block)"):
        tld.gpytorch.Posterior(model)(points(5, 2, 3))


def test_a_list_of_models_gets_a_clear_error():
    models = gpytorch.models.IndependentModelList(*(Drawn("plain", random.Random(seed), 9) for seed in range(2)))
    with pytest.raises(TypeError, match="for each of"):
        tld.gpytorch.Posterior(models)


def test_a_backward_pass_under_the_lock_stays_on_its_thread(monkeypatch):
    """A GPU's own thread would wait for the lock for ever, if the pass needed it."""
    from devtools.models import ExactGP
    from torch_tracelogdet.gpytorch.reading import lock

    real, passes = torch.autograd.grad, []

    def watched(*arguments, **keywords):
        passes.append((lock._LOCK._is_owned(), torch.autograd.is_multithreading_enabled()))
        return real(*arguments, **keywords)

    X = torch.rand(30, 2, dtype=torch.float64)
    posterior = tld.gpytorch.Posterior(ExactGP(X, X[:, 0]))
    monkeypatch.setattr(torch.autograd, "grad", watched)
    posterior(X[:3].clone().requires_grad_()).variance.sum().backward()
    assert (True, False) in passes and (True, True) not in passes
    assert torch.autograd.is_multithreading_enabled()
