"""`VecchiaMarginalLogLikelihood`, and prediction with hidden layers."""

import copy
import io

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood

import torch_tracelogdet as tld
from devtools.models import STRUCTURES, HiddenLayer, objective, structured
from devtools.toolchain import ROOT, run_on_two_ranks
from tests.helpers import points, relative_error

Objective = tld.gpytorch.VecchiaMarginalLogLikelihood


class Model(gpytorch.models.ExactGP):
    def __init__(self, X, y, likelihood=None, kernel=None, network=None, batch=(), tasks=False):
        super().__init__(X, y, likelihood or GaussianLikelihood(batch_shape=batch))
        self.network, self.mean, self.tasks = network or torch.nn.Identity(), gpytorch.means.ConstantMean(), tasks
        prior = gpytorch.priors.GammaPrior(3.0, 2.0)
        self.kernel = kernel or ScaleKernel(MaternKernel(1.5, batch_shape=torch.Size(batch), lengthscale_prior=prior))
        self.to(X)

    def forward(self, X):
        Z = self.network(X)
        Z = Z.rsample() if isinstance(Z, MultivariateNormal) else Z
        normal = MultivariateNormal(self.mean(Z).expand(*self.kernel(Z).shape[:-1]), self.kernel(Z))
        return MultitaskMultivariateNormal.from_batch_mvn(normal) if self.tasks else normal


@pytest.mark.parametrize("make", [gpytorch.kernels.RQKernel, lambda: gpytorch.kernels.LinearKernel() + RBFKernel()])
def test_a_float32_model_keeps_its_gradient_at_a_low_noise(make):
    X = points(200, 2).float() + 10
    likelihood = GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).initialize(noise=1e-6)
    narrow = Model(X, X.sum(1).sin(), likelihood, make())
    wide = copy.deepcopy(narrow).double()
    stock = gpytorch.mlls.ExactMarginalLogLikelihood(wide.likelihood, wide)
    values = Objective(narrow.likelihood, narrow, neighbours=200)(), stock(wide(*wide.train_inputs), wide.train_targets)
    found, exact = (
        torch.cat([x.flatten().double() for x in torch.autograd.grad(value, list(model.parameters()))])
        for value, model in zip(values, (narrow, wide), strict=True)
    )
    assert relative_error(found, exact) < 1e-4


def model_of(kind, n, device="cpu"):
    torch.manual_seed(0)
    X = points(n, 3).to(device)
    y, linear = (X.sum(1).sin() + points(n, 1, 1)[:, 0].to(device) / 10), torch.nn.Linear(3, 2)
    return {
        "plain": lambda: Model(X, y),
        "network": lambda: Model(X, y, network=torch.nn.Sequential(linear, torch.nn.Tanh())),
        "bounds": lambda: Model(X, y, network=torch.nn.Sequential(linear, gpytorch.utils.grid.ScaleToBounds(-1, 1))),
        "product": lambda: Model(X, y, kernel=RBFKernel() * PeriodicKernel(active_dims=[1])),
        "fixed noise": lambda: Model(X, y, FixedNoiseGaussianLikelihood(0.1 + y.square(), learn_additional_noise=True)),
        "outputs": lambda: Model(X, torch.stack([y, y.cos()])),
        "batch": lambda: Model(X, torch.stack([y, y.cos()]), batch=(2,)),
        "tasks": lambda: Model(X, torch.stack([y, y.cos()], 1), MultitaskGaussianLikelihood(2), None, None, (2,), True),
        "hidden": lambda: Model(X, y, network=HiddenLayer(3, 2, 12)),
    }[kind]()


KINDS = ["plain", "network", "bounds", "product", "fixed noise", "outputs", "batch", "tasks"]


def with_gradient(value, model):
    gradients = torch.autograd.grad(value.sum(), list(model.parameters()), materialize_grads=True)
    return torch.cat([x.flatten() for x in (value, *gradients)])


