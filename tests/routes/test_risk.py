"""Probes with a stated risk: the brackets, the tail bound, and every kind of input."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED, grid_laplacian
from devtools.forcing import through
from devtools.risk import SPECTRA, misses
from tests.helpers import assert_certifies, log_prob, points, slogdet, spd
from torch_tracelogdet.routes.slq import tails
from torch_tracelogdet.routes.slq.probe_batch import ProbeBatch
from torch_tracelogdet.routes.slq.quadrature import Line, Rules

SLOW = GENERATED[1]


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_risk_is_honest_and_owes_that_to_the_tail_bound(spectrum):
    assert misses(spectrum, 0.1, 100)["missed"] <= 0.1 < misses(spectrum, 0.1, 40, tail_bound=False)["missed"]


@pytest.mark.parametrize(("noise", "aimed"), [(0.0, False), (1e-7, False), (1e-4, False), (1e-7, True), (1e-4, True)])
@pytest.mark.parametrize("steps", [1, 3, 10, 70])
@pytest.mark.parametrize("spectrum", ["outliers", "wide"])
def test_brackets_and_edges_hold_without_orthogonality(spectrum, steps, noise, aimed):
    """Lanczos is run here, with an error of known size in each product. The outliers cost it its orthogonality.

    An aimed error lies wholly along the lowest eigenvector, and hides it.
    """
    x = np.geomspace(0.01, 50, 60) if spectrum == "wide" else np.append(np.linspace(0.5, 2, 57), [1e-3, 300, 1e3])
    random = np.random.default_rng(steps)
    z = random.standard_normal((9, 60))
    v, before, alphas, betas = z / np.linalg.norm(z, axis=1, keepdims=True), 0 * z, [], [np.zeros(9)]
    for _ in range(steps):
        image = x * v + noise * np.sign(v) * (x == x.min() if aimed else 60**-0.5) - betas[-1][:, None] * before
        alphas.append((image * v).sum(1))
        image -= alphas[-1][:, None] * v
        betas.append(np.linalg.norm(image, axis=1))
        before, v = v, image / betas[-1][:, None]
    rules = Rules.of(np.array(alphas).T, np.array(betas[1:]).T, (z * z).sum(1), 60, noise)
    for line in (Line(0.0, 0.0), rules.best_line(True), Line(2.0, 1.0)):
        (low, high, square), m = rules.brackets(line, x.min()), line.under_log(x)
        assert (low <= z * z @ m).all() and (z * z @ m <= high).all() and (z * z @ m**2 <= square).all()
        assert (steps, spectrum, noise) != (70, "outliers", 0) or (high - low).max() < 1e-2
    floor, ceiling = rules.edges(min((z * z).sum(0)[[x.argmin(), x.argmax()]]), abs(v @ v.T))
    assert floor <= x.min() and x.max() <= ceiling


@pytest.mark.parametrize("lowest", [0.6, 1e-2, 1e-5])
def test_residuals_that_point_apart_show_the_edges_sooner(lowest):
    """Unless they gather along a low eigenvector. Then the floor must stay under it at every step."""
    x = torch.linspace(0.6, 1.6, 3000).double().index_fill_(0, torch.tensor(0), lowest)
    B = SimpleNamespace(size=3000, system=SimpleNamespace(weights=x**0), product_error=lambda *_: 1e-15)
    B.spread, B.collect = torch.clone, lambda _, images: images
    probes = points(3000, 15)
    batch, energy, floors = ProbeBatch(B, probes), probes[[0, -1]].square().sum(1).min().item(), []
    for _ in range(14):
        passes = batch.until(1.0)
        with pytest.raises(StopIteration) as stopped:
            vectors = next(passes)
            while True:
                vectors = passes.send(x[:, None] * vectors)
        rules = stopped.value.value.rules
        (floor, ceiling), aligned = rules.edges(energy, batch.overlaps()), rules.edges(energy, np.ones((15, 15)))
        assert aligned[0] <= floor <= lowest and 1.6 <= ceiling <= aligned[1]
        floors.append((floor, aligned[0]))
    assert floors[-1][0] > lowest / 2
    assert lowest < 0.6 or any(floor > aligned for floor, aligned in floors)


def test_the_shares_of_the_risk_add_up():
    counts = range(tails.LEAST_COUNT, 10**5, tails.COUNT_STEP)
    assert 0.074 < sum(3 * np.exp(-tails.exponent(count, 0.1)) for count in counts) <= 0.075


def slow_matrix(kind, device):
    X, A = points(1700, 6).to(device), SLOW.matrix(1700).to(device)
    if kind == "sparse":
        A = grid_laplacian(42, 2, 1e-4)[0]
        return A, torch.from_numpy(A.toarray())
    if kind == "operator":
        A = spd(1200, 4).to(device)
        return tld.Operator(A.mm, 1200, batched=True, device=device), A
    return (tld.KernelMatrix(SLOW.covariance, X, SLOW.noise) if kind == "streamed" else A), A


@pytest.mark.parametrize("kind", ["dense", "streamed", "sparse", "operator"])
def test_every_kind_of_input_converges_and_repeats(device, kind):
    given, A = slow_matrix(kind, device)
    y = (torch.linalg.cholesky(A) @ points(len(A), 1)[:, 0].to(A.device)).to(A.device)
    keywords = {
        "floor": 1e-4 if kind == "sparse" else SLOW.noise,
        "risk": 1e-9,
        "tol": 0.03,
        "memory_budget": 8e5 if kind == "sparse" else None,
    }
    with through("slq"):
        found, again, other = (tld.estimate(given, seed=seed, **keywords) for seed in (0, 0, 1))
        likelihood = tld.estimate_log_prob(y, given, **keywords)
    assert_certifies(found, slogdet(A), len(A), 0.03)
    assert_certifies(likelihood, log_prob(y, A), len(A), 0.03)
    assert (found.method, found.risk) == ("probes", 1e-9)
    assert (found.value, found.lower, found.upper) == (again.value, again.lower, again.upper)
    assert found.value != other.value


def test_the_solve_shares_the_passes():
    products, A = [], spd(300)
    operator = tld.Operator(lambda v: products.append(1) or A @ v, 300, batched=True)
    tld.estimate(operator, floor=1.0, risk=1e-9)
    alone = len(products)
    tld.estimate_log_prob(A[0], operator, floor=1.0, risk=1e-9)
    assert len(products) == 2 * alone


def test_a_worst_case_interval_reports_no_risk_and_a_batch_shares_it():
    assert tld.estimate(spd(30), risk=0.1).risk == 0
    A = SLOW.matrix(1600)
    with through("slq"):
        one, batch = (
            tld.estimate(x, floor=SLOW.noise, risk=r, tol=0.05) for x, r in ((A, 0.05), (A.expand(2, -1, -1), 0.1))
        )
    assert (batch.risk, batch.upper[0]) == (0.1, one.upper)


def test_the_warning_names_the_cure():
    matrix = tld.KernelMatrix(SLOW.covariance, points(1700, 6), SLOW.noise)
    with pytest.warns(tld.ConvergenceWarning, match="pass risk=1e-9"):
        tld.logdet(matrix, tol=1e-3)
    tld.logdet(matrix, tol=1e-3, risk=1e-9)


@pytest.mark.parametrize("risk", [-0.1, 1.0, 95, float("nan")])
def test_bad_risk(risk):
    with pytest.raises(ValueError, match=r"risk is .* such as 1e-9"):
        tld.estimate(spd(4), risk=risk)


def test_an_operator_needs_a_floor():
    with pytest.raises(ValueError, match=r"needs a floor. Pass floor="):
        tld.estimate(tld.Operator(spd(4).mv, 4), risk=0.1)
