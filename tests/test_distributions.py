"""The distribution, against torch's own."""

import itertools
import logging
import pickle
from functools import partial

import pytest
import torch
from torch.distributions import MultivariateNormal as TorchNormal
from torch.distributions import kl_divergence

import torch_tracelogdet as tld
from tests.helpers import points, rbf, relative_error, spd
from torch_tracelogdet.distributions import MultivariateNormal


def pair(kind, device="cpu", n=20, **keywords):
    X, noise = points(n, 2).to(device), torch.tensor(0.3, dtype=torch.float64, device=device, requires_grad=True)
    A, loc = rbf(X, X) + noise * torch.eye(n, device=device), points(3, n, 1).to(device).requires_grad_()
    given = {"dense": lambda: A, "sparse": A.to_sparse, "streamed": lambda: tld.KernelMatrix(rbf, X, noise)}[kind]()
    return MultivariateNormal(loc, given, floor=noise, **keywords), TorchNormal(loc, A), (loc, noise)


@pytest.mark.parametrize("kind", ["dense", pytest.param("sparse", marks=pytest.mark.beyond_standin), "streamed"])
def test_it_agrees_with_torch(device, kind):
    ours, exact, leaves = pair(kind, device, tol=1e-7)
    value, other = points(2, 20, 3)[:, None].to(device), TorchNormal(points(1, 20, 4)[0].to(device), spd(20).to(device))
    for use in (
        lambda d: d.log_prob(value),
        lambda d: d.entropy() + d.mean.sum(),
        lambda d: d.variance + d.mode,
        lambda d: d.covariance_matrix + d.mean[..., None],
        lambda d: torch.manual_seed(0) and d.rsample((2,)),
        lambda d: d.expand((4, 3)).log_prob(value[0]),
        lambda d: kl_divergence(d, other),
        lambda d: kl_divergence(other, d),
        lambda d: kl_divergence(d, type(d)(other.loc, other.covariance_matrix)),
    ):
        found, truth = use(ours), use(exact)
        assert relative_error(found, truth) < 1e-6
        for a, b in zip(
            *(torch.autograd.grad(x.square().sum(), leaves, retain_graph=True) for x in (found, truth)), strict=True
        ):
            assert relative_error(a, b) < 1e-4


@pytest.mark.parametrize(("kind", "n"), [("dense", 500), ("dense", 1700), ("streamed", 700)])
def test_the_work_is_done_once(caplog, kind, n):
    ours, exact, (_, noise) = pair(kind, n=n)
    with caplog.at_level(logging.DEBUG, "torch_tracelogdet"):
        with torch.no_grad():
            ours.entropy()
        for seed in range(2):
            value = points(1, n, seed)[0]
            found, truth = ours.expand((2, 3)).log_prob(value), exact.log_prob(value).expand(2, 3)
            assert (found - truth).abs().max() < 0.01 * n
            assert (
                relative_error(*(torch.autograd.grad(x.sum(), noise, retain_graph=True)[0] for x in (found, truth)))
                < 0.01
            )
    assert caplog.text.count("served") == 1


def test_a_change_in_place_is_seen_and_a_copy_works():
    normal = MultivariateNormal(torch.zeros(6), A := spd(6), jitter=1.0)
    normal.entropy()
    A.mul_(2)
    truth = TorchNormal(torch.zeros(6).double(), A + torch.eye(6))
    for one in (normal, pickle.loads(pickle.dumps(normal))):
        assert relative_error(one.entropy(), truth.entropy()) < 1e-9
        assert kl_divergence(one, truth).abs() < 1e-9


def test_sampling_that_does_not_fit():
    ours = pair("streamed", n=900, memory_budget=2**24)[0]
    assert ours.log_prob(ours.loc).isfinite().all()
    with pytest.raises(tld.BudgetError, match="Factorising"):
        ours.sample()
    with pytest.raises(tld.NotPositiveDefiniteError):
        MultivariateNormal(torch.zeros(3), -torch.eye(3)).sample()


def test_as_a_pyro_site():
    pyro = pytest.importorskip("pyro")
    X, y = points(30, 1), points(2, 30, 1)

    def loss(normal):
        def model():
            noise = pyro.sample("noise", pyro.distributions.LogNormal(X.new_zeros(()), 1.0))
            with pyro.plate("outputs", 2):
                latent = pyro.sample("latent", normal(y[0] * 0, rbf(X, X) + 0.1 * torch.eye(30)))
                pyro.sample("y", normal(latent, rbf(X, X, 3.0) + noise * torch.eye(30)), obs=y)

        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        step = pyro.infer.SVI(
            model, pyro.infer.autoguide.AutoNormal(model), pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO()
        ).step
        return [step() for _ in range(4)]

    assert loss(MultivariateNormal) == pytest.approx(loss(pyro.distributions.MultivariateNormal))


def test_a_small_batch_has_no_loop_over_its_items():
    import cProfile

    def calls(count):
        A, y = spd(4).expand(count, 4, 4).clone().requires_grad_(), points(count, 4)
        with cProfile.Profile() as profile:
            for found in (
                tld.estimate(A, floor=y[:, 0] * 0 + 1),
                tld.estimate_log_prob(y, A),
                tld.estimate_kl(y, A, -y, 2 * A),
            ):
                found.value.sum().backward()
            tld.logdet(A)
        return sum(entry.callcount for entry in profile.getstats())

    calls(2)
    assert calls(600) < calls(2) + 100


@pytest.mark.filterwarnings("ignore::torch_tracelogdet.ConvergenceWarning")
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sampler_can_reject_any_wild_proposal(streamed, dtype):
    pyro = pytest.importorskip("pyro")
    X, y = points(40, 1).to(dtype), points(1, 40, 1)[0].to(dtype)

    def model(logs):
        scale, size, noise = logs.exp()
        kernel = partial(rbf, lengthscale=scale, variance=size)
        A = tld.KernelMatrix(kernel, X, noise) if streamed else kernel(X, X) + noise * torch.eye(40)
        pyro.sample("y", MultivariateNormal(0 * y, A, floor=noise), obs=y)

    def energy(z):
        return -pyro.poutine.trace(model).get_trace(z["logs"]).log_prob_sum()

    rejected = 0
    for logs in itertools.product([-800.0, -300.0, -40.0, 0.0, 40.0, 300.0, 800.0], repeat=3):
        rejected += pyro.ops.integrator.potential_grad(energy, {"logs": X.new_tensor(logs)})[1].isnan()
    assert 100 < rejected < 343
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        tld.KernelMatrix(rbf, X, 0.0)


def test_a_plan_that_was_made_without_a_gradient_counts_the_parameters_and_the_outputs():
    X, weights = points(700, 9), torch.ones(9, 9, dtype=torch.float64, requires_grad=True)

    def gradient(first, outputs):
        matrix = tld.KernelMatrix(lambda a, b: rbf(a * weights.mean(0), b * weights.mean(0), 2.0), X, 0.05)
        normal = MultivariateNormal(torch.zeros(700), matrix, risk=1e-9)
        with torch.no_grad():
            first(normal)
        return torch.autograd.grad(normal.log_prob(points(outputs, 700, 1)).sum(), weights)[0]

    for outputs in (1, 3):
        assert relative_error(gradient(MultivariateNormal.entropy, outputs), gradient(id, outputs)) < 1e-3
