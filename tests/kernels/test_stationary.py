"""The native RBF and Matern kernels, and the GPyTorch kernels that they stand in for."""

import math
import pickle

import mpmath
import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools import nats
from devtools.toolchain import run_python
from tests.helpers import assert_certifies, log_prob, points, relative_error, slogdet
from torch_tracelogdet.kernels import RBF, Matern
from torch_tracelogdet.neighbours import cells
from torch_tracelogdet.neighbours.cells import Layout
from torch_tracelogdet.neighbours.search import neighbours_by_position, ranked_neighbours
from torch_tracelogdet.ops import stationary

gpytorch = pytest.importorskip("gpytorch")
evaluation = pytest.importorskip("torch_tracelogdet.gpytorch.reading.kernels")
models = pytest.importorskip("devtools.models")
kernels = gpytorch.kernels

NUS = [0.5, 1.5, 2.5, math.inf]


def test_a_kernel_is_a_module():
    owner, X = torch.nn.Module(), points(30, 2)
    owner.kernel = Matern(1.5, torch.nn.Parameter(torch.ones(2))) + RBF(2.0, torch.nn.Parameter(torch.tensor(0.5)))
    assert list(owner.double().state_dict()) == ["kernel.parts.0.lengthscale", "kernel.parts.1.outputscale"]
    tld.logdet(tld.KernelMatrix(owner.kernel, X, 0.1)).backward()
    assert all(x.grad.dtype == torch.float64 and x.grad.all() for x in owner.parameters())
    state = owner.state_dict()
    del state["kernel.parts.0.lengthscale"]
    with pytest.raises(RuntimeError, match="Missing key"):
        owner.load_state_dict(state)
    owner.kernel.parts[0].lengthscale = 3.0
    owner.kernel.register_forward_hook(lambda _, __, K: 2 * K)
    expected = slogdet(2 * (Matern(1.5, 3.0) + RBF(2.0, 0.5))(X, X) + 0.1 * torch.eye(30))
    assert tld.logdet(tld.KernelMatrix(owner.kernel, X, 0.1), tol=1e-6).item() == pytest.approx(
        expected.item(), abs=1e-3
    )


def ours(nu, *arguments):
    return RBF(*arguments) if nu == math.inf else Matern(nu, *arguments)


def stock(nu, **keywords):
    return kernels.RBFKernel(**keywords) if nu == math.inf else kernels.MaternKernel(nu, **keywords)


def bound(kernel, X):
    return evaluation.BoundKernel(kernel(X), torch.Size(), (), wide=False)


