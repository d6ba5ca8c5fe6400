"""A user's kernel or operator is not what a call might assume. The result is right, or the error names the cure."""

import math
import types
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import assert_certifies, log_prob, points, rbf, relative_error, slogdet

N = 700
X, EYE = points(N, 2), torch.eye(N, dtype=torch.float64)
Y = X.sum(1).sin() + 0.3 * points(N, 1, 1)[:, 0]
GLOBAL = None


def number(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def ours(kernel, X=X, **keywords):
    return tld.gaussian_log_prob(Y, tld.KernelMatrix(kernel, X, 0.1), tol=1e-4, **keywords)


def exact(kernel, X=X):
    return log_prob(Y, kernel(X, X) + 0.1 * EYE)


def slope(value, by):
    return torch.autograd.grad(value, by, retain_graph=True)[0]


class Module(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, a=None, b=None):
        return ours(self) if a is None else rbf(a, b, self.scale)


@dataclass(slots=True)
class Slotted:
    scale: torch.Tensor

    def kernel(self, a, b):
        return rbf(a, b, self.scale)


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, scale):
        ctx.save_for_backward(x, scale)
        return x / scale

    @staticmethod
    def backward(ctx, grad):
        x, scale = ctx.saved_tensors
        return grad / scale, -(grad * x).sum() / scale**2


def holder(kind, scale):
    """A kernel that reads `scale` from some place, and a function that puts another there."""
    if kind == "global":
        globals()["GLOBAL"] = scale
        return lambda a, b: rbf(a, b, GLOBAL), partial(globals().__setitem__, "GLOBAL")
    if kind in ("list", "dict"):
        box = [scale] if kind == "list" else {0: scale}
        return lambda a, b: rbf(a, b, box[0]), partial(box.__setitem__, 0)
    if kind == "class":
        owner = type("Owner", (), {"scale": scale, "__call__": lambda self, a, b: rbf(a, b, self.scale)})
        return owner(), partial(setattr, owner, "scale")
    if kind in ("module", "slots", "namespace"):
        owner = {"module": Module, "slots": Slotted, "namespace": types.SimpleNamespace}[kind](scale=scale)
        kernel = owner if kind == "module" else getattr(owner, "kernel", lambda a, b: rbf(a, b, owner.scale))
        return kernel, partial(setattr, owner, "scale")

    def swap(other):
        nonlocal scale
        scale = other

    return {
        "closure": lambda a, b: rbf(a, b, scale),
        "partial": partial(rbf, lengthscale=scale),
        "default": lambda a, b, held=(scale,): rbf(a, b, *held),
        "custom function": lambda a, b: rbf(Scaled.apply(a, scale), Scaled.apply(b, scale)),
    }[kind], swap


PLACES = ["closure", "global", "list", "dict", "class", "module", "slots", "namespace", "partial", "default"]


@pytest.mark.parametrize("kind", [*PLACES, "custom function"])
def test_a_computed_tensor_with_a_hook_that_is_swapped_before_the_backward_pass(kind):
    raw, seen, other = number(0.2), [], number(3.0)
    scale = raw.exp()
    right = slope(exact(partial(rbf, lengthscale=scale)), scale)
    scale.retain_grad()
    scale.register_hook(lambda gradient: seen.append(gradient) or 2 * gradient)
    kernel, swap = holder(kind, scale)
    value = ours(kernel)
    swap(other)
    value.backward()
    assert len(seen) == 1 and other.grad is None
    for found in (seen[0], scale.grad / 2, raw.grad / 2 / scale):
        assert relative_error(found, right) < 1e-3
    if kind not in ("partial", "default"):
        assert torch.equal(kernel(X[:2], X[:3]), rbf(X[:2] / other, X[:3] / other)) or torch.equal(
            kernel(X[:2], X[:3]), rbf(X[:2], X[:3], other)
        )


def test_a_loop_over_plain_numbers():
    Z, total, right = X.clone().requires_grad_(), 0, 0
    for scale in (0.8, 2.0):
        total = total + ours(lambda a, b: rbf(a, b, scale), Z)  # noqa: B023
        right = right + exact(partial(rbf, lengthscale=scale), Z)
    assert relative_error(slope(total, Z), slope(right, Z)) < 1e-3


