"""KernelMatrix: on one rank, with probes, and across ranks."""

import gc

import pytest
import torch

import torch_tracelogdet as tld
from devtools.toolchain import ROOT, run_on_two_ranks
from tests.helpers import assert_certifies, assert_holds, log_prob, points, rbf, relative_error, slogdet
from torch_tracelogdet.matrices.inputs import as_source


def problem(n, dimensions, noise, device="cpu", dtype=torch.float64):
    X = points(n, dimensions).to(device, dtype).requires_grad_()
    raw = torch.tensor([0.7, 0.2], dtype=dtype, device=device, requires_grad=True)
    lengthscale, variance = raw.exp()  # Not leaves, and made outside the kernel.
    noise = noise.to(device, dtype).requires_grad_()
    y = X.detach().sum(1).sin() + 0.3 * points(n, 1, seed=1)[:, 0].to(X)
    return lambda a, b: rbf(a, b, lengthscale, variance), X, noise, raw, y


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "method"), [(1300, "auto"), (200, "auto"), (200, "traces"), (700, "cholesky")])
@pytest.mark.parametrize("by_row", [False, True])
def test_value_and_gradients(device, n, method, by_row, dtype):
    kernel, X, noise, raw, y = problem(
        n, 2, torch.linspace(0.05, 0.3, n) if by_row else torch.tensor(0.1), device, dtype
    )
    found = tld.estimate_log_prob(y, tld.KernelMatrix(kernel, X, noise), method=method, tol=1e-3)
    truth = log_prob(y, kernel(X, X).double() + noise.expand(n).diag())
    assert_certifies(found, truth, n, 1e-3)
    for ours, exact in zip(
        *(torch.autograd.grad(v, (X, noise, raw), retain_graph=True) for v in (found.value, truth)), strict=True
    ):
        assert relative_error(ours, exact) < 0.02


def test_no_more_than_a_band_is_ever_evaluated():
    sizes = []
    kernel, X, noise, _, _ = problem(3000, 2, torch.tensor(0.1))
    tld.logdet(tld.KernelMatrix(lambda a, b: sizes.append(len(a) * len(b)) or kernel(a, b), X, noise)).backward()
    assert max(sizes) < 3000**2 / 20


@pytest.mark.parametrize("budget", [2**26, 2**30])
def test_a_pass_leaves_no_tensor_behind_for_each_tile(budget):
    """Each would pin a freed tile's room in the heap, so that memory grew as the square of n, whatever the budget."""
    alive, X = [], points(4032, 2)

    def kernel(a, b):
        if len(a) == len(b) == 576:
            alive.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))
        return rbf(a, b, 0.7, 1.0)

    source = as_source(tld.KernelMatrix(kernel, X, 0.1))
    matrix = source.matrix()
    matrix.inspect()
    matrix.keep_tiles(budget)
    gc.collect()
    image = matrix.matmul(X)
    assert len(alive) == 28 and max(alive) <= alive[0] + 2
    assert relative_error(image, rbf(X, X, 0.7, 1.0) @ X + 0.1 * X) < 1e-12


def test_probes_refine_a_slow_spectrum_inside_the_certified_interval(device):
    kernel, X, noise, raw, _ = problem(1000, 9, torch.tensor(0.01), device)
    matrix, A = tld.KernelMatrix(kernel, X, noise), kernel(X, X) + noise * torch.eye(1000, device=device)
    found = tld.estimate(matrix)
    assert_holds(found, slogdet(A))
    assert (found.method, bool(found.converged)) == ("probes", False)
    assert (
        abs(found.value.item() - slogdet(A)) < 4 * found.standard_error.item() < (found.upper - found.lower).item() / 10
    )
    for ours, exact in zip(
        *(torch.autograd.grad(v, (noise, raw), retain_graph=True) for v in (found.value, A.logdet())), strict=True
    ):
        assert relative_error(ours, exact) < 0.05
    with pytest.warns(tld.ConvergenceWarning, match="not certified.*standard error"):
        assert tld.logdet(matrix) == found.value
    assert tld.estimate(matrix, seed=1).value != found.value


@pytest.mark.parametrize(
    ("kernel", "noise", "cause"),
    [
        (rbf, 0.0, "noise is 0"),
        (rbf, -1.0, "noise is -1"),
        (rbf, torch.ones(3), "noise has shape"),
        (lambda a, b: rbf(a, b) * torch.nan, 0.1, "kernel returned a NaN"),
        (lambda a, b: rbf(a, b).where((a - b.T).abs() < 4.5, torch.nan), 0.1, "kernel returned a NaN"),
        (lambda a, b: rbf(a, b)[None], 0.1, "no batch dimension"),
        (lambda a, b: rbf(a, b + 1), 0.1, "not symmetric"),
        (lambda a, b: ((a - b.T).abs() < 1).double(), 0.1, "not positive definite"),
        (lambda a, b: rbf(a, b).float(), 1e-9, "rounding of the kernel's entries swamps it"),
    ],
)
def test_bad_input(kernel, noise, cause):
    with pytest.raises(ValueError, match=cause):
        tld.logdet(tld.KernelMatrix(kernel, points(700, 1).sort(0).values, noise))


@pytest.mark.slow
def test_two_ranks():
    """See two_ranks.py. A hang would end in the process group's timeout, which is not the error expected there."""
    printed = run_on_two_ranks(ROOT / "tests/matrices/two_ranks.py")
    assert printed.count("agreed;") == printed.count("failed together;") == 2
    assert printed.count("lost its peer;") == 1