@pytest.mark.parametrize("kind", KINDS)
def test_with_every_earlier_row_it_is_the_stock_objective(kind):
    model = model_of(kind, 90)
    with objective("cholesky", model) as stock:
        expected = with_gradient(stock(model(*model.train_inputs), model.train_targets), model)
    assert relative_error(with_gradient(Objective(model.likelihood, model, neighbours=90)(), model), expected) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_an_epoch_averages_to_the_whole(kind):
    model, seen = model_of(kind, 600), []
    ours = Objective(model.likelihood, model, neighbours=16)
    whole, batches = with_gradient(ours(), model), ours.batches(3)
    model.network.register_forward_hook(lambda _, given, __: seen.append(len(given[0])))
    assert relative_error(with_gradient(torch.stack([ours(batch) for batch in batches]).mean(0), model), whole) < 1e-8
    assert max(seen) <= 3 * 48 * (2 if kind in ("batch", "tasks") else 1) + 2


def test_a_hidden_layer_gives_the_evidence_lower_bound():
    model = model_of("hidden", 60)
    ours, layer, (X,) = (
        Objective(model.likelihood, model, neighbours=60, samples=400),
        model.network,
        model.train_inputs,
    )
    strategy = layer.variational_strategy
    with torch.no_grad():
        strategy._variational_distribution.variational_mean.normal_()
        hidden = layer(X)
        Z = hidden.mean[0] + hidden.stddev[0] * torch.randn(400, 60, 2)
        draws = model.likelihood(MultivariateNormal(model.mean(Z), model.kernel(Z))).log_prob(model.train_targets)
        rest = model.kernel.base_kernel.lengthscale_prior.log_prob(model.kernel.base_kernel.lengthscale).sum()
        divergence, error = strategy.kl_divergence().sum(), 5 * draws.std() / 200**0.5
        assert divergence > 5 * error
        assert abs(60 * ours() - (draws.mean() + rest - divergence)) < error
        assert abs(60 * torch.stack([ours(b) for b in ours.batches(1)]).mean() - 60 * ours()) < 2 * error


def train(ours, optimiser, epochs):
    for _ in range(epochs):
        for batch in ours.batches(4):
            optimiser.zero_grad()
            (-ours(batch)).backward()
            optimiser.step()


def start(kind, n=400):
    model = model_of(kind, n)
    return Objective(model.likelihood, model), torch.optim.Adam(model.parameters(), 0.05)


@pytest.mark.parametrize("kind", ["network", "hidden"])
def test_a_checkpoint_resumes_to_the_same_bits(kind):
    (ours, optimiser), file = start(kind), io.BytesIO()
    train(ours, optimiser, 1)
    torch.save([ours.state_dict(), optimiser.state_dict(), torch.get_rng_state()], file)
    train(ours, optimiser, 2)
    resumed, optimiser = start(kind)
    states = torch.load(io.BytesIO(file.getvalue()))
    resumed.load_state_dict(states[0]), optimiser.load_state_dict(states[1]), torch.set_rng_state(states[2])
    train(resumed, optimiser, 2)
    assert all(map(torch.equal, ours.state_dict().values(), resumed.state_dict().values()))


def test_the_neighbours_follow_the_features():
    model = model_of("network", 1500)
    ours = Objective(model.likelihood, model, neighbours=16)
    stale = ours.batches(10**6)[0]
    model.network[0].weight.data.normal_(0, 3)
    model.likelihood.noise, model.kernel.base_kernel.lengthscale = 0.01, 0.2
    model.set_train_data(targets=torch.zeros_like(model.train_targets))
    assert ours(ours.batches(10**6)[0]) > ours(stale) + 0.05


