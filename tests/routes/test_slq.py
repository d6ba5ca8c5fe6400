"""Matrix-free input, and the error bars of random probes."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import torch_tracelogdet as tld
from tests.helpers import assert_holds, log_prob, relative_error, slogdet, spd, with_spectrum

A = spd(120, 20)


@pytest.mark.parametrize("kind", ["function", "scipy", "linear_operator"])
def test_each_kind_of_operator(kind):
    if kind == "linear_operator":
        operator = pytest.importorskip("linear_operator").to_linear_operator(A)
    else:
        operator = scipy.sparse.linalg.aslinearoperator(A.numpy()) if kind == "scipy" else tld.Operator(A.mv, 120)
    found = tld.estimate(operator, floor=1.0)
    assert_holds(found, slogdet(A))
    assert (found.method, bool(found.converged)) == ("probes", False)
    assert abs(found.value - slogdet(A)) < 4 * found.standard_error < 0.05 * slogdet(A)
    with pytest.warns(tld.ConvergenceWarning, match="no exact traces"):
        assert tld.logdet(operator, floor=1.0) == found.value


def test_gradients_reach_what_the_function_uses():
    shift, y = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), torch.randn(120, dtype=torch.float64)
    found = tld.estimate_log_prob(y, tld.Operator(lambda v: A @ v + shift * v, 120, batched=True))
    truth = log_prob(y, A + shift * torch.eye(120))
    assert abs(found.value - truth) < 4 * found.standard_error
    assert relative_error(*(torch.autograd.grad(value, shift)[0] for value in (found.value, truth))) < 0.05


@pytest.mark.parametrize(
    ("matvec", "keywords", "cause"),
    [
        (A.tril().mv, {}, "operator is not symmetric"),
        (A[:5].mv, {}, "real and square"),
        ((A * torch.nan).mv, {}, "a NaN"),
        ((A - 3 * torch.eye(120)).mv, {}, "not positive definite"),
        (A.mv, {"floor": 3.0}, "not a lower bound"),
        (A.mv, {"method": "cholesky"}, "no entries"),
    ],
)
def test_bad_operators(matvec, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        tld.estimate(tld.Operator(matvec, 120), **keywords)


@pytest.mark.slow
def test_error_bars_of_log_det_cover_the_truth():
    small = spd(40, 8)
    operator, truth = tld.Operator(small.mm, 40, batched=True), slogdet(small)
    found = (tld.estimate(operator, seed=seed) for seed in range(1000))
    covered = sum(bool(abs(one.value - truth) <= 1.96 * one.standard_error) for one in found)
    print(f"covered {covered}")
    assert 930 <= covered <= 975


@pytest.mark.parametrize("method", ["hutchinson", "hutch++"])
def test_error_bars_of_traces_cover_the_truth(method):
    truth = tld.trace_powers(A, 4)
    found = (tld.probe_traces(A, 4, probes=32, method=method, seed=seed) for seed in range(1000))
    covered = sum((one.traces - truth).abs() <= 1.96 * one.standard_errors for one in found)
    print(f"covered {covered}")
    assert 930 <= covered.min() <= covered.max() <= 975


def test_hutch_plus_plus_wins_where_a_few_eigenvalues_dominate():
    spiked = with_spectrum(1 + 1e4 * 0.5 ** np.arange(200))
    plain, deflated = (
        tld.probe_traces(spiked, 3, method=method).standard_errors for method in ("hutchinson", "hutch++")
    )
    assert (deflated < plain / 50).all()
