"""Functions of traces, against mpmath, a linear programme and simulation."""

import itertools
import math
from decimal import Decimal

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import torch_tracelogdet as tld
from tests.helpers import assert_holds, spd
from torch_tracelogdet import moments
from torch_tracelogdet.moments import example_spectrum, polynomials, spectrum_traces

CLOSED_FORMS = [moments.maclaurin_bound, moments.rodin_bound, moments.last_slope_bound, moments.combined_bound]


@pytest.mark.parametrize("order", [2, 5, 17, 32])
def test_k0m_against_mpmath(order):
    x = example_spectrum("geometric", 64, 30) * 1e3
    with mpmath.workdps(60):
        mean = mpmath.fsum(x.tolist()) / 64
        K = [mpmath.log(mpmath.fsum((v / mean) ** k for v in x.tolist()) / 64) for k in range(order + 1)]
        # Newton's forward differences, which is not how the package does it.
        differences = ((-1) ** (k + 1) * mpmath.difference(K, k) / k for k in range(1, order + 1))
        expected = float(64 * (mpmath.log(mean) + mpmath.fsum(differences)))
    assert tld.k0m(spectrum_traces(x, order), 64).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("precision", [34, 200])
def test_the_decimal_log(precision):
    with polynomials.digits(precision):
        for x in map(Decimal, (1e-300, 0.9995, 1.0, 1.005, 1.0049, 3.14159, 7e250)):
            assert abs(polynomials.log(x) - x.ln()) < Decimal(10) ** (4 - precision)


def test_the_lognormal_form_is_exact_for_lognormal_moments():
    traces = [100 * math.exp(0.3 * k + 0.1 * k * k) for k in range(1, 7)]
    assert moments.lognormal(traces, 100).item() == pytest.approx(30) == tld.k0m(traces, 100).item()


def test_symmetric_means_against_their_definition():
    x = example_spectrum("uniform", 7, 9)
    E = [np.mean([math.prod(c) for c in itertools.combinations(x.tolist(), k)]) for k in range(5)]
    traces = spectrum_traces(x, 4)
    assert moments.maclaurin_bound(traces, 7).item() == pytest.approx(7 / 4 * math.log(E[4]))
    assert moments.last_slope_bound(traces, 7).item() == pytest.approx(math.log(E[4] * (E[4] / E[3]) ** 3))
    assert moments.combined_bound(traces, 7) == min(bound(traces, 7) for bound in CLOSED_FORMS[:3]) > x.log().sum()


@pytest.mark.parametrize("order", [2, 3, 4, 7, 8, 12])
@pytest.mark.parametrize("kind", ["geometric", "uniform"])
def test_quadrature_agrees_with_a_linear_programme(kind, order):
    x = example_spectrum(kind, 256, 30)
    grid = np.geomspace(1, 33, 3000)

    def basis(points):
        return np.polynomial.chebyshev.chebvander((points - 17) / 16, order).T

    least, greatest = (
        sign * linprog(sign * np.log(grid), A_eq=basis(grid), b_eq=basis(x.numpy()).mean(1)).fun for sign in (1, -1)
    )
    traces = spectrum_traces(x, order)
    assert moments.lower_bound(traces, 256, 1.0, ceiling=33.0).item() / 256 == pytest.approx(least, abs=1e-5)
    assert moments.upper_bound(traces, 256, ceiling=33.0).item() / 256 == pytest.approx(greatest, abs=1e-5)
    if order % 2:
        assert moments.upper_bound(traces, 256).item() / 256 == pytest.approx(greatest, abs=1e-5)
    else:
        assert moments.lower_bound(traces, 256, 1.0).item() / 256 == pytest.approx(least, abs=1e-5)


def test_the_bounds_tighten_up_to_order_16():
    x = example_spectrum("geometric")
    uppers = [moments.upper_bound(spectrum_traces(x, k), 1024).item() for k in range(2, 17, 2)]
    lowers = [moments.lower_bound(spectrum_traces(x, k), 1024, 1.0).item() for k in range(2, 17, 2)]
    chain = [*lowers, x.log().sum().item(), *uppers[::-1]]
    assert chain == sorted(set(chain))


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.floats(-6, 6), st.integers(1, 50)), min_size=1, max_size=9),
    st.sampled_from([1, 1e-3, 1e-9]),
    st.integers(1, 16),
    st.sampled_from([None, 1.0, 0.3]),
    st.sampled_from([None, 1.0, 3.0]),
)
def test_the_interval_holds_for_any_spectrum(atoms, spread, order, floor, ceiling):
    x = [3 * math.exp(log * spread) for log, count in atoms for _ in range(count)]
    traces = [math.fsum(v**k for v in x) for k in range(1, order + 1)]
    found = tld.from_traces(traces, len(x), floor=floor and floor * min(x), ceiling=ceiling and ceiling * max(x))
    with mpmath.workdps(40):
        assert found.lower.item() <= mpmath.fsum(map(mpmath.log, x)) <= found.upper.item()


