"""The sparse inverse factor: its kernels, its interval, and its gradient."""

import dataclasses
import logging
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools import nats
from devtools.cases import Case
from devtools.forcing import through
from tests.helpers import assert_certifies, log_prob, points, relative_error, slogdet, spd
from torch_tracelogdet.matrices.dense import DenseMatrix
from torch_tracelogdet.neighbours import factor
from torch_tracelogdet.neighbours import search as neighbour_search
from torch_tracelogdet.neighbours.cells import Correlations, Layout
from torch_tracelogdet.ops.block_factor import MEMBERS, BlockFactor
from torch_tracelogdet.planning.candidates import vecchia
from torch_tracelogdet.planning.survey import Survey

ROUGH = Case("generated2", "matern12", "slow", 1e-3, 2.0, [1.5, 2.5])


def random_factor(n, neighbours, device):
    random, rows, spans, start = np.random.default_rng(0), [], [], 0
    order = random.permutation(n)
    while start < n:
        members = order[start : start + random.integers(1, MEMBERS + 1)]
        earlier = random.permutation(order[:start])[:neighbours]
        first = neighbours - len(earlier)
        rows.append([members[0]] * first + [*earlier, *members] + [members[0]] * (MEMBERS - len(members)))
        spans.append((first, neighbours + len(members)))
        start += len(members)
    weights = torch.zeros(len(rows), neighbours + MEMBERS, MEMBERS, dtype=torch.float64, device=device)
    return BlockFactor(torch.tensor(rows, device=device), weights, torch.tensor(spans))


@pytest.mark.parametrize(("n", "neighbours", "count"), [(301, 71, 1), (130, 0, 13), (250, 17, 1601)])
def test_the_kernels_against_dense_algebra(backend, device, n, neighbours, count):
    L, U = points(n, 5).to(device), random_factor(n, neighbours, device)
    C = spd(n).to(device)
    assert U.condition((C + L @ L.T).tril(), L)
    dense = C.new_zeros(n, n)
    for (index, weights), start in zip(U.blocks(), U.starts, strict=False):
        dense[index, start : start + weights.shape[1]] = weights
        assert torch.allclose(weights.T @ C[index][:, index] @ weights, torch.eye(weights.shape[1]).to(C))
    assert torch.equal(dense[U.order].triu(), dense[U.order])
    X, scales = points(n, count, 1).to(device), points(n, 1, 2)[:, 0].exp().to(device)
    for dtype, limit in ((torch.float64, 1e-13), (torch.float32, 1e-5)):
        V = U.to(dtype)
        for given in (X, X.T.contiguous().T.to(dtype)):
            assert relative_error(V.gather(given), dense.T @ X) < limit
            assert relative_error(V.gather(given, X.new_empty(count, n, dtype=dtype).T), dense.T @ X) < limit
            assert relative_error(V.scatter(given, torch.ones_like(X, dtype=dtype)), dense @ X + 1) < limit
        U.add_gram(out := C.to(dtype, copy=True), 3.0)
        assert relative_error(out.tril(), (C + 3 * dense @ dense.T).tril()) < limit
    assert U.inverse_mass(scales) == pytest.approx((dense.inverse() * scales).square().sum().item())
    assert not random_factor(n, neighbours, device).condition(C, L)


