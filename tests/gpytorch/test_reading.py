"""Every entry point on every model of the zoo: the right numbers, and nothing of the user's changed."""

import copy
import inspect
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import linear_operator
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from torch import nn

import torch_tracelogdet as tld
from devtools.models import HiddenLayer, structured
from tests.gpytorch import zoo
from tests.gpytorch.test_minibatches import model_of, train, with_gradient
from tests.helpers import assert_holds, points, relative_error

Blocks, Traces = tld.gpytorch.VecchiaMarginalLogLikelihood, tld.gpytorch.TraceMarginalLogLikelihood
Posterior = tld.gpytorch.Posterior
EVERY = [*zoo.STEADY, *zoo.CHANGING, *zoo.DRAWING]
pytestmark = pytest.mark.filterwarnings("ignore::torch_tracelogdet.ApproximationWarning", "ignore:.*torch.jit.script")


def settings():
    kinds = [x for module in (gpytorch.settings, linear_operator.settings) for x in vars(module).values()]
    names = ("_state", "_global_value")
    return [
        [vars(kind).get(name, getattr(kind, name, None)) for name in names] for kind in kinds if inspect.isclass(kind)
    ]


def state_of(model, with_tensors=True):
    modules = [*model.modules(), *vars(model).get("outside", [])]
    found = {"modes": [(type(part), part.training) for part in modules], "settings": settings()}
    if with_tensors:
        found["tensors"] = [x.tolist() for part in modules for x in (*part.buffers(), *part.parameters())]
        found["generator"] = torch.get_rng_state().tolist()
    return found


def new_points(model, count=5):
    inputs = [model._original_train_inputs] if getattr(model, "_has_transformed_inputs", False) else model.train_inputs
    return [(x[3 : 3 + count] + x[-count:]) / 2 if x.is_floating_point() else x[:count] for x in inputs]


@pytest.mark.parametrize("mode", ["as built", "eval"])
@pytest.mark.parametrize("kind", EVERY)
def test_looking_and_predicting_change_nothing(kind, mode):
    model = zoo.make(kind)
    model = model.eval() if mode == "eval" else model
    before = state_of(model)
    for method in ("auto", "vecchia"):
        Posterior(model, method=method)(*new_points(model)).covariance_matrix  # noqa: B018
    assert state_of(model) == before
    objective = Blocks(model.likelihood, model)  # A variational layer gets its start here.
    before = state_of(model)
    objective.batches(1)
    if kind in zoo.DRAWING:
        with pytest.raises(ValueError, match="draws"):
            tld.gpytorch.fit(model, progress=False)
    assert state_of(model) == before


@pytest.mark.parametrize("kind", EVERY)
def test_training_changes_no_mode_class_or_setting(kind):
    model = zoo.make(kind)
    objective, before = Blocks(model.likelihood, model, samples=2), state_of(model, False)
    objective(objective.batches(1)[0]).backward()
    assert state_of(model, False) == before
    assert any(x.grad is not None and x.grad.any() for x in model.parameters())


@pytest.mark.parametrize("kind", [*zoo.STEADY, "normalised", "warped", "bounds"])
def test_the_blocks_give_the_likelihood_whole_and_by_batches(kind):
    model = zoo.make(kind).requires_grad_()
    priors = sum(prior.log_prob(closure(part)).sum() for _, part, prior, closure, _ in model.named_priors())
    expected = with_gradient((zoo.dense_likelihood(model) + priors) / 80, model)
    assert relative_error(with_gradient(Blocks(model.likelihood, model, neighbours=80)(), model), expected) < 1e-7
    ours = Blocks(model.likelihood, model, neighbours=8)
    whole, batches = with_gradient(ours(), model), ours.batches(1)
    assert max(len(batch.rows) for batch in batches) < 50
    assert relative_error(with_gradient(torch.stack(list(map(ours, batches))).mean(), model), whole) < 1e-8


@pytest.mark.parametrize("method", ["auto", "vecchia"])
@pytest.mark.parametrize("kind", [*zoo.STEADY, *zoo.CHANGING])
def test_the_prediction_is_the_dense_one(kind, method):
    model = zoo.make(kind)
    new = new_points(model)
    found, (mean, covariance) = Posterior(model, method=method)(*new), zoo.dense_prediction(model, new)
    assert relative_error(found.mean, mean) < 1e-7
    assert relative_error(found.variance, covariance.diagonal()) < 1e-6
    assert relative_error(found.covariance_matrix, covariance) < 1e-6