@pytest.mark.parametrize("nu", NUS)
def test_entries_are_right_to_a_few_roundings_at_any_distance_and_offset(nu, backend):
    def exact(r):
        t = mpmath.sqrt(2 * nu) * r if nu < math.inf else r * r / 2
        return float(3 * mpmath.exp(-t) * {1.5: 1 + t, 2.5: 1 + t + t * t / 3}.get(nu, 1)), float(t)

    X = 1e9 + torch.cat([torch.zeros(1), torch.logspace(-6, 7, 400, dtype=torch.float64)])[:, None]
    found = ours(nu, 4.0, 3.0)(X[:1], X)[0]
    with mpmath.workdps(40):
        truth, exponent = X.new_tensor([exact(mpmath.mpf(gap) / 4) for gap in (X[:, 0] - 1e9).tolist()]).T
    assert found[0] == 3 and found[-1] == 0
    assert ((found - truth).abs() <= 2**-53 * (6 + 5 * exponent) * truth + 1e-295).all()


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize(
    ("rows", "columns", "width", "dtype"),
    [(1, 1, 1, torch.float64), (37, 2100, 3, torch.float64), (130, 33, 18, torch.float32)],
)
def test_tiles_and_gradients_are_gpytorchs(nu, rows, columns, width, dtype, backend):
    kernel = kernels.ScaleKernel(stock(nu, ard_num_dims=width if width != 3 else None))
    kernel.outputscale, kernel.base_kernel.raw_lengthscale.data = 2.5, 2 + torch.rand(1, width if width != 3 else 1)
    left, right = (points(n, width, n + seed).to(dtype).requires_grad_() for seed, n in enumerate((rows, columns)))
    weights, own = torch.randn(columns, rows).to(dtype).T, bound(kernel.to(dtype), left)
    found = own(left, right)
    assert own.native and found.dtype == dtype and torch.equal(found, own(right, left).T)
    gradients = torch.autograd.grad(found, [left, right, *kernel.parameters()], weights)
    expected = kernel.double()(left.double(), right.double()).to_dense()
    wanted = torch.autograd.grad(expected, [left, right, *kernel.parameters()], weights.double())
    for pair in zip([found, *gradients], [expected, *wanted], strict=True):
        assert relative_error(*pair) < (1e-11 if dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize("nu", NUS)
def test_equal_points_have_no_gradient_and_a_nan_shows(nu, backend):
    kernel, X = ours(nu), torch.ones(5, 2, requires_grad=True)
    assert not torch.autograd.grad(kernel(X, X).sum(), X)[0].any()
    assert kernel(X * torch.tensor([1, math.nan]), X).isnan().all()


@pytest.mark.parametrize(("n", "d", "count"), [(1, 1, 1), (50, 3, 9), (1700, 2, 17), (300, 14, 50)])
def test_the_fused_passes_are_the_tiles_products(device, backend, n, d, count):
    X, new, (a, b) = points(n, d).to(device), points(61, d, 1).to(device), points(2 * n, count, 2).to(device).split(n)
    table = (Matern(0.5, 2.0) + RBF(1 + torch.rand(d), 0.5) + Matern(2.5, 3.0, 2.0)).table(X)
    leaves = [x.clone().requires_grad_() for x in (X, table)]
    K = stationary.kernel_entries(leaves[0], *leaves)
    assert relative_error(stationary.fused_pass(X, None, table, a), K @ a) < 1e-13
    assert relative_error(stationary.fused_pass(new, X, table, a), stationary.kernel_entries(new, X, table) @ a) < 1e-13
    sparse = torch.zeros_like(a).index_put_((torch.tensor(n - 1), torch.tensor(count // 2)), a[0, 0])
    assert relative_error(stationary.fused_pass(X, None, table, sparse), K @ sparse) < 1e-13
    error = stationary.float32_entry_error((X * table[:, 2:].amax(0)).norm(dim=1).max().item(), d) * 3.5
    columns = stationary.fused_pass(X, None, table, torch.eye(n, 16, device=device))
    assert (columns - K @ torch.eye(n, 16).to(K)).abs().max() <= error
    found = stationary.fused_gradients(X, table, a, b, True)
    for ours_, exact in zip(found, torch.autograd.grad(K, leaves, a @ b.T + b @ a.T), strict=True):
        assert (ours_ - exact).norm() <= 1e-11 * exact.norm()


def test_a_fused_pass_gives_the_same_bits_on_any_threads():
    X, vectors, threads, found = points(2000, 2), points(2000, 3, 1), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            table = Matern(1.5).table(X)
            found.append(
                [
                    stationary.fused_pass(X, None, table, vectors),
                    *stationary.fused_gradients(X, table, vectors, vectors, True),
                ]
            )
    finally:
        torch.set_num_threads(threads)
    assert all(map(torch.equal, *found))


AWKWARD = {
    "plain": lambda X: X,
    "float32": lambda X: X.float(),
    "repeated rows": lambda X: X[torch.arange(len(X)) % 90],
    "a constant column": lambda X: X * X.new_tensor([1, 0]),
    "far from the origin": lambda X: X + 1e8,
    "distances that underflow": lambda X: X * 1e-170,
}


@pytest.mark.parametrize("route", ["nystrom", "vecchia", "slq", "cholesky"])
@pytest.mark.parametrize("kind", AWKWARD)
def test_every_route_on_awkward_inputs(device, kind, route):
    X = AWKWARD[kind](points(700, 2)).to(device).requires_grad_()
    logs = torch.tensor([0.8, 1.2, 0.0, -2.0], dtype=torch.float64, device=device, requires_grad=True)

    def kernel(logs):
        return Matern(1.5, logs[:2].exp(), logs[2].exp()) + Matern(0.5, 9.0, 0.1)

    def covariance(logs, X):
        return stationary.kernel_entries(X, X, kernel(logs).table(X)) + logs[3].exp() * torch.eye(700).to(logs)

    A, y = covariance(logs, X.double()), points(1, 700, 1)[0].to(device)
    y = torch.linalg.cholesky(A.detach()) @ y
    found = tld.estimate_log_prob(y, tld.KernelMatrix(kernel(logs), X, logs[3].exp()), method=route, risk=1e-9)
    assert_certifies(found, truth := log_prob(y, A), 700)
    assert_certifies(found, log_prob(y, kernel(logs)(X, X).double() + logs[3].exp() * torch.eye(700).to(A)), 700)
    (by_logs, by_X), exact = (torch.autograd.grad(value, (logs, X)) for value in (found.value, truth))
    fisher = (
        nats.of_function(lambda logs: covariance(logs, X.detach().cpu().double()), logs.cpu()) if X.is_cpu else None
    )
    assert fisher.lost(by_logs - exact[0]) <= 0.2 if fisher else (by_logs - exact[0]).norm() < 2
    assert by_X.isfinite().all() and (kind == "distances that underflow" or relative_error(by_X, exact[1]) < 0.1)


def test_prediction(device):
    X, new, kernel = points(1500, 2).to(device), points(300, 2, 1).to(device), Matern(0.5, [1.0, 2.0], 2.0)
    y = X.sum(1).sin()
    weights = torch.linalg.solve(kernel(X, X) + 0.01 * torch.eye(1500).to(X), cross := kernel(X, new))
    mean, variance = tld.Posterior(tld.KernelMatrix(kernel, X, 0.01), y, method="traces")(new)
    assert ((variance / (2 - (weights * cross).sum(0)) - 1.025).abs() <= 0.025 + 1e-9).all()
    assert ((mean - y @ weights).square() / variance).mean() < 1e-2


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("d", [1, 2, 8, 30])
def test_the_tree_finds_near_rows(d, native, monkeypatch):
    if not native:
        monkeypatch.setattr(cells, "has_native_tree", lambda _: False)
    X, new = points(3000, d), points(20, d, 1)
    layout = Layout.of(X, 3000, torch.arange(5))
    assert sorted(layout.order.tolist()) == list(range(5, 3000))
    nearest = torch.cdist(new, X[5:]).topk(10, largest=False).indices + 5
    assert torch.equal(neighbours_by_position(layout, new, 10), nearest)
    ranked, first = ranked_neighbours(layout, None, 64), layout.starts[-2]
    assert ranked[0].max() == -1 and set(ranked[-1].tolist()) <= set(layout.order[:first].tolist())
    members = X[layout.order[first:]]
    ours_, best = (torch.cdist(members, X[rows]).amin(1).mean() for rows in (ranked[-1], layout.order[:first]))
    assert ours_ <= 1.1 * best


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_tree_finds_every_duplicate_among_scattered_rows(seed, native, monkeypatch):
    """The rows have heavy tails, so some cells are far wider than what their centres see."""
    if not native:
        monkeypatch.setattr(cells, "has_native_tree", lambda _: False)
    X = torch.from_numpy(np.random.default_rng(0).standard_t(1.5, (4000, 2))).repeat(2, 1) + 1e-4 * points(8000, 2)
    layout = Layout.of(X, 8000, torch.arange(0), seed)
    cell = torch.bucketize(layout.order.argsort(), torch.tensor(layout.starts), right=True) - 1
    duplicate = torch.arange(8000).roll(4000)
    is_found = (ranked_neighbours(layout, None, 96)[cell] == duplicate[:, None]).any(1)
    assert is_found[cell[duplicate] < cell].all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.0,), "lengthscale holds 0"),
        ((torch.tensor([1.0, -2.0]),), "lengthscale holds -2"),
        ((torch.tensor(math.nan),), "lengthscale holds a NaN"),
        (([1.0, 2.0, 3.0],), r"lengthscale has shape \(3,\), and the points have 2"),
        ((1.0, -1.0), "outputscale holds -1"),
    ],
)
def test_bad_parameters(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        tld.logdet(tld.KernelMatrix(RBF(*arguments), points(9, 2), 0.1))


def test_it_is_a_plain_callable():
    class Doubled(RBF):
        def __call__(self, left, right):
            return 2 * super().__call__(left, right)

    X, scale = points(9, 1)[:, 0], torch.tensor(1.3, dtype=torch.float64, requires_grad=True)
    for kernel in (pickle.loads(pickle.dumps(sum([RBF(), RBF()]))), Doubled(), lambda a, b: RBF()(a, b) * 2):
        assert tld.logdet(tld.KernelMatrix(kernel, X, 0.1)) == pytest.approx(
            (RBF(1.0, 2.0)(X, X) + 0.1 * torch.eye(9)).logdet()
        )
    assert torch.autograd.gradgradcheck(lambda scale: Matern(2.5, scale)(X, X), scale)
    assert (
        relative_error(
            torch.func.jacfwd(lambda scale: RBF(scale)(X, X))(scale),
            RBF(scale)(X, X) * (X[:, None] - X) ** 2 / scale**3,
        )
        < 1e-12
    )
    with pytest.raises(ValueError, match="nu is 2"):
        Matern(2)


def test_any_other_kernel_is_evaluated_by_its_own_code():
    class Doubled(kernels.RBFKernel):
        def forward(self, *inputs, **keywords):
            return 2 * super().forward(*inputs, **keywords)

    patched, X = kernels.RBFKernel(), points(9, 3).float()
    patched.forward = kernels.RQKernel().forward
    added = kernels.ScaleKernel(
        kernels.RBFKernel(active_dims=[2, 0]) + kernels.ScaleKernel(stock(1.5, active_dims=[1]))
    )
    for kernel in (Doubled(), kernels.ScaleKernel(Doubled()), patched, kernels.RBFKernel() + patched, added):
        assert relative_error(bound(kernel, X)(X, X), kernel(X).to_dense()) < 1e-6
        assert bool(bound(kernel, X).native) == (kernel is added)


@pytest.mark.parametrize("n", [90, 1600])
def test_a_model_with_active_dimensions_and_two_scalings(n):
    X = points(n, 3)
    model = models.ExactGP(X, X[:, 0].sin())
    model.kernel = kernels.ScaleKernel(kernels.ScaleKernel(stock(2.5, active_dims=(2, 0), ard_num_dims=2))).double()
    model.kernel.base_kernel.base_kernel.lengthscale = X.new_tensor([3.0, 0.8])
    found = []
    for who in ("ours", "cholesky"):
        with models.objective(who, model, tol=1e-8) as objective:
            value = objective(model(X), model.train_targets)
            found.append(
                torch.cat([x.flatten() for x in (value, *torch.autograd.grad(value, list(model.parameters())))])
            )
    assert relative_error(*found) < 1e-7


@pytest.mark.slow
def test_ctrl_c_stops_a_fused_pass():
    """Left alone, each would take longer than `run_python` waits."""
    script = """
import os, signal, threading, torch, torch_tracelogdet as tld
from torch_tracelogdet.ops.stationary import fused_gradients, fused_pass
signal.signal(signal.SIGINT, signal.default_int_handler)
X, V = torch.rand(3_000_000, 2).double(), torch.ones(3_000_000, 8).double()
table = tld.kernels.Matern(1.5).table(X)
tld.build_info()
for work in (lambda: fused_pass(X, None, table, V), lambda: fused_gradients(X, table, V, V, False)):
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        work()
    except KeyboardInterrupt:
        print("stopped")
"""
    assert run_python("-c", script).stdout.split() == ["stopped"] * 2