def problem(kind, n=1700):
    X, noise = points(n, 2), torch.full((n,), ROUGH.noise, dtype=torch.float64)
    if kind == "sorted":
        X = X[X[:, 0].argsort()]
    if kind == "repeated":
        X = X[torch.randint(n // 3, (n,))]
        X[:150] = X[0]
    if kind == "noise by row":
        noise *= torch.rand(n).mul(3).exp()
    if kind == "short":
        X = torch.stack([torch.arange(n) * 2.0, torch.zeros(n)], 1).double()
    return X, noise


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("kind", ["plain", "sorted", "repeated", "noise by row", "short"])
def test_it_certifies_a_rough_kernel(device, kind, streamed):
    X, noise = (x.to(device) for x in problem(kind))
    A = ROUGH.covariance(X, X) + noise.diag()
    y = torch.linalg.cholesky(A) @ points(len(X), 1)[:, 0].to(device)
    with through("vecchia"):
        found = tld.estimate_log_prob(y, tld.KernelMatrix(ROUGH.covariance, X, noise) if streamed else A, floor=noise)
    assert_certifies(found, log_prob(y, A), len(X))
    assert (found.method, found.risk, found.neighbours > 0) == ("traces", 0.0, True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_the_dense_gradient_is_near_the_inverse(backend, device, dtype, tol):
    A = ROUGH.matrix(1600, dtype).to(device).requires_grad_()
    with through("vecchia"):
        found = tld.estimate(A, floor=ROUGH.noise, tol=tol)
    (G,), factor = torch.autograd.grad(found.value, A), torch.linalg.cholesky(A.detach().double())
    assert_certifies(found, slogdet(A), 1600, tol)
    assert found.neighbours
    assert torch.equal(G, G.T)
    assert relative_error(G, torch.cholesky_inverse(factor)) < 0.01
    assert (factor.T @ G.double() @ factor - torch.eye(1600, device=device)).square().sum() / 4 < 20 * tol


@pytest.mark.parametrize(
    ("route", "case", "risk"),
    [("vecchia", ROUGH, 0.0), ("slq", Case("generated6", "matern32", "slow", 0.01, 1.0, [2.0] * 6), 1e-9)],
)
def test_the_gradient_by_hyperparameters_and_inputs(device, route, case, risk):
    X, logs = points(2000, len(case.lengthscale)).to(device), case.logs()
    fisher = nats.stationary(X / X.new_tensor(case.lengthscale), case.kernel, case.outputscale, case.noise)
    y, A = fisher.factor @ points(2000, 1, 1)[:, 0].to(device), case.matrix(2000).to(device).requires_grad_()
    shift = X.new_zeros(()).requires_grad_()
    with through(route):
        streamed = tld.estimate_log_prob(y, case.streamed(X * shift.exp(), logs), risk=risk)
        dense = tld.estimate_log_prob(y, A, floor=case.noise, risk=risk)
    by_logs, by_shift = torch.autograd.grad(streamed.value, (logs, shift))
    assert streamed.neighbours and dense.neighbours and streamed.converged and dense.converged
    assert fisher.lost(by_logs.to(device) - fisher.exact(y)) < 0.2
    assert fisher.lost(fisher.by_parameters(*torch.autograd.grad(dense.value, A))[0] - fisher.exact(y)) < 0.2
    assert by_shift.item() == pytest.approx(-by_logs[:-2].sum().item())


@pytest.mark.parametrize("case", [ROUGH, replace(ROUGH, kernel="rbf", noise=1e-7)], ids=["rough", "smooth"])
def test_a_whitened_product_is_within_its_bound(monkeypatch, case):
    built, build = [], Survey.build
    monkeypatch.setattr(Survey, "build", lambda *given: built.append(build(*given)) or built[-1])
    monkeypatch.setattr(factor, "_ROWS", 128)
    A = case.matrix(1600)
    with through("slq"):
        tld.estimate(A, floor=case.noise, risk=1e-9)
    F = built[-1]
    v = torch.rand(F.size, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - torch.tensor(
        [0, 0.5, 1]
    )
    v /= v.norm(dim=0)
    U, L, wide = (x.numpy().astype(np.longdouble) for x in (F.spread(torch.eye(F.size).double()), F.L, v))
    exact = U.T @ (A.numpy() @ (U @ wide) - L @ (L.T @ (U @ wide)))
    bound = F.product_error((F.spread(v) / F.system.weights[:, None]).norm(dim=0).max().item(), 1.0)
    assert F.rank and 1e-6 * bound < np.linalg.norm(F.matmul(v).numpy() - exact, axis=0).max() <= bound

    # The bound on a residual's energy is nearly attained along B's lowest eigenvector.
    U, w = F.spread(torch.eye(F.size).double()), F.system.weights[:, None]
    values, vectors = torch.linalg.eigh(F.collect(U, A @ U))
    residuals = torch.cat([A @ F.lift(vectors[:, :1]), A[:, F.pivots[:2]], points(1600, 2), A @ points(1600, 2)], 1)
    energies = torch.linalg.solve_triangular(torch.linalg.cholesky(A), residuals, upper=False).square().sum(0)
    ratios = F.energy_bound(residuals * w, values[0].item())[0] / energies
    assert (ratios >= 1).all() and (ratios[:3] < 1.2).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", [ROUGH, replace(ROUGH, lengthscale=[0.02, 0.02])], ids=["long", "short"])
def test_the_native_search_by_correlation_agrees_with_torchs(monkeypatch, case, dtype):
    scales = torch.linspace(1, 30, 700, dtype=dtype) * (-1) ** torch.arange(700)
    matrix = DenseMatrix((case.matrix(700, dtype) * scales * scales[:, None]).T, 1e-7)
    layout = Layout.of(Correlations(matrix, torch.zeros(700)), 700, torch.tensor([3, 5]))
    native = neighbour_search.ranked_neighbours(layout, None, 40)
    monkeypatch.setattr(neighbour_search, "can_search", lambda _: False)
    shared = []
    for ours, other, start in zip(
        native, neighbour_search.ranked_neighbours(layout, None, 40), layout.starts, strict=False
    ):
        chosen = set(ours[ours >= 0].tolist())
        assert len(chosen) == min(start, 40) and chosen <= set(layout.order[:start].tolist())
        shared.append(len(set(ours.tolist()) & set(other.tolist())) / len(set(other.tolist())))
    assert np.mean(shared) > 0.95


def test_the_planner_takes_it_only_where_it_pays(caplog):
    with caplog.at_level(logging.DEBUG, "torch_tracelogdet"):
        assert tld.estimate(ROUGH.matrix(1600), floor=ROUGH.noise).method == "cholesky"
    assert "vecchia: declined. A later route is forecast to cost less" in caplog.text
    assert tld.estimate(ROUGH.matrix(6000).requires_grad_(), floor=ROUGH.noise).neighbours
    X = points(1700, 2)
    assert tld.estimate(tld.KernelMatrix(ROUGH.covariance, X, ROUGH.noise)).converged


@pytest.mark.parametrize("risk", [0.0, 1e-9])
@pytest.mark.parametrize("flaw", ["near", "far"])
def test_a_kernel_that_is_not_semidefinite_is_refused(flaw, risk):
    def kernel(a, b):
        if flaw == "near":
            return torch.exp(-(torch.cdist(a, b) ** 2.4) * 9)
        return ROUGH.covariance(a, b) + (torch.cdist(a, b) > 6.5)

    with pytest.raises(ValueError, match="not positive definite"):
        tld.estimate(tld.KernelMatrix(kernel, points(1700, 2), 1e-3), risk=risk)


def test_results_repeat_on_any_number_of_threads():
    A, threads = replace(ROUGH, noise=0.01).matrix(1600).requires_grad_(), torch.get_num_threads()
    results = []
    for count in (2, 2, 1):
        torch.set_num_threads(count)
        with through("vecchia"):
            value = tld.logdet(A, floor=0.01)
        results.append(torch.cat([value[None], *torch.autograd.grad(value, A)[0]]))
    torch.set_num_threads(threads)
    assert torch.equal(results[0], results[1])
    assert relative_error(results[2], results[0]) < 1e-6


def test_the_progress_bar(capsys):
    pytest.importorskip("tqdm")
    matrix = ROUGH.streamed(points(1300, 2), ROUGH.logs())
    quiet = tld.logdet(matrix)
    assert not capsys.readouterr().err
    shown = tld.logdet(matrix, progress=True)
    assert "pass 2" in capsys.readouterr().err
    shown.backward()
    assert "pass" in capsys.readouterr().err
    assert shown == quiet


def test_ctrl_c_stops_a_long_call():
    def interrupt(*_):
        raise KeyboardInterrupt

    previous, began = signal.signal(signal.SIGALRM, interrupt), time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, 1.5)
    with pytest.raises(KeyboardInterrupt):
        tld.logdet(tld.KernelMatrix(ROUGH.covariance, points(60_000, 2), 1e-3), memory_budget=2**30)
    signal.signal(signal.SIGALRM, previous)
    # The whole call takes minutes, so this is no test of speed.
    assert time.perf_counter() - began < 20


def test_a_pass_that_is_wider_than_forecast_is_made_again_with_more_neighbours(monkeypatch):
    X, noise = problem("plain")
    A = ROUGH.covariance(X, X) + noise.diag()
    first = tld.estimate(A, floor=noise, method="vecchia")
    real, passes = vecchia.by_two_traces, []

    def wide_at_first(*arguments):
        passes.append(found := real(*arguments))
        return found if len(passes) > 1 else dataclasses.replace(found, lower=found.lower - len(A))

    monkeypatch.setattr(vecchia, "by_two_traces", wide_at_first)
    found = tld.estimate(A, floor=noise, method="vecchia")
    assert_certifies(found, torch.logdet(A), len(A))
    assert len(passes) == 2 and found.neighbours > first.neighbours
