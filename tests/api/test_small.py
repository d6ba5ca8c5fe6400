"""Small dense input, which one native call serves."""

import math
import warnings
from functools import partial
from unittest import mock

import mpmath
import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal as TorchNormal
from torch.distributions import kl_divergence

import torch_tracelogdet as tld
from devtools.forcing import with_the_planner
from devtools.simulated_gpu.ledger import recording
from tests.helpers import ON_STANDIN, points, rbf, relative_error, spd, with_spectrum
from torch_tracelogdet.common.goal import Goal
from torch_tracelogdet.distributions import MultivariateNormal
from torch_tracelogdet.ops import small_dense


@pytest.fixture
def planned(monkeypatch):
    """Records each call that the general path takes."""
    monkeypatch.setattr(Goal, "of", spy := mock.Mock(wraps=Goal.of))
    return spy


def hard_matrix(random, n, dtype, seed):
    least = 10 ** -random.uniform(0, 15 if dtype == torch.float64 else 6)
    A = with_spectrum(np.geomspace(least, 1, n), seed)
    scales = torch.from_numpy(10 ** random.uniform(-2, 2, n) * 10 ** random.uniform(-8, 8))
    A = A * scales * scales[:, None] if seed % 3 == 0 else A
    lopsided = (0, 0, 1e-13, 1e-9, torch.finfo(dtype).eps)[seed % 5]
    A = A * (1 + lopsided * torch.from_numpy(random.standard_normal((n, n))).triu(1))
    return A.to(dtype), least / 2 if seed % 6 == 1 else None


def exactly(x):
    return mpmath.matrix(x.double().cpu().tolist())


@mpmath.workdps(60)
def test_every_interval_holds_against_mpmath(device, planned):
    random, served = np.random.default_rng(1), 0
    for seed in range(90):
        n, dtype = int(random.integers(1, 14)), (torch.float64, torch.float32)[seed % 2]
        (A, floor), (Q, _) = hard_matrix(random, n, dtype, seed), hard_matrix(random, n, dtype, seed + 1)
        y = (A.diagonal().sqrt() * torch.from_numpy(random.standard_normal(n)) * 10 ** random.uniform(-6, 1)).to(dtype)
        Q = (Q.double() / Q.diagonal().max() * A.diagonal().min() * (floor or 1e-3)).to(dtype)
        inverse, logdet = exactly(A) ** -1, mpmath.log(abs(mpmath.det(exactly(A))))
        x = inverse * exactly(y)
        form, trace = (exactly(y).T * x)[0], sum((inverse * exactly(Q))[i, i] for i in range(n))
        divergence = (logdet - mpmath.log(abs(mpmath.det(exactly(Q)))) + trace + form - n) / 2
        A, Q, y = (one.to(device) for one in (A, Q, y))
        for estimate, given, truths in (
            (tld.estimate_log_prob, (y, A), [-(n * mpmath.log(2 * mpmath.pi) + logdet + form) / 2]),
            (tld.estimate_solve, (A, y), x),
            (tld.estimate_kl, (y, Q, 0 * y, A), [divergence]),
        ):
            planned.reset_mock()
            found = estimate(*given, errors="mark", **{"floor_p" if len(given) == 4 else "floor": floor})
            served += not planned.called
            ends = zip(found.lower.view(-1).tolist(), truths, found.upper.view(-1).tolist(), strict=True)
            assert found.failures or all(low <= truth <= high for low, truth, high in ends), (seed, estimate)
            assert planned.called or found.converged.all()
    assert 130 < served < 260