@pytest.mark.filterwarnings("ignore:The fit stopped about")
@pytest.mark.parametrize("kind", [*zoo.STEADY, *zoo.CHANGING])
def test_fit_certifies_the_model_that_will_predict(kind, monkeypatch):
    monkeypatch.setattr(tld.fitting.adam, "_LEAST_BATCHES", 100)
    monkeypatch.setattr(tld.common.tuning, "FIT_MOST_PARAMETERS", 20)
    model = zoo.make(kind, 60)
    start, before = zoo.dense_likelihood(copy.deepcopy(model).eval()), state_of(model, False)
    buffers = copy.deepcopy(dict(model.named_buffers()))
    result = tld.gpytorch.fit(model, progress=False)
    assert state_of(model, False) == before
    if kind in zoo.STEADY:
        assert all(torch.allclose(x, buffers[name]) for name, x in model.named_buffers())
    truth = zoo.dense_likelihood(model.eval())
    assert result.certified and truth > start
    assert abs(result.likelihood.value - truth) < 1e-5


@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("kind", ["normalised", "batch norm", "bounds", "running centre"])
def test_after_fit_a_layer_holds_the_statistics_of_all_the_rows(kind, mode):
    model = getattr(zoo.make(kind, 300), mode)()
    tld.gpytorch.fit(model, corrections=0, progress=False)
    assert all(part.training == (mode == "train") for part in model.modules())
    settled = copy.deepcopy(model).train()
    for _ in range(300):
        settled(*settled.train_inputs)
    for ours, right in zip(model.buffers(), settled.buffers(), strict=True):
        assert not ours.is_floating_point() or torch.allclose(ours, right, rtol=1e-6)


def laplace(X):
    return X + torch.distributions.Laplace(0.0, 0.01).sample(X.shape)


def scripted_noise(X):
    return X + torch.rand_like(X) / 100


@pytest.mark.parametrize(
    "draw",
    [
        laplace,
        lambda X: nn.functional.dropout(X, 0.01),
        lambda X: X + torch.from_numpy(np.random.default_rng().random(X.shape)) / 100,
        lambda X: X * (1 + (torch.rand(()) < 1e-4)),
        scripted_noise,
    ],
)
def test_a_model_that_draws_is_never_certified(draw, monkeypatch):
    monkeypatch.setattr(tld.fitting.adam, "_LEAST_BATCHES", 30)
    model = zoo.Written(*zoo.table(60), zoo.Function(torch.jit.script(draw) if draw is scripted_noise else draw))
    with pytest.warns(tld.ApproximationWarning, match="nothing is certified"):
        assert tld.gpytorch.fit(model, progress=False).likelihood is None


def test_a_generator_that_moves_on_is_a_draw_and_is_left_where_it_was():
    class Noisy(nn.Module):
        def forward(self, X):
            return X + torch.randn(X.shape, generator=self.generator) / 20

    network = Noisy()
    network.generator = torch.Generator()
    model, before = zoo.Written(*zoo.table(60), network), network.generator.get_state()
    assert Posterior(model).components(points(3, 2)).mean.std(0).all()
    assert torch.equal(network.generator.get_state(), before)


def test_threads_leave_everything_as_it_was():
    models = [zoo.make(kind) for kind in ("hidden", "product", "normalised")]
    objectives, posteriors = [Blocks(model.likelihood, model) for model in models], list(map(Posterior, models))
    before = [state_of(model, False) for model in models]

    def work(step):
        model, posterior = models[step % 3], posteriors[step % 3]
        if step % 4 == 3:
            objectives[step % 3]()
        assert state_of(model, False)["modes"] == before[step % 3]["modes"]
        return posterior.posterior(*new_points(model)).mean

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            means = list(pool.map(work, range(48)))
    finally:
        sys.setswitchinterval(interval)
    assert [state_of(model, False) for model in models] == before
    assert all(torch.equal(mean, means[step % 3]) for step, mean in enumerate(means))


