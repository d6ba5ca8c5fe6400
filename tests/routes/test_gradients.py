"""The gradient by hyperparameters loses no more nats than `tol` allows."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools import nats
from devtools.cases import GENERATED, real_cases, regression_set
from devtools.losses import deep_kernel_losses, losses
from devtools.stress.kernels import run_case
from tests.helpers import METHODS, log_prob, needs_data, rbf, relative_error
from torch_tracelogdet.matrices.sensitivity import LowRank, Sensitivity
from torch_tracelogdet.planning import design
from torch_tracelogdet.routes.slq import gradient
from torch_tracelogdet.routes.slq.quadrature import Rules

N = 1600


def unit_square():
    return torch.rand(N, 2, generator=torch.Generator().manual_seed(0)).double()


def by_log_scale(covariance, at, **keywords):
    log_scale = torch.tensor(at, dtype=torch.float64).log().requires_grad_()
    return torch.autograd.grad(tld.logdet(covariance(log_scale.exp()), **keywords), log_scale)[0].item()


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("scale", [1.0, 30.0])
def test_a_smooth_kernel_with_next_to_no_noise(scale, streamed):
    X = unit_square()
    signals = torch.linalg.eigvalsh(rbf(X, X, 0.6, scale))[-200:]
    right = (signals / (signals + 1e-6)).sum().item()

    def covariance(s):
        if streamed:
            return tld.KernelMatrix(lambda a, b: rbf(a, b, 0.6, s), X, 1e-6)
        return rbf(X, X, 0.6, s) + 1e-6 * torch.eye(N, dtype=torch.float64)

    assert by_log_scale(covariance, scale, floor=1e-6) == pytest.approx(right, abs=0.1)


def test_a_gauss_newton_matrix():
    x, w, v = (torch.randn(shape, dtype=torch.float64) for shape in ((300, 4), (4, 300), (300,)))
    hidden = (x @ w).tanh()
    slope = (1 - hidden**2) * v / 300**0.5
    J = torch.cat([hidden / 300**0.5, slope, (x[:, :, None] * slope[:, None]).flatten(1)], 1)
    signals = torch.linalg.svdvals(J) ** 2 / 1e-4
    found = by_log_scale(lambda s: J.T @ J / s + 0.01 * torch.eye(1800, dtype=torch.float64), 1e-4, floor=0.01)
    assert found == pytest.approx(-(signals / (signals + 0.01)).sum().item(), abs=0.5)


@pytest.mark.parametrize(
    ("case", "n"),
    [(GENERATED[0], N), (GENERATED[1], 700), (replace(GENERATED[0], noise=1e-8), 700)],
    ids=["fast", "slow", "no noise"],
)
def test_every_route(case, n):
    for method in METHODS if n < N else ["auto"]:
        for row in losses(case, n, torch.device("cpu"), (1e-2, 1e-3), method=method):
            assert max(value for key, value in row.items() if key.startswith("nats")) <= 20 * row["tol"], row


@pytest.mark.parametrize(
    ("outlier", "signal", "n", "times"),
    [(8.0, 0.1, 500, 10), (8.0, 3.0, 500, 1), (8.0, 3.0, 8000, 10), (1.3, 0.1, 8000, 1)],
)
def test_the_probes_noise_is_concentrated_only_by_outliers(outlier, signal, n, times):
    nodes, weights = np.array([[0.7, 1.3, outlier]]), np.array([[0.5, 0.499, 0.001]])
    rules = Rules(nodes, weights, np.ones(1), np.zeros(1), outlier, 0.0, 0.0)
    share, noise = gradient.best_share(rules, True)
    given = signal - rules.mean_of(np.log(nodes) - nodes + 1)
    assert gradient.noise_met(rules, share, noise, given, n) == pytest.approx(times * noise)


@needs_data
def test_probes_allow_for_outliers_that_the_lengthscales_meet(monkeypatch):
    """With few pivots for a smooth kernel, the spectrum's mean noise is several times too small a guide."""
    monkeypatch.setattr(design, "best_design", lambda *_: design.Design(0, 48, 64))
    case = next(case for case in real_cases() if case.name == "elevators/rbf")
    X, y = regression_set(case.data, N)
    fisher, lost = nats.stationary(X / X.new_tensor(case.lengthscale), "rbf", case.outputscale, case.noise), []
    for seed in range(3):
        scales = (logs := case.logs()).exp()
        matrix = tld.KernelMatrix(tld.kernels.RBF(scales[:-2], scales[-2]), X, scales[-1])
        value = tld.gaussian_log_prob(y, matrix, method="slq", risk=1e-9, seed=seed)
        lost.append(fisher.lost(torch.autograd.grad(value, logs)[0] - fisher.exact(y)))
    # A third of the promise in the mean leaves room for an unlucky seed.
    assert sum(lost) / 3 <= 0.2 / 3


