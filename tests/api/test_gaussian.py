"""The log-likelihood and the KL divergence, against torch.distributions."""

import itertools

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torch_tracelogdet as tld
from devtools.cases import GENERATED, real_cases, regression_set
from devtools.stress import search as stress
from tests.helpers import METHODS, assert_certifies, assert_holds, log_prob, points, rbf, relative_error, spd
from torch_tracelogdet.linalg import conjugate_gradients as krylov
from torch_tracelogdet.linalg import quadratic_forms as solve


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [*GENERATED, *real_cases()], ids=lambda case: case.name)
def test_gp_cases(device, case, method):
    A, y = case.matrix(500, torch.float32).to(device).requires_grad_(), regression_set(case.data, 500)[1].to(device)
    found, truth = tld.estimate_log_prob(y.requires_grad_(), A, floor=case.noise, method=method), log_prob(y, A)
    assert_certifies(found, truth, 500)
    (of_y, of_A), (exact_y, exact_A) = (torch.autograd.grad(value, (y, A)) for value in (found.value, truth))
    assert relative_error(of_y, exact_y) < 1e-3
    assert (of_A - exact_A).norm() < 0.05 * A.double().inverse().norm() / 2 + 1e-3 * exact_A.norm()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("of_y", "of_A"), [((), (2,)), ((4,), ()), ((2,), (2,)), ((4, 1), (2,)), ((2, 3), (2, 1)), ((0,), ())]
)
def test_batches_and_several_outputs(device, method, of_y, of_A):
    A = torch.stack([spd(15, seed=seed) for seed in range(torch.Size(of_A).numel())]).view(*of_A, 15, 15)
    A, y = A.to(device).requires_grad_(), torch.randn(*of_y, 15, dtype=torch.float64, device=device, requires_grad=True)
    found = tld.estimate_log_prob(y, A, method=method, tol=1e-4)
    if not y.numel():
        assert found.value.shape == (0,)
        return
    truth = log_prob(y, A)
    assert_certifies(found, truth, 15, 1e-4)
    weights = torch.rand_like(truth)
    for ours, exact in zip(
        *(torch.autograd.grad(value, (y, A), weights) for value in (found.value, truth)), strict=True
    ):
        assert relative_error(ours, exact) < 0.01


def test_noise_that_differs_by_row_is_used_whole():
    X, noise = points(900, 2), torch.logspace(-3, 1, 900, dtype=torch.float64).requires_grad_()
    A, y = rbf(X, X, 2.0) + noise.diag(), X[:, 0].sin()
    found, truth = tld.estimate_log_prob(y, A, floor=noise, method="traces"), log_prob(y, A)
    assert_certifies(found, truth, 900)
    assert found.squarings == 0
    assert relative_error(*(torch.autograd.grad(v, noise, retain_graph=True)[0] for v in (found.value, truth))) < 0.05


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e3])
def test_targets_of_any_size(method, scale):
    A, y = spd(40), scale * points(40, 1)[:, 0]
    assert_certifies(tld.estimate_log_prob(y, A, method=method), log_prob(y, A), 40)


@pytest.mark.parametrize("method", METHODS)
def test_kl(device, method):
    parts = [points(2, 30), torch.stack([spd(30, 9, 1), spd(30, 200, 2) / 50]), points(1, 30, 3)[0], spd(30, 1e3, 4)]
    parts = [part.to(device).requires_grad_() for part in parts]
    found = tld.estimate_kl(*parts, floor_p=1.0, method=method, tol=1e-3)
    truth = kl_divergence(MultivariateNormal(*parts[:2]), MultivariateNormal(*parts[2:]))
    assert_certifies(found, truth, 30, 1e-3)
    assert torch.equal(tld.gaussian_kl(*parts, floor_p=1.0, method=method, tol=1e-3), found.value)
    for ours, exact in zip(*(torch.autograd.grad(value.sum(), parts) for value in (found.value, truth)), strict=True):
        assert relative_error(ours, exact) < 0.02


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (torch.ones(9), "y has shape"),
        (torch.ones(10, 2), "pass y.mT"),
        (torch.ones(()), "y has shape"),
        (torch.ones(2, 10), "batch shape"),
        (torch.full((10,), torch.nan), "y holds a NaN"),
    ],
)
def test_bad_targets(y, cause):
    with pytest.raises(ValueError, match=cause):
        tld.gaussian_log_prob(y, spd(10).expand(3, -1, -1))


def test_the_bound_on_a_solve_that_stops_early_holds(monkeypatch):
    case = GENERATED[0]
    A, y = case.matrix(600), 30 * points(600, 1)[:, 0]
    monkeypatch.setattr(solve, "conjugate_gradients", lambda *a: itertools.islice(krylov.conjugate_gradients(*a), 1))
    found = tld.estimate_log_prob(y, A, floor=case.noise, method="traces")
    assert_holds(found, log_prob(y, A))
    assert found.squarings == 0
    assert not found.converged


@pytest.mark.parametrize("floor", [None, 0.99])
@pytest.mark.parametrize("condition", [1e8, 1e10, 1e12])
def test_a_fold_solves_where_rounding_swamps_the_least_eigenvalues_of_its_inverse(condition, floor):
    A, y = spd(60, condition), points(60, 1)[:, 0]
    found = tld.estimate_log_prob(y, A, floor=floor, method="traces")
    assert_holds(found, float(stress.Reference(A.numpy(), y.numpy()).exact[1]))
    assert found.upper - found.lower < 60


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(solve, "MAX_ITERATIONS", 3)
    with pytest.raises(RuntimeError, match="solve did not converge in 3 iterations"):
        tld.gaussian_log_prob(100 * points(50, 1)[:, 0], spd(50).to_sparse(), floor=1.0, method="traces")


def test_a_solve_that_rounding_limits_warns():
    with pytest.warns(tld.ConvergenceWarning, match="the solve"):
        tld.gaussian_log_prob(1e9 * points(50, 1)[:, 0], spd(50, 1e4))
