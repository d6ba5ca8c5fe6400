"""`Estimate.route` says which route served, and `method=` takes that name."""

import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import Case, grid_laplacian, regression_set
from tests.helpers import assert_certifies, assert_holds, log_prob, points, rbf, relative_error, slogdet

CASE = Case("generated2", "matern32", "", 0.05, 1.0, [2.0, 3.0])
METHODS = {"nystrom": "traces", "vecchia": "traces", "slq": "probes", "folding": "traces", "cholesky": "cholesky"}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("n", [200, 700])
@pytest.mark.parametrize("route", METHODS)
def test_each_route_of_a_covariance(route, n, streamed):
    (X, y), logs = regression_set(CASE.data, n), CASE.logs()
    matrix = CASE.streamed(X, logs)
    dense = matrix.kernel(X, X) + matrix.noise * torch.eye(n, dtype=torch.float64)
    given, truth = matrix if streamed else dense, log_prob(y, dense)
    estimate = tld.estimate_log_prob(y, given, floor=CASE.noise, method=route, risk=1e-9)
    assert (estimate.route, estimate.method) == (route, METHODS[route]) and route in repr(estimate)
    assert_certifies(estimate, truth, n)
    assert relative_error(*(torch.autograd.grad(x, logs, retain_graph=True)[0] for x in (estimate.value, truth))) < 0.05
    solved = tld.estimate_solve(given, y, floor=CASE.noise, method=route)
    assert solved.converged.all() and solved.route == (route if route in ("folding", "cholesky") else "cg")


@pytest.mark.parametrize("route", ["sparse_traces", "sparse_lu", "slq"])
def test_each_route_of_a_sparse_matrix(route):
    A, truth = grid_laplacian(20, 2, 0.5)
    estimate = tld.estimate(A, method=route, risk=1e-9)
    assert estimate.route == route
    assert_certifies(estimate, truth, 400)
    assert tld.estimate(A, method="cholesky").route == "sparse_lu"


def test_the_route_that_was_reported_gives_the_same_value():
    for A, floor in ((CASE.matrix(1600), CASE.noise), (CASE.matrix(30), None), (grid_laplacian(9, 2, 1.0)[0], None)):
        first = tld.estimate(A, floor=floor)
        again = tld.estimate(A, floor=floor, method=first.route)
        assert again.route == first.route and again.value.item() == pytest.approx(first.value.item(), rel=1e-12)
    mixed = torch.stack([CASE.matrix(300), rbf(*[points(300, 9)] * 2) + 0.05 * torch.eye(300)])
    first = tld.estimate(mixed, floor=0.05, method="traces")
    assert "+" in first.route and tld.estimate(mixed, floor=0.05, method=first.route).route == first.route


@pytest.mark.parametrize("route", ["nystrom", "vecchia"])
def test_a_route_that_does_not_suit_the_matrix_still_holds(route):
    X = points(900, 12)
    A = rbf(X, X, 3.0) + 1e-3 * torch.eye(900)
    estimate = tld.estimate(A, floor=1e-3, method=route, tol=1e-4)
    assert estimate.route == route and not estimate.converged
    assert_holds(estimate, slogdet(A))


@pytest.mark.parametrize(
    ("method", "floor", "cause"),
    [("nystrom", None, "no floor"), ("sparse_lu", 0.05, "Its routes are 'nystrom'"), ("lanczos", 0.05, "Pass one of")],
)
def test_a_route_that_cannot_serve_says_why(method, floor, cause):
    with pytest.raises(ValueError, match=cause):
        tld.estimate(CASE.matrix(50), floor=floor, method=method)


def test_a_false_floor_is_still_blamed():
    with pytest.raises(tld.FloorError):
        tld.estimate(CASE.matrix(300), floor=0.5, method="nystrom")
