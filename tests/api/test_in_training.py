"""The promises hold for matrices that an optimiser has moved, for composite kernels, and for odd input."""

import math

import mpmath
import numpy as np
import pytest
import scipy.sparse
import torch

import torch_tracelogdet as tld
from devtools.composite import COMPOSITES, Trial
from devtools.stress.promises import run_promise_case
from tests.helpers import assert_certifies, assert_holds, points, slogdet, spd

N = 700
D = points(N, 1)[:, 0].sigmoid() / 2 + 0.5


def low_rank(kind, W):
    if kind == "operator":
        return tld.Operator(lambda v: D[:, None] * v + W @ (W.T @ v), N, batched=True)
    if kind == "dense":
        return torch.diag(D) + W @ W.T
    return tld.KernelMatrix(lambda a, b: W[a] @ W[b].T, torch.arange(N), D)


@pytest.mark.filterwarnings("ignore::torch_tracelogdet.ConvergenceWarning")
@pytest.mark.parametrize("risk", [0.0, 1e-9])
@pytest.mark.parametrize("kind", ["operator", "dense", "kernel"])
def test_each_step_on_many_parameters_gets_new_probes(kind, risk):
    def error(W):
        value = tld.nn.LogDet(floor=0.5, risk=risk, method="slq", tol=0.3)(low_rank(kind, W.requires_grad_()))
        return torch.autograd.grad(value - torch.logdet(low_rank("dense", W)), W)[0].flatten()

    W = points(N, 200, 1) / 40
    first, again, moved = error(W.clone()), error(W.clone()), error(W + 1e-12)
    assert torch.equal(first, again)
    assert torch.cosine_similarity(first, moved, 0).abs() < 0.2


def test_a_line_search_over_a_few_parameters_sees_a_smooth_value():
    logs = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    V = points(N, 300, 1) / 20
    y = (D.sqrt() * points(N, 1, 2)[:, 0] + 2 * V @ points(300, 1, 3)[:, 0]).detach()

    def covariance(dense):
        a, b = logs.exp()
        return (
            a * torch.diag(D) + b * V @ V.T
            if dense
            else tld.Operator(lambda v: a * D[:, None] * v + b * V @ (V.T @ v), N, batched=True)
        )

    reached = []
    for dense in (False, True):
        optimiser = torch.optim.LBFGS([logs], line_search_fn="strong_wolfe")

        def closure(dense=dense, optimiser=optimiser):
            optimiser.zero_grad()
            loss = -tld.estimate_log_prob(y, covariance(dense)).value
            loss.backward()
            return loss

        optimiser.step(closure)
        reached.append(tld.gaussian_log_prob(y, covariance(True)).item())
    assert reached[1] - reached[0] < 0.2


def test_an_interval_at_a_risk_never_shares_its_probes_with_another_matrix():
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    values = [
        tld.estimate(tld.Operator(lambda v, step=step: (scale + step) * D * v, N), floor=0.4, risk=1e-9).value
        for step in (0, 0, 1e-14)
    ]
    assert values[0] == values[1] and abs(values[0] - values[2]) > 1e-4


@pytest.mark.parametrize("name", ["rough + weak smooth", "rough + groups"])
def test_the_gradient_of_an_additive_kernel(name):
    trial = Trial(next(one for one in COMPOSITES if one.name == name), 1600, np.random.default_rng(0))
    assert max(trial.lost(seed) for seed in range(4)) < 0.1