@needs_data
@pytest.mark.parametrize("name", ["elevators/rbf", "power/rbf"])
def test_real_data_of_low_rank(name):
    (row,) = losses(next(case for case in real_cases() if case.name == name), 2000, torch.device("cpu"), (1e-2,))
    assert max(value for key, value in row.items() if key.startswith("nats")) <= 0.2, row


@pytest.mark.parametrize(("excess", "spread"), [(0.25, False), (0.45, False), (0.15, True)])
def test_noise_that_lies_above_the_floor(excess, spread):
    X = torch.rand(2400, 2, dtype=torch.float64)
    K, shares = rbf(X, X, 0.25), 2 * torch.rand_like(X[:, 0]) if spread else torch.ones_like(X[:, 0])
    noise = torch.diag(0.1 + 0.1 * excess * shares)
    fisher, A = nats.Fisher(K + noise, lambda: (K, -2 * K * K.log(), noise)), (K + noise).requires_grad_()
    (G,) = torch.autograd.grad(tld.logdet(A, floor=0.1), A)
    assert fisher.lost(fisher.by_parameters(G - torch.cholesky_inverse(fisher.factor))[0] / 2) <= 0.2


@pytest.mark.parametrize(("noise", "weight"), [(1.3e-4, 1.0), (1.7e-4, 1 / 3), (2.3e-4, 1 / 2400), (1e-3, 1 / 7)])
def test_float32_pieces_share_no_rounding_along_the_leading_eigenvector(noise, weight):
    """The derivative by the log of A's scale is n. Nearly all of this A is one eigenvalue, which magnifies an error."""
    X = torch.rand(2400, 3, dtype=torch.float64)
    A = (rbf(X, X, 3.0) + noise * torch.eye(2400, dtype=torch.float64)).requires_grad_()
    (G,) = torch.autograd.grad(weight * tld.logdet(A, floor=noise), A)
    assert (G * A).sum().item() / weight == pytest.approx(2400, abs=0.2)


def test_the_solution_swallows_no_small_terms_in_float32():
    small, x, whole = 1e-4 * torch.rand(300, 100) * (1 + torch.rand(300, 1)), torch.randn(300, 1), slice(None)
    pieces = Sensitivity(low_rank=LowRank(small, small), dtype=torch.float32).plus(x, x)
    G, small, x = pieces.fill(torch.empty(300, 300), whole, whole, None), small.double(), x.double()
    assert (G - 2 * x @ x.T).mean().item() == pytest.approx(2 * (small @ small.T).mean().item(), rel=3e-3)


def test_outputs_that_share_a_covariance_share_its_nats():
    case, (X, _) = GENERATED[0], regression_set("generated4", N)
    fisher, logs = nats.stationary(X / 4, case.kernel, case.outputscale, case.noise), case.logs()
    Y = torch.randn(200, N, dtype=torch.float64) @ fisher.factor.T
    (found,) = torch.autograd.grad(tld.gaussian_log_prob(Y, case.streamed(X, logs), risk=1e-9).sum(), logs)
    assert fisher.lost(found - fisher.exact(Y), 200) <= 0.2


def test_free_inputs_may_lose_tol_for_each_row_and_do_not_warn():
    X, logs = torch.randn(1200, 26, dtype=torch.float64, requires_grad=True), torch.zeros(2).double().requires_grad_()
    y = X.detach()[:, :3].sum(1).sin()

    def kernel(a, b):
        return (-(a.square().sum(1, True) + b.square().sum(1) - 2 * a @ b.T) / 50 + logs[0]).exp()

    found = tld.gaussian_log_prob(y, tld.KernelMatrix(kernel, X, 0.1 * logs[1].exp()), risk=1e-9)
    exact = log_prob(y, kernel(X, X) + 0.1 * logs[1].exp() * torch.eye(1200))
    ours, right = (torch.autograd.grad(value, (X, logs)) for value in (found, exact))
    # With no Fisher information at all, an error d would lose |d|^2 / 2.
    assert (ours[0] - right[0]).square().sum() / 2 <= 0.01 * 1200
    assert relative_error(ours[1], right[1]) < 0.02