def outcome(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            value = function(*arguments, **keywords)
        except ValueError as error:
            return str(error), None
    return [str(one.message)[:30] for one in warned], value


def test_errors_and_warnings_are_those_of_the_general_path():
    good, y, X = spd(9), points(9, 1)[:, 0], points(200, 1)
    singular = with_spectrum([1e-17, *range(1, 9)])
    spoilt = [good.index_put((torch.tensor(0), torch.tensor(3)), good.new_tensor(x)) for x in (math.nan, math.inf, 5)]
    cases = [(A, y, {}) for A in (good, -good, singular, *spoilt, good - 2 * torch.eye(9))]
    cases += [(good, y, {"floor": floor}) for floor in (30.0, -1.0, math.nan, torch.tensor(math.inf), torch.ones(2))]
    cases += [(good, y * math.nan, {}), (good, y[:5], {}), (good, 1e8 * y, {}), (good, y, {"tol": 1e-17})]
    cases += [(good, y, {"memory_budget": 100}), (singular, y, {"jitter": 0.1, "floor": 1e-20})]
    K = (rbf(X, X) * 30 + 1e-3 * torch.eye(200)).float().requires_grad_()
    cases.append((K, (torch.linalg.cholesky(K.detach().double()) @ points(200, 1, 1))[:, 0].float(), {}))
    kinds = set()
    for A, vector, keywords in cases:
        of_prior = {name.replace("floor", "floor_p"): value for name, value in keywords.items()}
        for call in (
            lambda: outcome(tld.logdet, A, **keywords),  # noqa: B023
            lambda: outcome(tld.gaussian_log_prob, vector, A, **keywords),  # noqa: B023
            lambda: outcome(tld.solve, A, vector, **keywords),  # noqa: B023
            lambda: outcome(tld.gaussian_kl, vector, torch.eye(len(A)), 0 * vector, A, **of_prior),  # noqa: B023
        ):
            said, value = call()
            with with_the_planner():
                expected, reference = call()
            assert said == expected
            assert value is None or torch.allclose(value, reference, rtol=1e-5, equal_nan=True)
            kinds.add("error" if value is None else "warning" if said else "value")
    assert kinds == {"error", "warning", "value"}


def symmetrised(A):
    return (A + A.mT) / 2


def torch_log_prob(y, A):
    return TorchNormal(torch.zeros_like(y), symmetrised(A)).log_prob(y)


def torch_kl(y, Q, z, P):
    return kl_divergence(TorchNormal(y, symmetrised(Q)), TorchNormal(z, symmetrised(P)))


def sample(normal, shape):
    def draw(loc, A):
        torch.manual_seed(0)
        return normal(loc, A if normal is MultivariateNormal else symmetrised(A)).rsample(shape)

    return draw


# Each operand is a vector "v", a matrix "m" or two columns "c", with its batch shape.
CALLS = {
    "log_prob": (tld.gaussian_log_prob, torch_log_prob, [("v", ()), ("m", ())]),
    "log_prob of a batch": (tld.gaussian_log_prob, torch_log_prob, [("v", (2, 3)), ("m", (2, 3))]),
    "log_prob of outputs": (tld.gaussian_log_prob, torch_log_prob, [("v", (2, 15)), ("m", ())]),
    "log_prob, broadcast": (tld.gaussian_log_prob, torch_log_prob, [("v", (4, 1, 3)), ("m", (2, 1))]),
    "log_prob of one vector": (tld.gaussian_log_prob, torch_log_prob, [("v", ()), ("m", (3,))]),
    "solve": (tld.solve, lambda A, B: torch.linalg.solve(symmetrised(A), B), [("m", (3,)), ("v", (3,))]),
    "solve of columns": (tld.solve, lambda A, B: torch.linalg.solve(symmetrised(A), B), [("m", (3,)), ("c", (3,))]),
    "KL": (tld.gaussian_kl, torch_kl, [("v", (3,)), ("m", (3,)), ("v", (3,)), ("m", (3,))]),
    "KL to one prior": (tld.gaussian_kl, torch_kl, [("v", (2, 2)), ("m", (2, 2)), ("v", ()), ("m", ())]),
    "a sample": (sample(MultivariateNormal, ()), sample(TorchNormal, ()), [("v", (3,)), ("m", (3,))]),
    "samples": (sample(MultivariateNormal, (2,)), sample(TorchNormal, (2,)), [("v", (4, 3)), ("m", (3,))]),
    "samples of one": (sample(MultivariateNormal, (5,)), sample(TorchNormal, (5,)), [("v", (2,)), ("m", (1,))]),
}


def operands(kinds, n, device):
    for place, (kind, batch) in enumerate(kinds):
        if kind == "m":
            x = torch.stack([spd(n, 30.0, 10 * place + k) for k in range(math.prod(batch))]).view(*batch, n, n).mT
        else:
            x = torch.randn(*batch, n, *[2] * (kind == "c"), dtype=torch.float64)
        yield x.to(device).requires_grad_()


@pytest.mark.parametrize("n", [1, 3, 4, 21, 50, 165])
@pytest.mark.parametrize("name", CALLS)
def test_values_and_two_derivatives_against_torch(device, planned, name, n):
    ours, theirs, kinds = CALLS[name]
    given = list(operands(kinds, n, device))
    weights = torch.randn_like(theirs(*given))
    directions = [torch.randn_like(x) for x in given]

    def derivatives(function):
        value = function(*given)
        first = torch.autograd.grad(value, given, weights, retain_graph=True)
        again = torch.autograd.grad(value, given, weights, create_graph=True)
        along = sum((x * direction).sum() for x, direction in zip(again, directions, strict=True))
        return value, *first, *again, *torch.autograd.grad(along, given, materialize_grads=True)

    for found, expected in zip(derivatives(ours), derivatives(theirs), strict=True):
        assert found.shape == expected.shape and torch.allclose(found, expected, rtol=1e-8, atol=1e-9)
    assert not planned.called or not small_dense.takes_size(n, given[0].device)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CALLS)