def test_functional_call_and_torch_func():
    module, scale = Module(torch.nn.Parameter(number(3.0))), number(1.2)
    right = slope(exact(partial(rbf, lengthscale=scale)), scale)

    def value(scale):
        return torch.func.functional_call(module, {"scale": scale}, ())

    assert relative_error(slope(value(scale), scale), right) < 1e-3
    assert relative_error(torch.func.grad(value)(scale.detach()), right) < 1e-3
    assert module.scale == 3 and module.scale.grad is None


def test_a_tensor_and_another_that_was_computed_from_it():
    raw = number(0.2)
    scale = raw.exp()

    def kernel(a, b):
        return rbf(a, b, scale, 1 + raw)

    assert relative_error(slope(ours(kernel), raw), slope(exact(kernel), raw)) < 1e-3


def test_a_solve_and_an_operator_in_a_loop():
    scales, K, solves, logdets = [number(0.8), number(2.0)], rbf(X[:40], X[:40]), [], []
    for scale in scales:
        solves.append(tld.solve(tld.KernelMatrix(lambda a, b: rbf(a, b, scale), X, 0.1), Y, memory_budget=2**22))  # noqa: B023
        logdets.append(tld.estimate(tld.Operator(lambda v: scale * (K @ v + v), 40)).value)  # noqa: B023
    right = torch.linalg.solve(rbf(X, X, scales[0]) + 0.1 * EYE, Y)
    assert relative_error(slope(solves[0] @ Y, scales[0]), slope(right @ Y, scales[0])) < 1e-3
    assert slope(logdets[0], scales[0]).item() == pytest.approx(40 / 0.8, rel=0.1)


@pytest.mark.parametrize("kind", ["array", "buffer", "data"])
def test_a_change_in_place_before_the_backward_pass_raises(kind):
    scale, state = number(1.0), np.ones(1) if kind == "array" else torch.ones(1)
    value = ours(lambda a, b: rbf(a, b, scale * float(state[0])))
    product = tld.estimate(tld.Operator(lambda v: scale * float(state[0]) * v, 9)).value
    (scale.data[None] if kind == "data" else state)[0] = 1.01
    for one in (value, product):
        with pytest.raises(RuntimeError, match="until after the backward pass"):
            one.backward()


def test_a_tensor_that_cannot_be_intercepted():
    scale = number(1.2)
    for hidden, cause in ((scale, None), (scale * 1, "computed from others"), (scale, "has a hook")):
        if cause == "has a hook":
            scale.register_hook(lambda _: None)
        source = iter(partial(lambda x: x, hidden), None)
        kernel = partial(lambda source, a, b: rbf(a, b, next(source)), source)
        if cause:
            with pytest.raises(ValueError, match=f"{cause}.*closure"):
                ours(kernel)
        else:
            assert relative_error(slope(ours(kernel), scale), slope(exact(kernel), scale)) < 1e-3