def test_the_handover_leaves_another_threads_solve_alone():
    from torch_tracelogdet.gpytorch import handover

    solved, model = [], structured("grid interpolation", 100)

    def solve():
        with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.fast_computations(True, True, True):
            solved.append(model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets))

    with handover.without_iterations():
        (other := threading.Thread(target=solve)).start()
        other.join()
        with pytest.raises(handover.WouldIterate):
            solve()
    assert len(solved) == 1


class Penalised(nn.Module):
    def __init__(self, inner=None, counts_inner=False):
        super().__init__()
        self.weight, self.inner, self.counts_inner = nn.Parameter(torch.tensor(3.0)), inner, counts_inner

    def forward(self, X):
        return X

    def kl_divergence(self):
        return self.weight**2 + (self.inner.kl_divergence() if self.counts_inner else 0)


@pytest.mark.parametrize(
    ("network", "penalty"), [(Penalised(), 9), (Penalised(Penalised()), 18), (Penalised(Penalised(), True), 18)]
)
def test_the_objectives_agree_on_a_modules_kl_term(network, penalty):
    X, y = zoo.table(50)
    model = zoo.Written(X, y, network)
    right = (zoo.dense_likelihood(model) - penalty).item() / 50
    assert Blocks(model.likelihood, model)().item() == pytest.approx(right)
    with torch.no_grad():
        assert Traces(model.likelihood, model, kl=True)(model(X), y).item() == pytest.approx(right)
    with pytest.warns(UserWarning, match="kl=True"):
        assert Traces(model.likelihood, model)(model(X), y).item() == pytest.approx(right + penalty / 50)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        Traces(model.likelihood, model, kl=False)(model(X), y)


def test_a_gplvms_kl_term_is_taken_off_once():
    n, y = 30, points(3, 30)
    prior = gpytorch.priors.NormalPrior(torch.zeros(n, 2), torch.ones(n, 2))
    latent = gpytorch.models.gplvm.VariationalLatentVariable(n, 3, 2, points(n, 2, 1), prior)
    latent.q_log_sigma.data.fill_(-25)
    model = zoo.Written(
        torch.arange(n), y, covariance=lambda self, i, _: self.kernel(self.latent()[i[:, 0]]), latent=latent
    )
    normal = torch.distributions.Normal(latent.q_mu, nn.functional.softplus(latent.q_log_sigma))
    (rows,) = model.train_inputs
    right = model.likelihood(model(rows)).log_prob(y).sum() - torch.distributions.kl_divergence(normal, prior).sum()
    for value in (Blocks(model.likelihood, model)(), Traces(model.likelihood, model)(model(rows), y, rows)):
        assert n * value.sum().item() == pytest.approx(right.item())


@pytest.mark.parametrize("kind", ["plain", "sum", "tasks"])
def test_masked_targets(kind):
    model = model_of("tasks", 70) if kind == "tasks" else zoo.make(kind, 70)
    model.train_targets.view(-1)[::7] = torch.nan
    with pytest.raises(ValueError, match="observation_nan_policy"):
        Blocks(model.likelihood, model)()
    with gpytorch.settings.observation_nan_policy("mask"):
        exact = Traces(model.likelihood, model, tol=1e-8)(model(*model.train_inputs), model.train_targets)
        ours = Blocks(model.likelihood, model, neighbours=70)
        found = torch.stack(list(map(ours, ours.batches(1)))).mean()
        assert relative_error(with_gradient(found, model), with_gradient(exact, model)) < 1e-7
        result = tld.gpytorch.fit(model, progress=False)
    assert result.certified
    if kind != "tasks":
        assert abs(result.likelihood.value - zoo.dense_likelihood(model)) < 1e-6


def test_a_noise_network_runs_on_the_batch_alone():
    model, seen = zoo.make("noise network", 600), []
    ours = Blocks(model.likelihood, model, neighbours=8)
    batch = ours.batches(1)[0]
    model.likelihood.noise_covar.layer.register_forward_hook(lambda _, given, __: seen.append(len(given[0])))
    ours(batch)
    assert seen == [len(batch.rows)]