@pytest.mark.parametrize("seed", range(24))
def test_the_stress_searchs_cases(seed):
    seed = seed if seed < 8 else 4 * (seed // 2) + 2 + seed % 2
    assert not [outcome for outcome in run_promise_case(seed) if outcome.startswith("MISS")]


@pytest.mark.parametrize("n", [6, 200])
def test_asymmetry_is_judged_beside_its_own_row_and_column(device, n):
    A = torch.eye(n, dtype=torch.float64)
    A[0, 0], A[2, 1] = 1e12, 0.9
    for given in (A.to(device), A.T.to(device), scipy.sparse.csr_array((A + 1e-3 * A.roll(1, 0)).numpy())):
        with pytest.raises(ValueError, match="not symmetric"):
            tld.logdet(given)
    assert torch.ops.tracelogdet.logdet(A.to(device))[0].isnan()
    A[2, 1] = 0.005
    assert_holds(tld.estimate(A.to(device), tol=1e-9), 12 * math.log(10))


def test_an_asymmetry_that_cannot_be_covered_is_named():
    A = spd(8, 1e7)
    A = A + 1e-2 * torch.ones(8, 8).triu(1)
    with pytest.warns(tld.ConvergenceWarning, match="symmetric"):
        tld.logdet(A, tol=1e-6)
    assert_holds(tld.estimate(A, tol=1e-6), slogdet(A))


@pytest.mark.parametrize("floor", [None, 1e-3])
@pytest.mark.parametrize("n", [100, 700, 1700])
def test_a_lopsided_float32_kernel_is_still_certified(n, floor):
    X = points(n, 3).float()
    squares, ones = X.square().sum(1, True), torch.ones(n, 1)
    A = (torch.cat([X, -squares / 2, ones], 1) @ torch.cat([X, ones, -squares / 2], 1).T).exp() + 1e-3 * torch.eye(n)
    assert not torch.equal(A, A.T)
    assert_certifies(tld.estimate(A, floor=floor), slogdet(A), n)
    assert tld.estimate_log_prob(X[:, 0].sin(), A, floor=floor).converged


@pytest.mark.parametrize("errors", ["raise", "mark"])
@pytest.mark.parametrize("method", ["auto", "traces"])
@pytest.mark.parametrize("n", [3, 1600])
def test_a_subnormal_diagonal(n, method, errors):
    for diagonal in (
        torch.full((n,), 1e-310, dtype=torch.float64),
        torch.tensor([5e-324, *[1.0] * (n - 1)], dtype=torch.float64),
    ):
        for floor in (None, diagonal):
            found = tld.estimate(torch.diag(diagonal), method=method, errors=errors, floor=floor)
            assert_holds(found, diagonal.log().sum())


def test_native_entries_in_many_dimensions_are_within_the_interval():
    d, noise = 4096, 1e-6
    X = torch.stack([torch.zeros(d, dtype=torch.float64), torch.full((d,), 0.0137, dtype=torch.float64)])
    with mpmath.workdps(40):
        k = mpmath.exp(-d * mpmath.mpf(0.0137) ** 2 / 2)
        found = tld.estimate(tld.KernelMatrix(tld.kernels.RBF(), X, noise))
        assert found.lower.item() <= mpmath.log((1 + mpmath.mpf(noise)) ** 2 - k * k) <= found.upper.item()


@pytest.mark.parametrize("scale", [1e-290, 1e-300, 1e-304])
def test_entries_that_underflow_do_not_leave_the_interval(scale):
    X = points(60, 2)
    truth = slogdet(tld.kernels.RBF()(X, X) + 0.01 * torch.eye(60).double()) + 60 * math.log(scale)
    try:
        assert_holds(tld.estimate(tld.KernelMatrix(tld.kernels.RBF(1.0, scale), X, 0.01 * scale)), truth)
    except ValueError as error:
        assert scale < 1e-300 and "underflow" in str(error)


def test_a_gram_matrix_counts_the_rounding_of_its_jitter():
    found = tld.estimate(tld.Gram(torch.zeros(100_000, 1, dtype=torch.float64), 1.0), jitter=1e-16)
    assert found.lower <= 1e-11 <= found.upper


def test_a_float32_fit_certifies_the_exact_residual():
    zoo = pytest.importorskip("tests.gpytorch.zoo")
    X, y = zoo.table(200, torch.float32)
    model = zoo.Written(X, y)
    found = tld.gpytorch.fit(model, progress=False).likelihood
    kernel = tld.kernels.Matern(2.5, model.kernel.base_kernel.lengthscale.double(), model.kernel.outputscale.double())
    A = kernel(X.double(), X.double()) + model.likelihood.noise.double() * torch.eye(200)
    assert_holds(found, torch.distributions.MultivariateNormal(model.mean(X).double(), A).log_prob(y.double()))
