"""The factorisation that turns to float32 after its leading columns."""

import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED
from tests.helpers import assert_certifies, log_prob, points, rbf, relative_error, slogdet
from torch_tracelogdet.ops.factorisation import factor_mixed
from torch_tracelogdet.ops.rounding import narrow_cholesky_error

pytestmark = pytest.mark.skipif(tld.build_info()["cpu"] == "torch", reason="it needs the CPU kernels")
N, SLOW = 1700, GENERATED[1]


def is_mixed(found):
    """Float64 alone leaves an interval a thousand times narrower."""
    return found.method == "cholesky" and found.upper - found.lower > 1e-5 * N


def all_positive():
    """Its factor has no negative entry, so no sum cancels and the roundings can add up."""
    L = torch.rand(N, N, dtype=torch.float64).tril() / 20 + torch.eye(N)
    return L @ L.T + SLOW.noise * torch.eye(N)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_value_gradient_and_solve(scale):
    A, y = (SLOW.matrix(N) * scale).float().requires_grad_(), points(N, 1)[:, 0] * scale**0.5
    found = tld.estimate(A, floor=SLOW.noise * scale)
    assert is_mixed(found)
    assert_certifies(found, slogdet(A), N)
    assert relative_error(torch.autograd.grad(found.value, A)[0], A.double().inverse()) < 1e-3
    assert tld.estimate(A.detach(), floor=SLOW.noise * scale).upper == found.upper
    likelihood, exact = tld.estimate_log_prob(y, A, floor=SLOW.noise * scale), log_prob(y, A)
    assert is_mixed(likelihood)
    assert_certifies(likelihood, exact, N)
    assert relative_error(*(torch.autograd.grad(value, A)[0] for value in (likelihood.value, exact))) < 1e-3


@pytest.mark.parametrize("make", [lambda: SLOW.matrix(N), all_positive], ids=["kernel", "all positive"])
def test_the_bounds_on_the_float32_corner(make):
    A = make().float()
    found = factor_mixed(A, 0.99 * A.trace().item(), True, False)
    triangle, scales, (report,) = found.triangle, found.scales, found.diagnostics()
    k = -(-N // 16)  # one panel
    corner, wide = triangle[k:, k:].tril().double() / scales[0], A.double()
    schur = wide[k:, k:] - wide[k:, :k] @ torch.linalg.solve(wide[:k, :k], wide[:k, k:])
    magnitudes = corner.abs() @ corner.abs().T
    assert (
        (corner @ corner.T - schur).abs() <= narrow_cholesky_error(N, torch.device("cpu")) * magnitudes + 1e-11
    ).all()
    assert magnitudes.norm() <= report.tail_norm <= magnitudes.trace()
    assert report.tail_trace == pytest.approx(magnitudes.trace().item())


@pytest.mark.parametrize("keywords", [{"tol": 1e-6}, {"precision": "float64"}, {"method": "cholesky"}])
def test_float64_is_kept_where_it_is_needed_or_asked_for(keywords):
    A = SLOW.matrix(N, torch.float32).requires_grad_()
    found = tld.estimate(A, floor=SLOW.noise, **keywords)
    assert_certifies(found, slogdet(A), N, 1e-6)
    assert relative_error(torch.autograd.grad(found.value, A)[0], A.double().inverse()) < 1e-7


def test_sorted_points_leave_too_much_for_float32():
    X = torch.linspace(0, N / 2, N, dtype=torch.float64)[:, None]
    A = (rbf(X, X, variance=1000) + torch.eye(N)).float()
    found = tld.estimate(A, floor=1.0)
    assert not is_mixed(found)
    assert_certifies(found, slogdet(A), N)


def test_a_false_floor_and_an_indefinite_matrix_still_raise():
    A = SLOW.matrix(N, torch.float32)
    with pytest.raises(tld.FloorError):
        tld.logdet(A, floor=10 * SLOW.noise)
    A[-1, -1] = 0.1
    with pytest.raises(tld.NotPositiveDefiniteError):
        tld.logdet(A, floor=SLOW.noise)