def test_a_skip_connection_that_reads_gpytorchs_count_of_samples():
    class Joining(HiddenLayer):
        def __call__(self, hidden, X):
            X = X.expand(gpytorch.settings.num_likelihood_samples.value(), *X.shape)
            return super().__call__(torch.cat([hidden.rsample(), X], -1), are_samples=True)

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = HiddenLayer(2, 2, 8), Joining(4, 2, 8)

        def forward(self, X):
            return self.second(self.first(X), X)

    model = zoo.Written(*zoo.table(300), Network())
    assert Blocks(model.likelihood, model, samples=3)().shape == ()
    found = Posterior(model).components(torch.full((70, 2), 0.4, dtype=torch.float64)).mean
    assert found.shape == (10, 70) and found.std(1).max() < 1e-10 < found.std(0).min()


def test_a_hidden_layer_gives_its_own_marginals_past_one_run():
    from torch_tracelogdet.gpytorch.reading.hidden import by_marginals, initialise
    from torch_tracelogdet.gpytorch.reading.view import _alias

    layer, X = HiddenLayer(2, 2, 8).double(), points(2100, 2)
    initialise(layer, 0)
    layer.variational_strategy._variational_distribution.variational_mean.data.normal_()
    with torch.no_grad(), gpytorch.settings.num_likelihood_samples(1):
        found, expected = _alias(layer, by_marginals(HiddenLayer))(X), layer(X)
        assert relative_error(found.mean, expected.mean) + relative_error(found.variance, expected.variance) < 1e-9


ENTRIES = {
    "blocks": lambda model: Blocks(model.likelihood, model)(),
    "fit": lambda model: tld.gpytorch.fit(model, progress=False),
    "posterior": Posterior,
    "traces": lambda model: Traces(model.likelihood, model)(model(*model.train_inputs), model.train_targets),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_bad_data_get_an_error_that_names_the_cause(entry):
    X, y = zoo.table(20)
    infinite = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
        torch.ones(20).index_fill(0, torch.tensor(3), torch.inf)
    )
    for model, cause in (
        (zoo.Written(X, y[:, None]), r"targets have shape \(20, 1\)"),
        (zoo.Written(X, y[:15]), r"targets have shape \(15,\)"),
        (zoo.Written(X[:0], y[:0]), "no rows"),
        (zoo.Written(X, y, likelihood=infinite), "noise is inf"),
    ):
        with pytest.raises(ValueError, match=cause):
            ENTRIES[entry](model)


def test_inference_mode():
    model, new = zoo.make("sum"), points(3, 2).requires_grad_()
    ours = Blocks(model.likelihood, model)
    with torch.inference_mode():
        with pytest.raises(ValueError, match="inference_mode"):
            tld.gpytorch.fit(model, progress=False)
        posterior, batch = Posterior(model), ours.batches()[0]
        mean, value = posterior(new).mean, ours(batch)
    assert value == ours(batch) and torch.allclose(mean, posterior(new).mean)
    (ours(batch) + posterior(new).variance.sum()).backward()
    assert new.grad.all()


def test_boolean_inputs_and_a_fill_value():
    X, y = points(300, 6) > 0, points(300, 1, 1)[:, 0]
    for kernel in (tld.kernels.RBF(2.0), lambda a, b: (-(a[:, None] != b).double().sum(-1) / 8).exp()):
        found, exact = (
            tld.Posterior(tld.KernelMatrix(kernel, X, 0.1), y, method=m, neighbours=300) for m in ("vecchia", "auto")
        )
        assert relative_error(found(X[:9])[0], exact(X[:9])[0]) < 1e-5
    model = zoo.Written(X, y, zoo.Function(torch.Tensor.double))
    assert (
        relative_error(Posterior(model, method="vecchia", neighbours=300)(X[:9]).mean, Posterior(model)(X[:9]).mean)
        < 1e-7
    )
    values = []
    for first in (50.0, 9.97e36):
        model = zoo.make("plain", 900)
        model.train_inputs[0][0] = first
        model.likelihood.noise, model.kernel.base_kernel.lengthscale = 0.01, 0.2
        predicted = Posterior(model, method="vecchia", neighbours=30)(points(50, 2).sigmoid()).mean
        values.append(torch.cat([Blocks(model.likelihood, model, neighbours=16)()[None], predicted]))
    assert (values[0] - values[1]).abs().max() < 0.02


