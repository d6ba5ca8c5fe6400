"""The guards of the intervals. Each meets an input that is built to round badly."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import torch_tracelogdet as tld
from tests.guards.loosening import fails_with
from tests.helpers import points, rbf
from torch_tracelogdet.common import tuning
from torch_tracelogdet.moments import certify
from torch_tracelogdet.ops import products, rounding
from torch_tracelogdet.ops.rounding import U32, U64
from torch_tracelogdet.routes.slq import edge, plain, tails

CPU = torch.device("cpu")
needs_kernels = pytest.mark.skipif(not rounding.has_cpu_kernels(CPU), reason="the sums are those of our kernels")


@needs_kernels
@fails_with("ops.rounding", _RUN=48)
def test_a_product_whose_small_terms_are_all_lost():
    A = torch.full((64, 64), 0.99 * U32)
    A[:, 0] = 1
    found = products.update(torch.zeros(64, 64), A, torch.ones(64, 64))
    assert (A.double().sum(1) - found).abs().max() <= rounding.update_error(64, torch.float32, CPU)


@needs_kernels
@fails_with("ops.rounding", _EXTRA=1)
def test_a_product_that_is_converted_scaled_and_stored():
    A = 1 + points(1000, 1).abs() / 100
    exact = 1.003 * A @ A.T
    found = products.update(torch.zeros(1000, 1000), A, A, 1.003)
    assert (found / exact - 1).abs().max() <= rounding.update_error(1, torch.float32, CPU)


@needs_kernels
@fails_with("ops.rounding", _BLOCK_SUM=32)
def test_a_trace_whose_small_terms_are_all_lost():
    for n in (256, 768):
        A = torch.full((n, n), 0.99 * U64, dtype=torch.float64)
        A[0, 0] = 1
        found = torch.ops.tracelogdet.trace_product(A, torch.ones_like(A)).item()
        assert abs(found - math.fsum(A.flatten().tolist())) <= rounding.sum_error(n, CPU)


@fails_with("ops.rounding", _SPLIT=6)
def test_a_split_in_float16():
    """The product leaves out that of the tails. Every float32 from 1 to 1.01 is tried."""
    x = 1 + torch.arange(2**23 // 100, dtype=torch.float64) / 2**23
    head = x.half().double()
    tail = ((x - head) * 2**11).half().double() / 2**11
    assert (head * (head + 2 * tail) / x**2 - 1).abs().max() <= rounding._SPLIT * U32


@fails_with("moments.certify", _ROUNDINGS_PER_POWER=8)
def test_traces_that_were_summed_one_term_at_a_time():
    spectra = np.random.default_rng(0).uniform(1, 2, (50, 1000))
    summed = torch.from_numpy(spectra.cumsum(1)[:, -1:])
    exact = torch.tensor([[math.fsum(spectrum)] for spectrum in spectra], dtype=torch.float64)
    assert ((summed - exact).abs() <= certify._default_errors(summed, summed)).all()


@fails_with("routes.slq.plain", _OPERATOR_ROUNDINGS=2)
def test_an_operator_that_sums_one_term_at_a_time():
    A = rbf(points(500, 2), points(500, 2), 2.0).float().numpy()
    values, vectors = np.linalg.eigh(A.astype(np.float64))
    v = vectors[:, -1].astype(np.float32)
    error = np.linalg.norm((A * v).cumsum(1)[:, -1] - A.astype(np.float64) @ v)
    assert error <= plain._OPERATOR_ROUNDINGS * U32 * values[-1]


@fails_with("routes.slq.edge", _RISK=1e-5)
def test_the_chance_that_a_floor_is_too_high():
    assert scipy.stats.chi2.cdf(tails.least_energy(edge._PROBES, edge._RISK), edge._PROBES) <= 1e-6


@fails_with("common.tuning", INVERSE_ROW_SUM=2.0)
def test_entries_that_are_all_too_large_where_it_hurts_most():
    X = points(1000, 8)
    A = rbf(X, X, 4.0) + 0.1 * torch.eye(1000)
    error = 1e-9 * (torch.linalg.inv(A) > 0).double()
    assert (A + error).logdet() - A.logdet() <= 1000 * tuning.INVERSE_ROW_SUM * 1e-9 / 0.1


@fails_with("matrices.streamed", _MOST_DISCREPANCY=2.0)
def test_blocks_that_differ_by_half_the_noise_are_refused():
    def kernel(a, b):
        return rbf(a, b) + 5e-4 * (len(a) > 100)

    with pytest.raises(ValueError, match="depend on the block"):
        tld.estimate(tld.KernelMatrix(kernel, points(1000, 2), 0.05))
