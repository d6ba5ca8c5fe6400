"""The certificate, the gradient and the planner, on dense matrices."""

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED, real_cases, reference_logdet, sparse_matrices
from devtools.stress import kernels as stress_kernels
from devtools.stress import search as stress
from devtools.stress.users import run_user_case
from tests.helpers import (
    METHODS,
    assert_certifies,
    assert_holds,
    needs_data,
    relative_error,
    slogdet,
    spd,
    with_spectrum,
)
from torch_tracelogdet.routes.cholesky import float64

CASES = pytest.mark.parametrize("case", [*GENERATED, *real_cases()], ids=lambda case: case.name)


def check(A, tol=1e-2, **keywords):
    A = A.detach().requires_grad_()
    found = tld.estimate(A, tol=tol, **keywords)
    assert_certifies(found, reference_logdet(A.detach()), len(A), tol)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(A.detach().double()))
    assert relative_error(torch.autograd.grad(found.value, A)[0], inverse) <= (0.05 if tol > 1e-3 else 0.01)
    return found


@CASES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gp_cases(device, case, dtype):
    A = case.matrix(400, dtype).to(device)
    for method in METHODS:
        for floor in (case.noise, None):
            assert check(A, method=method, floor=floor).squarings <= 10 or not floor
            check(A, 1e-3, method=method, floor=floor)


@CASES
def test_float16_converges_by_splitting(device, case):
    found = check(case.matrix(600, torch.float32).to(device), floor=case.noise, method="traces", precision="float16")
    assert found.squarings <= found.half_products <= 3 * found.squarings


@needs_data
@pytest.mark.parametrize("name", ["bcsstk03", "mesh3e1", "494_bus", "nos7", "nos2"])
def test_stiffness_and_network_matrices(device, name):
    check(torch.tensor(sparse_matrices("matrices")[name].toarray(), device=device), method="traces")


@pytest.mark.parametrize("method", [*METHODS, "cholesky"])
@pytest.mark.parametrize("case", GENERATED, ids=lambda case: case.decay)
def test_every_backend(backend, device, case, method):
    check(case.matrix(700, torch.float32).to(device), floor=case.noise, method=method)


@pytest.mark.parametrize("kind", tld.moments.SPECTRA)
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
def test_tight_tolerances(device, kind, tol):
    A = with_spectrum(tld.moments.example_spectrum(kind, 90, 1e3)).to(device)
    for floor in (None, 1.0):
        check(A, tol, method="traces", floor=floor)


def test_the_planner_deflates_where_it_pays_and_factorises_where_not():
    fast, slow = (case.matrix(1700, torch.float32) for case in GENERATED)
    found = check(fast, floor=GENERATED[0].noise)
    assert (found.method, found.squarings) == ("traces", 0)
    assert 0 < found.rank < 200
    assert check(slow, floor=GENERATED[1].noise).method == check(fast).method == "cholesky"


@pytest.mark.parametrize(("method", "n"), [("traces", 900), ("auto", 1600)])
def test_the_gradient_is_right_along_the_leading_eigenvectors(method, n):
    """A kernel's derivative lies there, and the Frobenius norm hardly sees it."""
    for case in GENERATED:
        K = 300 * (case.matrix(n) - case.noise * torch.eye(n))
        A = (K + 0.05 * torch.eye(n)).float().requires_grad_()
        tld.logdet(A, floor=0.05, method=method).backward()
        assert abs(((A.grad - A.detach().double().inverse()) * K).sum()) < 0.01 * n


def test_traces_never_factorises_the_matrix(monkeypatch):
    sizes, original = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(float64, "factor", None)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda A: sizes.append(len(A)) or original(A))
    A = GENERATED[1].matrix(300)
    assert tld.estimate(A, method="traces", floor=GENERATED[1].noise).converged
    assert 0 < max(sizes) <= 100


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", GENERATED, ids=lambda case: case.decay)
def test_calls_repeat_to_the_bit_and_change_nothing(device, case, method):
    A = case.matrix(500, torch.float32).to(device).requires_grad_()
    before, results = A.detach().clone(), []
    for seed in range(2):
        torch.manual_seed(seed)
        found = tld.estimate(A, floor=case.noise, method=method)
        results.append((found.value, found.lower, found.upper, *torch.autograd.grad(found.value, A)))
    assert all(map(torch.equal, *results))
    assert torch.equal(A, before)
    plain = tld.estimate(before, floor=case.noise, method=method)
    assert all(map(torch.equal, (plain.value, plain.lower, plain.upper), results[0]))


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_easy_and_hard(device, method):
    A = torch.stack([torch.eye(60) * 3, spd(60, 10), spd(60, 1e9), spd(60, 1e4) * 1e-8]).view(2, 2, 60, 60).to(device)
    weights = torch.tensor([[1.0, -2], [3, 0.5]], device=device)
    for floor in (None, torch.tensor([[3, 1], [0.9, 1e-8]])):
        found = tld.estimate(A.requires_grad_(), method=method, floor=floor)
        assert_certifies(found, slogdet(A), 60)
        (gradient,) = torch.autograd.grad((found.value * weights).sum(), A)
        for index in np.ndindex(2, 2):
            assert relative_error(gradient[index], weights[index] * A[index].inverse()) < 0.05