def test_parameters_that_only_some_rows_reach_and_one_that_none_does():
    Z = torch.cat([X, (torch.arange(N) // 345)[:, None]], 1)
    scales, spent = [number(1.0 + task / 4) for task in range(4)], number(1.0).exp()
    spent.backward()

    def kernel(a, b, spent=spent):
        own = (torch.outer(a[:, 2] == task, b[:, 2] == task) for task in range(3))
        return sum(
            rbf(a[:, :2], b[:, :2], scales[task]) * mask for task, mask in enumerate(own) if mask.any()
        ) + 0 * rbf(a, b)

    ours(kernel, Z).backward()
    assert scales[3].grad is None
    for scale in scales[:3]:
        assert relative_error(scale.grad, slope(exact(kernel, Z), scale)) < 0.01


def test_a_parameter_that_only_one_far_pair_reaches_raises():
    Z, weight = torch.cat([X, torch.arange(N)[:, None]], 1), number(1e-3)

    def kernel(a, b):
        pair = ((a[:, 2, None] - b[:, 2]).abs() == 600) & (a[:, 2, None] + b[:, 2] == 610)
        return rbf(a[:, :2], b[:, :2]) + (weight * pair if pair.any() else 0)

    with pytest.raises(ValueError, match="Use it in every call"):
        ours(kernel, Z)


@pytest.mark.parametrize("n", [300, 1152])
@pytest.mark.parametrize("when", [lambda a, b: a is b, lambda a, b: len(a) == len(b), torch.equal])
def test_a_white_term(when, n):
    Z, white = points(n, 2), number(0.05)
    y = Z.sum(1).sin() + 0.3 * points(n, 1, 1)[:, 0]

    def kernel(a, b):
        return rbf(a, b, 0.7) + (white * torch.eye(len(a)) if when(a, b) else 0)

    matrix, A = tld.KernelMatrix(kernel, Z, 0.01), kernel(Z, Z) + 0.01 * torch.eye(n)
    found, truth = tld.estimate_log_prob(y, matrix, risk=1e-9), log_prob(y, A)
    assert_certifies(found, truth, n)
    assert abs(slope(found.value, white) - slope(truth, white)) * 0.06 < 0.3 * math.sqrt(n)
    assert relative_error(tld.Posterior(matrix, y)(Z)[0], rbf(Z, Z, 0.7) @ torch.linalg.solve(A, y)) < 1e-3


@pytest.mark.parametrize(
    "kernel",
    [
        lambda a, b: rbf(a / a.std(), b / b.std()),
        lambda a, b: rbf(a, b) + 0.05 * torch.eye(len(a), len(b)),
        lambda a, b: rbf(a, b, 1 + torch.rand(())),
    ],
    ids=["normalised by block", "an identity in every block", "random"],
)
def test_entries_that_depend_on_their_block_are_refused(kernel):
    with pytest.raises(ValueError, match="depend on the block"):
        ours(kernel)


def test_rounding_that_differs_by_block_is_cured_by_float64():
    kernel = pytest.importorskip("gpytorch").kernels.MaternKernel(0.5)
    Z = (4 * torch.rand(200, 2)).repeat(5, 1)
    y, matrix = Z.sum(1).sin() + 0.2 * torch.randn(1000), tld.KernelMatrix(kernel, Z, 0.03)
    A = kernel(Z.double()).to_dense() + 0.03 * torch.eye(1000)
    found = tld.estimate(matrix, tol=1e-3)
    assert_certifies(found, slogdet(A), 1000, 1e-3)
    assert relative_error(*(slope(value, kernel.raw_lengthscale) for value in (found.value, A.logdet()))) < 0.01
    solved, truth = tld.estimate_solve(matrix, y), torch.linalg.solve(A, y.double())
    assert solved.converged.all() and (solved.value - truth).norm() <= (solved.upper - solved.value).max()


def test_rounding_that_float64_cannot_cure_widens_the_interval():
    def kernel(a, b):
        return rbf(a.float(), b.float()) * (1 + 2e-4 * (len(a) > 100))

    with pytest.warns(tld.ConvergenceWarning, match="from block to block"):
        tld.logdet(tld.KernelMatrix(kernel, X, 0.1))
    found = tld.estimate(tld.KernelMatrix(kernel, X, 0.1))
    for scale in (1, 1 + 2e-4):
        assert found.lower <= slogdet(scale * rbf(X, X) + 0.1 * EYE) <= found.upper


@pytest.mark.parametrize("seed", [0, 1])
def test_data_from_the_same_seed_as_the_probes(seed):
    W = torch.from_numpy(np.random.default_rng(seed).standard_normal((50, 2000))) / math.sqrt(2000)
    A, truth = tld.Operator(lambda v: v + W.T @ (W @ v), 2000, batched=True), slogdet(torch.eye(50) + W @ W.T)
    assert_certifies(tld.estimate(A, floor=1.0, risk=1e-9, seed=seed), truth, 2000)
    signs = torch.from_numpy(2.0 * np.random.default_rng(seed).integers(0, 2, (64, 2000), dtype=np.int8) - 1)
    found = tld.probe_traces(
        tld.Operator(lambda v: signs.T @ (signs @ v), 2000, batched=True), 1, method="hutchinson", seed=seed
    )
    assert abs(found.traces - 64 * 2000) < 4 * found.standard_errors