def test_the_weights_of_a_deep_kernel():
    row = deep_kernel_losses(N, torch.device("cpu"), width=3)
    assert max(row["nats, dense"], row["nats, streamed"]) <= 0.2, row


@pytest.mark.parametrize("precision", ["auto", "float16"])
@pytest.mark.parametrize("floor", [None, 0.02])
def test_a_fold_is_right_for_any_parameter(floor, precision):
    A = GENERATED[1].matrix(900).requires_grad_()
    found = tld.estimate(A, floor=floor, method="traces", precision=precision)
    factor = torch.linalg.cholesky(A.detach())
    whitened = factor.T @ torch.autograd.grad(found.value, A)[0] @ factor
    assert found.squarings
    assert (whitened - torch.eye(900)).square().sum() / 4 <= 0.2


def test_a_gradient_that_float32_cannot_hold_warns():
    X = unit_square()
    A, y = rbf(X, X, 0.6) + 4e-6 * torch.eye(N), 2e-3 * torch.randn(N)
    with pytest.warns(tld.ConvergenceWarning, match="float32 cannot hold it"):
        tld.gaussian_log_prob(y, A.float().requires_grad_(), floor=4e-6)
    tld.gaussian_log_prob(y, A.float(), floor=4e-6)
    tld.gaussian_log_prob(y, A.requires_grad_(), floor=4e-6)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("constant", "warns"), [(1.0, False), (25.0, True), (75.0, True)])
def test_a_float32_constant_under_a_kernel_is_right_or_warns(constant, warns, streamed):
    """The constant scales the largest entries and has little Fisher information, so their rounding counts in full."""
    X, logs = unit_square(), torch.tensor([constant, 1.0, 0.15, 3e-3], dtype=torch.float64).log().requires_grad_()

    def kernel(values, a, b):
        return values[0] + values[1] * (-(a[:, None] - b).square().sum(-1) / (2 * values[2] ** 2)).exp()

    def covariance(values, X):
        return kernel(values, X, X) + values[3] * torch.eye(N, dtype=X.dtype)

    fisher = nats.of_function(lambda logs: covariance(logs.exp(), X), logs)
    y, values = fisher.factor @ torch.randn(N, dtype=torch.float64), logs.exp().float()
    A = tld.KernelMatrix(partial(kernel, values), X.float(), values[3]) if streamed else covariance(values, X.float())
    with pytest.warns(tld.ConvergenceWarning, match="float32 cannot hold it") if warns else nullcontext():
        value = tld.gaussian_log_prob(y, A, floor=values[3])
    assert warns or fisher.lost(torch.autograd.grad(value, logs)[0] - fisher.exact(y)) <= 0.2


def test_targets_that_the_model_does_not_fit_yet_give_no_warning():
    X = unit_square().float()
    A, y = (rbf(X, X, 0.6) + 0.5 * torch.eye(N)).float().requires_grad_(), 1e3 * torch.randn(N)
    (found,) = torch.autograd.grad(tld.gaussian_log_prob(y, A, floor=0.5), A)
    x = torch.linalg.solve(A.detach().double(), y.double())
    assert relative_error(found, x.outer(x) / 2) < 1e-3


def test_a_streamed_log_det_that_float32_cannot_hold_warns():
    X, scale = unit_square().float(), torch.tensor(75.0, requires_grad=True)
    A = tld.KernelMatrix(lambda a, b: scale + (-(a[:, None] - b).square().sum(-1)).exp(), X, 2e-3)
    with pytest.warns(tld.ConvergenceWarning, match="float32 cannot hold it"):
        tld.logdet(A)


def test_the_two_ways_to_the_fisher_information_agree():
    case, X = GENERATED[1], torch.randn(60, 6, dtype=torch.float64)

    def covariance(logs):
        r = 3**0.5 * ((X[:, None] - X) / logs[:6].exp()).square().sum(-1).add(1e-300).sqrt()
        return logs[6].exp() * (1 + r) * (-r).exp() + logs[7].exp() * torch.eye(60)

    closed = nats.stationary(X / 3, case.kernel, case.outputscale, case.noise)
    assert torch.allclose(closed.information, nats.of_function(covariance, case.logs()).information)


def test_a_float32_likelihood_with_little_noise_at_a_tight_tol(monkeypatch):
    """Its graph is float64, so the warning that float32 input gets is no excuse."""
    monkeypatch.setattr(tld.api.gaussian, "warn_if_rounded", lambda _: None)
    assert run_case(116) == {"converged": 1}