def test_a_backward_pass_under_vmap(name):
    ours, theirs, kinds = CALLS[name]
    given = list(operands(kinds, 5, "cpu"))
    weights = torch.randn(3, *theirs(*given).shape, dtype=torch.float64)
    found = torch.vmap(partial(torch.autograd.grad, ours(*given), given))(weights)
    expected = zip(*(torch.autograd.grad(theirs(*given), given, each) for each in weights), strict=True)
    assert all(torch.allclose(x, torch.stack(each)) for x, each in zip(found, expected, strict=True))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_narrow_input_with_a_jitter(backend, dtype):
    y, Q, z, P = (x.detach().to(dtype).requires_grad_() for x in operands(CALLS["KL to one prior"][2], 70, "cpu"))
    shifted = [x.double() + 2 * torch.eye(70) for x in (Q, P)]
    pairs = [(tld.gaussian_kl(y, Q, z, P, jitter=2.0), torch_kl(y.double(), shifted[0], z.double(), shifted[1]))]
    pairs.append((tld.gaussian_log_prob(y, P, jitter=2.0), torch_log_prob(y.double(), shifted[1])))
    for found, expected in pairs:
        assert found.dtype == torch.float32 and relative_error(found, expected) < 1e-6
        gradients = (torch.autograd.grad(x.sum(), P, retain_graph=True)[0] for x in (found, expected))
        assert relative_error(*gradients) < 2 * torch.finfo(dtype).eps


@pytest.mark.parametrize("n", [161, 333])
def test_the_bits_do_not_depend_on_the_threads_or_the_batch(request, n):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    y, A = operands([("v", (3,)), ("m", (3,))], n, "cpu")
    results = []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        for chosen in (slice(None), slice(2, 3)):
            value = tld.gaussian_log_prob(y[chosen], A[chosen])[-1]
            results.append(torch.cat([value[None], torch.autograd.grad(value, A)[0][2].flatten()]))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize(("n", "columns"), [(2, 100), (13, 27), (49, 5), (200, 61)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gradient_of_many_solves_is_symmetric(backend, dtype, n, columns):
    A = torch.stack([spd(n, 30.0, seed) for seed in range(3)]).to(dtype).requires_grad_()
    B = torch.randn(3, n, columns, dtype=dtype, requires_grad=True)
    weights = torch.randn(3, n, columns, dtype=dtype)
    exact = torch.linalg.solve(symmetrised(A.double()), B.double()).to(dtype)
    found, expected = (torch.autograd.grad(x, (A, B), weights) for x in (tld.solve(A, B), exact))
    assert all(relative_error(*pair) < 1e3 * torch.finfo(dtype).eps for pair in zip(found, expected, strict=True))
    assert torch.equal(found[0], found[0].mT)


@pytest.mark.parametrize("scale", [1e-290, 1e-170, 1e150])
def test_a_solve_in_extreme_units(scale):
    A, y = spd(7), points(7, 1)[:, 0]
    found, exact = tld.estimate_solve(A, scale * y), torch.linalg.solve(A, y)
    assert ((found.lower / scale <= exact) & (exact <= found.upper / scale)).all()


@pytest.mark.parametrize("name", ["log_prob of a batch", "solve", "KL to one prior"])
def test_a_gpu_is_synchronised_once(device, name):
    ours, _, kinds = CALLS[name]
    given = list(operands(kinds, 12, device))
    ours(*given)  # The check at first use synchronises too.
    with recording() as counted:
        torch.autograd.grad(ours(*given).sum(), given)
    if not (ON_STANDIN and device.type == "cuda"):
        pytest.skip("only the simulated GPU counts")
    assert sum(event.kind == "synchronisation" for event in counted.events) == 1
