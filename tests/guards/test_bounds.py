"""The guards of the intervals. Each is held to its derivation, or to an input that is built to round badly."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
import torch

import torch_tracelogdet as tld
from tests.guards.loosening import fails_with
from tests.helpers import points, rbf
from torch_tracelogdet.common import tuning
from torch_tracelogdet.linalg import nystrom
from torch_tracelogdet.moments import certify
from torch_tracelogdet.ops import margins, pairs, products, rounding
from torch_tracelogdet.ops.rounding import U32, U64
from torch_tracelogdet.routes.folding import accounts, steps, whitening
from torch_tracelogdet.routes.slq import edge, plain, tails

CPU = torch.device("cpu")
needs_kernels = pytest.mark.skipif(not rounding.has_cpu_kernels(CPU), reason="the sums are those of our kernels")


def margins_cover_their_terms():
    assert margins.ROUND_UP >= 1 + rounding.gamma(1e12)
    e = nystrom._MOST_ERROR / margins.ONE_TERM
    assert margins.ONE_TERM + 1e-12 >= 1 / (1 - e)
    assert margins.TWO_TERMS + 1e-12 >= (1 + e) / (1 - e)
    wide = whitening._MOST_ERROR
    assert margins.TWO_WIDE_TERMS >= (1 - wide) ** -2
    assert margins.FOUR_WIDE_TERMS >= (1 - wide) ** -4
    assert steps._WHITENED_FLOOR <= 1 - wide


test_the_margins = fails_with(
    "ops.margins", ROUND_UP=1.0001, ONE_TERM=1.009, TWO_TERMS=1.019, TWO_WIDE_TERMS=1.04, FOUR_WIDE_TERMS=1.08
)(margins_cover_their_terms)
test_a_preconditioners_error = fails_with("linalg.nystrom", _MOST_ERROR=0.011)(margins_cover_their_terms)
test_a_whitenings_error = fails_with("routes.folding.whitening", _MOST_ERROR=0.025)(margins_cover_their_terms)
test_a_whitened_floor = fails_with("routes.folding.steps", _WHITENED_FLOOR=0.99)(margins_cover_their_terms)


@fails_with("routes.folding.accounts", _DOWN=1 - 1e-15)
def test_a_floor_is_rounded_down():
    assert Fraction(accounts._DOWN) * (1 + Fraction(U64)) ** 16 < 1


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


@fails_with("ops.rounding", _TENSOR_CORE_RUN={24: 87, 23: 191})
def test_a_run_in_a_tensor_core():
    """A block cuts each of its products and the sum so far, and then cuts its own sum to float32."""
    for bits, products_in_block in ((24, 8), (23, 4)):
        in_block = (products_in_block + 1) * 2.0**-bits + 2.0**-23
        assert rounding._TENSOR_CORE_RUN[bits] >= 64 / products_in_block * in_block / U32


@fails_with("ops.rounding", _SPLIT=6)
def test_a_split_in_float16():
    """The product leaves out that of the tails. Every float32 from 1 to 1.01 is tried."""
    x = 1 + torch.arange(2**23 // 100, dtype=torch.float64) / 2**23
    head = x.half().double()
    tail = ((x - head) * 2**11).half().double() / 2**11
    assert (head * (head + 2 * tail) / x**2 - 1).abs().max() <= rounding._SPLIT * U32


@fails_with("ops.pairs", _PROFILE_ERRORS={0: 40, 1: 45, 3: 100, 5: 150})
def test_an_entry_in_pairs():
    """docs/method/rounding.md counts these roundings. tests/ops/test_pairs_on_host.py measures them."""
    t = np.linspace(0, 64, 10_000)
    of_matern = np.exp(-t) * (42 + 67 * t + 11 * t**2)
    errors = {
        0: np.exp(-t) * (42 + 19 * t + 2 * t**2),
        1: of_matern,
        3: of_matern * (1 + t) + 14,
        5: of_matern * (1 + t + t**2 / 3) + 28,
    }
    assert all(errors[smoothness].max() <= bound for smoothness, bound in pairs._PROFILE_ERRORS.items())


@fails_with("ops.pairs", _SUM_ERROR=380)
def test_a_sum_in_pairs():
    tails_of_run = [1.5 * terms + 1 for terms in range(1, pairs._RUN + 1)]
    in_run = 4.5 * pairs._RUN + sum(tails_of_run) + 5
    between_runs = 2 * tails_of_run[-1] + 1.5 * pairs._STRETCH / pairs._RUN
    assert pairs._SUM_ERROR >= margins.ONE_TERM * (in_run + between_runs)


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