@pytest.mark.filterwarnings("ignore::torch_tracelogdet.ApproximationWarning")
def test_prediction_is_the_mixture_over_the_hidden_draws():
    ours, optimiser = start("hidden", 200)
    train(ours, optimiser, 10)
    model, new = ours.model, points(30, 3, 7)
    posterior = tld.gpytorch.Posterior(model, method="vecchia", neighbours=200)
    with gpytorch.settings.num_likelihood_samples(150), torch.no_grad():
        parts, mixed = posterior.components(new), posterior(new)
        layer = copy.deepcopy(model.network.train()).eval()
        hidden, Z = layer(new), layer(*model.train_inputs).mean[0]
        A = model.kernel(Z).to_dense() + model.likelihood.noise * torch.eye(200)
        drawn = hidden.mean + hidden.stddev * torch.randn_like(hidden.mean)
        means = model.mean.constant + model.kernel(drawn, Z) @ A.inverse() @ (model.train_targets - model.mean.constant)
    assert parts.mean.shape == (150, 30) and parts.mean.std(0).min() > 0
    assert ((mixed.mean - means.mean(0)).abs() < 6 * means.std(0) / 75**0.5).all()
    assert relative_error(mixed.variance, parts.variance.mean(0) + parts.mean.var(0, correction=0)) < 1e-9
    with gpytorch.settings.num_likelihood_samples(2):
        assert relative_error(posterior(new).covariance_matrix.diagonal(), posterior(new).variance) < 1e-9
        assert posterior.kl_divergence(new) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_prediction_from_all_the_rows_is_the_models_own(kind):
    model, new = model_of(kind, 70), points(9, 3, 7) / 2
    model(*model.train_inputs)
    with pytest.warns(tld.ApproximationWarning):
        found = tld.gpytorch.Posterior(model, method="vecchia")(new)
    expected = tld.gpytorch.Posterior(model, method="cholesky")(new)
    assert relative_error(found.mean, expected.mean) < 1e-7
    assert relative_error(found.covariance_matrix, expected.covariance_matrix) < 1e-6


@pytest.mark.parametrize("n", [1, 5, 300])
def test_collapsed_features_and_few_rows(n):
    ours, optimiser = start("network", n)
    ours.model.network[0].weight.data.zero_()
    model, y = ours.model, ours.model.train_targets
    stock = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    exact = stock(model(*model.train_inputs), y)
    # Every row has the same features, so a block's neighbours tell it nearly all that the earlier rows could.
    assert abs(ours() - exact) < (1e-9 if n <= 5 else 0.01)
    train(ours, optimiser, 2)
    assert stock(model(*model.train_inputs), y) > exact


@pytest.mark.parametrize(
    ("name", "cause"), [("network.0.bias", "inputs hold a NaN"), ("mean.raw_constant", "mean"), ("y", "targets")]
)
def test_a_nan_is_named_before_any_step(name, cause):
    ours, _ = start("network")
    batch = ours.batches()[0]
    (ours.model.train_targets if name == "y" else ours.model.get_parameter(name)).data.fill_(torch.nan)
    with pytest.raises(ValueError, match=cause):
        ours(batch)


@pytest.mark.parametrize("kind", [kind for kind in STRUCTURES if kind != "linear"])
def test_a_structured_model_is_told_which_objective_to_use(kind):
    model = structured(kind, 200)
    for call in (Objective(model.likelihood, model).batches, lambda: tld.gpytorch.fit(model, progress=False)):
        with pytest.raises(ValueError, match="TraceMarginalLogLikelihood"):
            call()


def test_misuse():
    ours, _ = start("plain")
    model = ours.model
    with pytest.raises(TypeError, match="runs the model itself"):
        ours(model(*model.train_inputs), model.train_targets)
    with pytest.raises(TypeError, match="VariationalELBO"):
        Objective(model.likelihood, HiddenLayer(3, 2))
    model.network = torch.nn.BatchNorm1d(3).double()
    with pytest.warns(tld.ApproximationWarning, match="BatchNorm"):
        ours.batches(1)
    assert not model.network.num_batches_tracked


@pytest.mark.slow
def test_two_ranks_share_an_epoch():
    assert run_on_two_ranks(ROOT / "tests/gpytorch/two_ranks.py").count("agreed;") == 2