def test_the_factorisation_brackets_a_nearly_singular_matrix(backend):
    A = torch.full((400, 400), 1.0, dtype=torch.float64) + 2.0**-32 * torch.eye(400)
    assert_holds(tld.estimate(A), 399 * np.log(2.0**-32) + np.log(400 + 2.0**-32))


@pytest.mark.parametrize("method", METHODS)
def test_an_unreachable_tol_warns_and_still_holds(method):
    A = spd(40, 1e6)
    found = tld.estimate(A, tol=1e-15, method=method)
    assert not found.converged
    assert_holds(found, float(stress.Reference(A.numpy(), np.zeros(40)).exact[0]))
    with pytest.warns(tld.ConvergenceWarning, match="tol=1e-15 was not certified.*Raise tol") as caught:
        tld.logdet(A, tol=1e-15, method=method)
    assert caught[0].filename == __file__


def test_a_precision_that_is_too_low_says_so():
    A = spd(100, 1e9)
    with pytest.warns(tld.ConvergenceWarning, match="bfloat16 is the limit"):
        tld.logdet(A, floor=1.0, method="traces", precision="bfloat16")
    assert_holds(tld.estimate(A, floor=0.99, method="traces", precision="bfloat16"), slogdet(A))


def test_a_solve_that_the_precision_defeats_says_so():
    with pytest.raises(RuntimeError, match=r'solve did not converge.*Pass precision="auto"'):
        tld.gaussian_log_prob(torch.ones(50), spd(50, 1e13), method="traces", precision="float32")


def test_a_gradient_that_the_precision_defeats_says_so():
    A = spd(50, 1e13).requires_grad_()
    found = tld.estimate(A, method="traces", precision="float32")
    assert not found.converged
    with pytest.raises(RuntimeError, match=r'no gradient.*Pass precision="auto"'):
        found.value.backward()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_the_search_of_users_kernels_outputs_and_predictions_finds_no_miss(seed):
    assert not [outcome for outcome in run_user_case(seed) if outcome.startswith("MISS")]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_the_search_of_large_kernels_finds_no_miss(seed):
    (outcome,) = stress_kernels.run_case(seed)
    assert not outcome.startswith("MISS")


@pytest.mark.filterwarnings("ignore:A fit may lose")
@pytest.mark.slow
def test_the_stress_search_finds_no_miss():
    tally = sum((stress.run_matrix(seed, 5) for seed in range(120)), start=stress.Counter())
    tally += stress.run_matrix(3635)  # Its inverse overflows in bfloat16.
    assert not [key for key in tally if key.startswith("MISS")]
    assert tally["converged"] > 350
    assert tally["by neighbours"] > 3 and tally["by probes"] > 1


@pytest.mark.slow
def test_the_stress_search_finds_misses_without_the_allowance():
    threads = torch.get_num_threads()
    keys = [key for seed in range(25) for key in stress._worker((stress.run_matrix, seed, True))]
    torch.set_num_threads(threads)
    assert any(key.startswith("MISS") and " gave " in key for key in keys)


def test_the_planner_logs_each_route_and_why_it_moved_on(caplog):
    A = GENERATED[1].matrix(1600)
    with caplog.at_level("DEBUG", "torch_tracelogdet"):
        tld.logdet(A)
        assert "nystrom: skipped, since there is no floor" in caplog.text
        tld.logdet(A, floor=GENERATED[1].noise)
    assert "nystrom: declined. The spectrum decays too slowly" in caplog.text
    assert caplog.text.count("cholesky: served") == 2