@pytest.mark.parametrize("x", [[2.5] * 40, [1.0] * 39 + [100.0], [1.0, 7.0] * 20, [4.0]])
@pytest.mark.parametrize("order", [4, 9, 16])
def test_a_few_atoms_give_nearly_a_point(x, order):
    found = tld.from_traces(spectrum_traces(x, order), len(x), floor=min(x) / 2)
    assert_holds(found, np.log(x).sum())
    assert found.upper - found.lower < 1e-4


def test_the_estimate_is_clipped_and_both_are_reported():
    traces = spectrum_traces(example_spectrum("two-point"), 4)
    found = tld.from_traces(traces, 1024, floor=1.0)
    assert found.unclipped == tld.k0m(traces, 1024) < found.lower == found.value
    assert "unclipped" in repr(found)
    assert tld.from_traces(spectrum_traces(example_spectrum("geometric"), 4), 1024).lower == -math.inf


def test_batches_broadcast():
    x = torch.stack([example_spectrum(kind, 64) for kind in moments.SPECTRA]).view(2, 3, 64)
    found = tld.from_traces(spectrum_traces(x, 6), 64, floor=torch.tensor([1.0, 0.5, 0.25]))
    assert_holds(found, x.log().sum(-1))
    assert found.lower[1, 2] == tld.from_traces(spectrum_traces(x[1, 2], 6), 64, floor=0.25).lower


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_gradcheck(order):
    traces = spectrum_traces(torch.linspace(1, 3, 9), order).expand(2, -1).clone().requires_grad_()
    floor, ceiling = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.9, 3.02))

    def ends(traces, floor, ceiling=None):
        found = tld.from_traces(traces, 9, floor=floor, ceiling=ceiling)
        return found.value, found.lower, found.upper

    assert torch.autograd.gradcheck(ends, (traces, floor))
    assert torch.autograd.gradcheck(ends, (traces, floor, ceiling))
    for function in (tld.k0m, moments.lognormal, moments.upper_bound, moments.latane, *CLOSED_FORMS):
        assert torch.autograd.gradcheck(function, (traces, 9))
    (slope,) = torch.autograd.grad(moments.upper_bound(traces, 9).sum(), traces, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        slope.sum().backward()


@pytest.mark.parametrize(
    "traces", [[4, 1], [4, 20], [4, -5], [4, math.nan], [4, math.inf], [4, 4, 9], [4, 8, 12, 30], [4, 6, 10, 12]]
)
def test_impossible_traces_are_refused_by_item(traces):
    with pytest.raises(ValueError, match="No symmetric positive definite matrix has these traces for batch item 1"):
        tld.from_traces([[4.0] * len(traces), traces], 4)


def test_contradicted_edges_are_refused():
    traces = spectrum_traces(example_spectrum("uniform", 64, 5), 6)
    with pytest.raises(tld.FloorError, match=r"floor=2 is not a lower bound for batch item 1: .* 1\.4\d or less"):
        tld.from_traces(traces, 64, floor=[1.0, 2.0])
    with pytest.raises(ValueError, match="ceiling=4 is not an upper bound"):
        tld.from_traces(traces, 64, ceiling=4.0)


def test_floors():
    A = spd(12, 1.3)
    floor = moments.gershgorin_floor(A.diagonal(), A.abs().sum(1) - A.diagonal())
    assert 0 < floor <= 1
    assert moments.regulariser_floor([[0.2, 0.1], [3, 4]]).tolist() == [0.1, 3]


def test_error_bars_widen_the_interval_enough():
    x, random = example_spectrum("geometric", 256, 10), np.random.default_rng(0)
    traces = spectrum_traces(x, 6)
    exact = tld.from_traces(traces, 256, floor=1.0)
    for level in (1e-8, 1e-4, 1e-2):
        noisy = traces * (1 + level * torch.from_numpy(random.choice([-1.0, 1.0], (40, 6))))
        found = tld.from_traces(noisy, 256, floor=1.0, errors=traces * level)
        assert_holds(found, x.log().sum().expand(40))
        assert (found.upper - found.lower > exact.upper - exact.lower).all()
    assert_holds(tld.from_traces(traces.float(), 256, floor=1.0), x.log().sum())


@pytest.mark.parametrize("of", ["slope", "logdet"])
@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_noise_formulas_agree_with_simulation(order, of):
    traces = spectrum_traces(example_spectrum("geometric"), order)

    def simulated(noise):
        noisy = traces * (1 + torch.cat([noise, -noise]))
        changes = (tld.k0m(noisy, 1024) - tld.k0m(traces, 1024)) / 1024
        return changes - (noisy[:, 0] / traces[0]).log() * (of == "slope")

    noise = 0.01 * torch.randn(200_000, order, dtype=torch.float64)
    changes = simulated(noise)
    assert changes.std().item() == pytest.approx(0.01 * moments.amplification(order, of=of), rel=0.01)
    assert changes.mean().item() == pytest.approx(moments.noise_bias(order, 0.01, of=of).item(), rel=0.05)
    rmse = (changes + 0.05).square().mean().sqrt().item()
    assert rmse == pytest.approx(moments.rmse(order, 0.01, 0.05, of=of).item(), rel=0.01)
    mixing = torch.ones(order, order, dtype=torch.float64).tril()
    variance = moments.noise_variance(1e-4 * mixing @ mixing.T, of=of)
    assert simulated(noise @ mixing.T).var().item() == pytest.approx(variance.item(), rel=0.02)


def test_the_choice_of_order():
    x = example_spectrum("geometric")
    biases = [((tld.k0m(spectrum_traces(x, m), 1024) - x.log().sum()) / 1024).item() for m in range(2, 9)]
    assert [moments.choose_order(noise, biases) for noise in (0, 0.01)] == [5, 4]
    assert [moments.choose_order(noise) for noise in (5e-4, 0.02, 0.15)] == [5, 4, 3]
    assert moments.crossover(4, biases[2]).item() == pytest.approx(0.0096, abs=1e-4)
    orders = []
    for noise in (1e-4, 0.5):
        samples = spectrum_traces(x, 6) * (1 + noise * (2 * torch.rand(30, 6) - 1))
        order, spread = moments.bootstrap_order(samples, 1024)
        assert spread[2] == pytest.approx(noise / 90**0.5 * moments.amplification(4, of="logdet"), rel=0.3)
        orders.append(order)
    assert orders[0] > orders[1]


def test_latane_is_the_series_in_central_moments():
    x = example_spectrum("uniform", 50, 3)
    series = sum((-1) ** (k - 1) * ((x / x.mean() - 1) ** k).sum() / k for k in range(2, 7))
    assert moments.latane(spectrum_traces(x, 6), 50) == pytest.approx(50 * x.mean().log() + series)


def test_the_taylor_radius_is_the_distance_to_a_zero_of_m():
    zero = mpmath.findroot(lambda t: 0.8 + 0.2 * 30**t, 0.4 + 0.9j)
    assert moments.taylor_radius(30, weight=0.2) == pytest.approx(abs(complex(zero)))


def test_spectra_with_equal_traces():
    support = torch.tensor([0.1, 0.5, 1, 2, 10], dtype=torch.float64)
    first, second = moments.equal_trace_spectra(support, [2, 4])
    assert min(first.min(), second.min()) >= 0
    assert [(first @ support**k).item() for k in (0, 1, 2, 4)] == pytest.approx(
        [1, 1, *((second @ support**k).item() for k in (2, 4))]
    )
    assert (second - first) @ support.log() > 0.05


def test_diagnosis_and_plot():
    outlier, smooth = (spectrum_traces(example_spectrum(kind), 4) for kind in ("two-point", "geometric"))
    bad, good = moments.diagnose(outlier, 1024, floor=1.0), moments.diagnose(smooth, 1024, floor=1.0, ceiling=100.0)
    assert (bad.shape, bad.trustworthy, good.trustworthy) == ("outliers", False, True)
    assert good.shape != "outliers"
    assert "Distrust" in str(bad)
    assert "Taylor radius" in str(good)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = moments.plot_orders(smooth, 1024, floor=1.0, axes=figure.subplots())
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(tld.k0m(smooth, 1024).item() / 1024)