def test_a_kernel_is_the_same_wherever_it_is_installed(monkeypatch):
    module = types.ModuleType("installed_kernel")
    module.__file__ = "/lib/site-packages/installed_kernel.py"
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec("def kernel(a, b):\n    return (-((a - b.T) * rate) ** 2).exp()", vars(module))
    X, leaf = points(700, 1), torch.zeros((), dtype=torch.float64, requires_grad=True)
    module.rate = leaf.exp()
    found = tld.logdet(tld.KernelMatrix(module.kernel, X, 0.1), tol=1e-5)
    exact = torch.logdet(module.kernel(X, X) + 0.1 * torch.eye(700))
    module.rate = None
    assert relative_error(*(torch.autograd.grad(x, leaf, retain_graph=True)[0] for x in (found, exact))) < 1e-3


@pytest.mark.parametrize("kind", zoo.DRAWING)
def test_a_deep_prediction_depends_on_the_point_alone(kind):
    model, new = zoo.make(kind), points(40, 2, 5).sigmoid()
    model.likelihood.noise = 0.01
    among, alone = Posterior(model)(torch.cat([new, new[7:8]])), Posterior(model)(new[7:8])
    assert Posterior(model).components(new).mean.std(0).min() > 1e-4
    assert torch.allclose(among.mean[[7, 40]], alone.mean) and torch.allclose(among.variance[[7, 40]], alone.variance)
    assert torch.allclose(among.covariance_matrix[7, 40], alone.variance)


def test_two_posteriors_agree_where_the_noise_is_drawn():
    class Drawn(zoo.NoiseNetwork):
        def forward(self, X, shape=None):
            return super().forward(X + torch.randn_like(X) + torch.rand_like(X))

    model = zoo.Written(*zoo.table(50), likelihood=zoo.with_noise(Drawn()))
    first, second = (Posterior(model).posterior(points(4, 2), observation_noise=True) for _ in range(2))
    assert torch.equal(first.mean, second.mean) and torch.equal(first.variance, second.variance)


def test_a_later_prediction_reads_few_rows_and_still_sees_every_change():
    seen, scale = [], [1.0]
    model = zoo.Written(*zoo.table(500), zoo.Function(lambda X: seen.append(len(X)) or X * scale[0]))
    posterior, new = Posterior(model), points(3, 2).sigmoid()
    seen.clear()
    posterior(new)
    assert sum(seen) < 20
    for change in (
        lambda: setattr(model.likelihood, "noise", 0.1),
        lambda: model.train_targets.data[17].add_(5),
        lambda: scale.insert(0, 2.0),
        lambda: model.set_train_data(*zoo.table(400), strict=False),
    ):
        change()
        assert relative_error(posterior(new).mean, zoo.dense_prediction(model, [new])[0]) < 1e-8


def test_collapsed_features_are_reported():
    X = points(400, 2)
    for network, y in ((nn.Linear(2, 2), points(400, 1, 1)[:, 0]), (nn.Linear(2, 2), X.sum(1).sin())):
        model = zoo.Written(X, y, network)
        ours = Blocks(model.likelihood, model)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            train(ours, torch.optim.Adam(model.parameters(), 0.1), 25)
            Posterior(model)
        assert sum("collapsed" in str(one.message) for one in caught) == (2 if y.std() > 0.9 else 0)


def test_the_certificate_holds_on_timestamps():
    X = (1e6 * points(8, 1).abs() + 5 * points(8, 30, 1).sigmoid()).reshape(-1, 1)
    y = X[:, 0].sin() + points(240, 1, 2)[:, 0] / 30
    for base in (gpytorch.kernels.MaternKernel(2.5), gpytorch.kernels.RQKernel()):
        model = zoo.Written(X, y)
        model.kernel.base_kernel = base.double()
        found, squares = tld.gpytorch.fit(model, progress=False).likelihood, ((X - X.T) / base.lengthscale).square()
        t = (5 * squares).sqrt()
        K = (
            (1 + squares / 2 / base.alpha) ** -base.alpha
            if hasattr(base, "alpha")
            else (1 + t + t * t / 3) * (-t).exp()
        )
        A = model.kernel.outputscale * K + model.likelihood.noise * torch.eye(240)
        truth = MultivariateNormal(model.mean(X), A).log_prob(y)
        assert truth > 0
        assert_holds(found, truth)
