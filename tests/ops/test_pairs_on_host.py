"""The passes in pairs of floats: the CUDA source, run on the host, against 80-bit arithmetic and the proven bound."""

from functools import partial

import numpy as np
import pytest
import torch

from devtools.simulated_gpu.host.ops import run_op
from tests.helpers import points, relative_error
from torch_tracelogdet.ops import pairs
from torch_tracelogdet.ops.fallback import kernel_entries
from torch_tracelogdet.ops.rounding import U32, gamma

pytestmark = [pytest.mark.toolchain, pytest.mark.usefixtures("on_host")]
SMOOTHNESSES = [0, 1, 3, 5]


@pytest.fixture
def on_host(gpu, monkeypatch):
    gpu.stop_counting()
    monkeypatch.setattr(pairs, "overload", lambda name: partial(run_op, gpu, name))


def exact_matrix(X, table):
    X, K = X.numpy().astype(np.longdouble), 0
    for smoothness, scale, *inverse_lengthscales in table.tolist():
        s = (((X[:, None] - X) * inverse_lengthscales) ** 2).sum(2)
        t = np.sqrt(s) if smoothness else s / 2
        K = K + scale * (1 + t * (smoothness > 1) + s / 3 * (smoothness > 3)) * np.exp(-t)
    return K


def awkward_points(n, d, spread):
    """Far from the origin, with copies, and with near copies at every distance down to rounding."""
    X = spread * points(n, d) / d**0.5
    near = n // 3
    X[:near] = X[-near:] + points(near, d, 1) * torch.logspace(-16, 0, near, dtype=torch.float64)[:, None]
    X[near] = X[near + 1]
    return X + 1000


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
@pytest.mark.parametrize(("d", "spread"), [(1, 0.1), (2, 1.5), (3, 40.0), (13, 1.5)])
def test_each_entry_is_within_its_bound(smoothness, d, spread):
    """A unit vector leaves the sums nothing to round but the half that is taken from each entry."""
    X, table = awkward_points(200, d, spread), torch.tensor([[smoothness, 1, *[0.7] * d]], dtype=torch.float64)
    found = pairs.PairedKernel(X, table).matmul(torch.eye(200, dtype=torch.float64)[:, ::7])
    error = abs(found.numpy() - exact_matrix(X, table)[:, ::7]).max() / U32**2
    bound = pairs.entry_error(smoothness, d, 0.7 * (X.amax(0) - X.amin(0)).norm().item() / 2)
    assert bound / 200 < error < bound


@pytest.mark.parametrize("vectors", ["positive", "one large first", "tiny and huge"])
def test_a_product_is_within_its_bound(vectors):
    X, v = awkward_points(530, 2, 0.3), points(530, 17, 2).abs()
    table = torch.tensor([[1, 2.0, 1, 0.1], [0, 0.5, 0, 3]], dtype=torch.float64)
    if vectors == "one large first":
        v[0] *= 1e7
    if vectors == "tiny and huge":
        v = points(530, 17, 2) * torch.logspace(-250, 250, 17, dtype=torch.float64)
    kernel = pairs.PairedKernel(X, table)
    error = abs(kernel.matmul(v).numpy() - exact_matrix(X, table) @ v.numpy())
    assert (error <= gamma(kernel.roundings) * 2.5 * v.abs().sum(0).numpy()).all()
    assert gamma(kernel.roundings) < 3e-12


def test_points_that_lie_far_apart_raise_the_bound():
    X, table = points(40, 2), torch.tensor([[1, 1, 1, 1]], dtype=torch.float64)
    X[0] = 1e9
    kernel, eye = pairs.PairedKernel(X, table), torch.eye(40, dtype=torch.float64)
    assert 1e-9 < abs(kernel.matmul(eye).numpy() - exact_matrix(X, table)).max() < gamma(kernel.roundings)


@pytest.mark.parametrize("by_points", [False, True])
@pytest.mark.parametrize(("smoothness", "d", "n"), [(0, 2, 90), (1, 3, 300), (3, 13, 90), (5, 1, 90)])
def test_the_gradients(smoothness, d, n, by_points):
    X = points(n, d) / d**0.5 + 1000
    X[1] = X[0]
    table = torch.tensor([[smoothness, 2, *np.linspace(0.5, 0, d)]], dtype=torch.float64)
    left, right = points(n, 3, 1) * torch.tensor([1e30, 1, 0]), points(n, 3, 2) * torch.tensor([1e-30, 1, 1])
    of_points, of_table = pairs.PairedKernel(X, table).gradients(left, right, by_points)
    K = kernel_entries(X.requires_grad_(), X, table.requires_grad_())
    expected = torch.autograd.grad((K * (left @ right.T + right @ left.T)).sum(), (X, table))
    assert relative_error(of_table, expected[1]) < 1e-11
    assert relative_error(of_points, expected[0]) < 1e-10 if by_points else not of_points.any()


def test_no_bank_conflict_and_no_uncoalesced_load(gpu):
    gpu.configure(8, 24, 0)
    kernel = pairs.PairedKernel(points(100, 1), torch.ones(1, 3, dtype=torch.float64))
    kernel.matmul(points(100, 1))
    kernel.gradients(points(100, 1), points(100, 1), True)
    counts = gpu.take_counts()
    assert counts["launches"] == 2 and counts["plain_conflicts"] == counts["plain_uncoalesced"] == 0


def test_the_check_at_first_use_knows_plain_float32(monkeypatch):
    check, cpu = pairs.pairs_are_sound.__wrapped__, torch.device("cpu")
    monkeypatch.setattr(pairs, "_CHECKED_ROWS", 60)
    assert check(cpu)
    split = pairs._as_pairs
    monkeypatch.setattr(pairs, "_as_pairs", lambda *given: split(*given) * torch.tensor([1.0, 0.0]))
    with pytest.warns(RuntimeWarning, match="disagree with float64"):
        assert not check(cpu)
