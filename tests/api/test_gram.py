"""`Gram`, against the dense float64 matrix and mpmath."""

import math

import mpmath
import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import assert_certifies, assert_holds, log_prob, points, relative_error, slogdet, spd
from torch_tracelogdet.autograd import gram_product, small


def dense(Z, noise):
    identity = torch.eye(Z.shape[-2], dtype=torch.float64, device=Z.device)
    return Z.double() @ Z.double().mT + torch.as_tensor(noise).to(identity)[..., None, None] * identity


def features(kind, n, k):
    Z = points(n, k)
    scales = {"white": 1.0, "decaying": torch.logspace(0, -3, k), "collapsed": torch.arange(k) < 3}.get(kind, 1.0)
    return Z.abs() + 3 if kind == "positive" else (Z * scales) @ torch.linalg.qr(points(k, k, 1)).Q


@pytest.mark.parametrize("kind", ["white", "decaying", "collapsed", "positive"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "k"), [(110, 200), (300, 90), (9, 4)])
def test_the_interval_and_the_gradient(device, n, k, dtype, kind):
    for level in (30.0, 0.3, 1e-4):
        Z, noise = features(kind, n, k).to(device, dtype).requires_grad_(), torch.tensor(level, device=device)
        wide, leaves = Z.detach().double().requires_grad_(), (Z, noise.requires_grad_())
        with torch.autocast("cpu", torch.bfloat16):
            found = tld.estimate(tld.Gram(Z, noise))
            gradients = torch.autograd.grad(found.value, leaves)
        singular = torch.linalg.svdvals(wide)
        truth = (singular.square() + noise).log().sum() + (n - len(singular)) * noise.double().log()
        assert_certifies(found, truth, n)
        for own, expected in zip(gradients, torch.autograd.grad(truth, (wide, noise)), strict=True):
            assert relative_error(own, expected) < {2: 3e-3, 4: 1e-3, 8: 1e-6}[Z.element_size()]


def test_float32_sums_serve_where_they_may_and_are_allowed_for(backend, monkeypatch):
    monkeypatch.setattr(small, "_MOST_WIDE_GRAM", 0)
    used, product = [], gram_product.product
    monkeypatch.setattr(gram_product, "product", lambda *given: used.append(given[-1]) or product(*given))
    Z = points(2000, 64).float()
    found = tld.estimate(tld.Gram(Z, 1e-3))
    assert used == [torch.float32]
    truth = slogdet(dense(Z.T, 1e-3)) + 1936 * math.log(1e-3)
    assert_certifies(found, truth, 2000)
    assert abs(found.value - truth) > 1e-9  # far beyond the factorisation's own allowance
    for scale, keywords in ((1e-20, {}), (1e19, {}), (1.0, {"tol": 1e-9}), (1.0, {"precision": "float64"})):
        found, wide = tld.estimate(tld.Gram(Z * scale, scale**2), **keywords), (Z * scale).double()
        assert used[-1] == torch.float64
        assert_certifies(
            found, slogdet(dense(wide.T, 0) + scale**2 * torch.eye(64).double()) + 3872 * math.log(scale), 2000
        )


@pytest.mark.parametrize("shape", [(1500, 96), (96, 1500)])
@pytest.mark.parametrize(("fall", "expected"), [(300, torch.float32), (1e5, torch.float64)])
def test_the_gradient_stays_in_float32_where_only_the_value_cannot(device, monkeypatch, shape, fall, expected):
    monkeypatch.setattr(small, "_MOST_WIDE_GRAM", 0)
    used, product, times = [], gram_product.product, gram_product._times
    monkeypatch.setattr(gram_product, "product", lambda *given: used.append(given[-1]) or product(*given))
    monkeypatch.setattr(gram_product, "_times", lambda G, F: used.append(G.dtype) or times(G, F))
    left, _, right = torch.linalg.svd(points(*shape), full_matrices=False)
    Z = ((left * fall ** -torch.linspace(0, 1, 96)) @ right).to(device, torch.float32).requires_grad_()
    noise, wide = 3 / fall**2, Z.detach().double().requires_grad_()
    found = tld.estimate(tld.Gram(Z, noise))
    truth = (torch.linalg.svdvals(wide).square() + noise).log().sum() + (len(Z) - 96) * math.log(noise)
    own, exact = torch.autograd.grad(found.value + truth, (Z, wide))
    assert used[:2] == [torch.float32, torch.float64] and used[-1] == expected
    assert_certifies(found, truth, len(Z))
    assert relative_error(own, exact) < 1e-4
    assert relative_error((own * wide).sum(), (exact * wide).sum()) < 1e-4  # by the features' scale


@pytest.mark.parametrize("least", [0.7, 0.1, 0.03, 0.01, 1e-3])
def test_one_weak_direction_in_a_flat_spectrum(device, least):
    """The gradient's inverse may stand in for the second factorisation, but must not change the interval."""
    left, _, right = torch.linalg.svd(points(100, 300), full_matrices=False)
    Z = ((left * torch.tensor([least] + [1.0] * 99)) @ right).to(device, torch.float32)
    plain, found = tld.estimate(tld.Gram(Z, 1e-7)), tld.estimate(tld.Gram(Z.requires_grad_(), 1e-7))
    truth = slogdet(dense(Z.detach(), 1e-7))
    assert_certifies(found, truth, 100)
    assert (plain.lower, plain.upper) == (found.lower, found.upper)
    expected = 2 * torch.linalg.solve(dense(Z, 1e-7), Z.double())
    assert relative_error(torch.autograd.grad(found.value, Z)[0], expected) < 1e-4


def test_a_float32_batch_with_weights_jitter_and_second_derivatives():
    def derivatives(make, dtype):
        t, Z = torch.tensor([1.0, 0.5, 3.0], requires_grad=True), points(800, 80).view(2, 400, 80).float()
        value = tld.logdet(make((Z * t[0]).to(dtype), t[1:]), jitter=0.25) @ torch.tensor([1.0, -3.0], dtype=dtype)
        (first,), (again,) = (torch.autograd.grad(value, t, None, True, graph) for graph in (False, True))
        return torch.cat([value[None], first, torch.autograd.grad(again.sum(), t)[0]]).float()

    assert torch.allclose(derivatives(tld.Gram, torch.float32), derivatives(dense, torch.float64), rtol=1e-4)


@pytest.mark.parametrize("noise", [1e-6, 1e-11, 1e-13])
@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_near_singular_against_mpmath(shape, noise):
    Z, y = features("collapsed", *shape), points(shape[0], 1, 2)[:, 0]
    with mpmath.workdps(60):
        A = mpmath.matrix(Z.tolist()) * mpmath.matrix(Z.T.tolist()) + noise * mpmath.eye(len(Z))
        x, logdet = mpmath.lu_solve(A, y.tolist()), mpmath.log(mpmath.det(A))
        value = -(logdet + mpmath.fdot(x, y.tolist()) + len(Z) * mpmath.log(2 * mpmath.pi)) / 2
    assert_holds(tld.estimate(tld.Gram(Z, noise)), float(logdet))
    assert_holds(tld.estimate_log_prob(y, tld.Gram(Z, noise)), float(value))
    assert_holds(tld.estimate_solve(tld.Gram(Z, noise), y), list(map(float, x)))
    if noise < 1e-12:
        with pytest.warns(tld.ConvergenceWarning, match="Add noise"):
            tld.logdet(tld.Gram(Z, noise), tol=1e-4)


@pytest.mark.parametrize("k", [3, 20])
def test_it_is_accepted_wherever_a_matrix_is(device, k):
    Z, y = points(2 * 11, k).view(2, 11, k).to(device), points(3 * 2, 11, 1).view(3, 2, 11).to(device)
    leaves, P = [x.requires_grad_() for x in (Z, Z.new_tensor([0.5, 2.0]), y)], spd(11).to(device)
    normal = tld.distributions.MultivariateNormal
    for call in (
        lambda A: tld.nn.LogDet(jitter=0.1, method="traces", tol=1e-7)(A),
        lambda A: tld.gaussian_log_prob(y, A),
        lambda A: tld.solve(A, y.permute(1, 2, 0)),
        lambda A: tld.gaussian_kl(y, P, 0 * y, A),
        lambda A: tld.gaussian_kl(y, A, 0 * y, P, jitter=0.1),
        lambda A: tld.trace_powers(A, 4),
        lambda A: normal(y, A).entropy() + normal(y, A).variance.sum(-1) + normal(y, A).log_prob(2 * y),
        lambda A: torch.distributions.kl_divergence(normal(y, A), normal(0 * y, A)),
    ):
        found, expected = (
            torch.cat([x.flatten() for x in (value, *torch.autograd.grad(value.sum(), leaves, materialize_grads=True))])
            for value in (call(tld.Gram(*leaves[:2])), call(dense(*leaves[:2])))
        )
        assert relative_error(found, expected) < 1e-6
    one, A = tld.Gram(Z[0].detach(), 0.5), dense(Z[0].detach(), 0.5)
    assert_certifies(tld.estimate_log_prob(y[0], one), log_prob(y[0], A), 11)
    assert relative_error(tld.probe_traces(one, 3).traces, tld.trace_powers(A, 3)) < 1e-6
    assert relative_error(tld.Pencil(one).logdet(1.0, 0.01), tld.Pencil(A).logdet(1.0, 0.01)) < 1e-9
    assert relative_error(normal(0 * y[0, 0], one).sample((20_000,)).T.cov(), A) < 0.05


@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (200, 110)])
def test_higher_derivatives_and_transforms(shape):
    Z, y = points(*shape), points(shape[0], 1, 1)[:, 0]

    def of(make):
        return lambda t: tld.gaussian_log_prob(y, A := make(Z * t[0] + t[1], t[2])) + tld.logdet(A)

    t, functional = Z.new_tensor([1.0, 0.2, 0.5]), torch.autograd.functional
    expected = functional.hessian(of(dense), t)
    assert relative_error(functional.hessian(of(tld.Gram), t), expected) < 1e-8
    assert relative_error(torch.func.hessian(of(tld.Gram))(t), expected) < 1e-8
    both = torch.stack([t, 2 * t])
    assert relative_error(torch.vmap(of(tld.Gram))(both), torch.vmap(of(dense))(both)) < 1e-10


@pytest.mark.parametrize("k", [2, 6])
def test_a_marked_item_spoils_nothing(k):
    Z, scale = points(3 * 4, k).view(3, 4, k), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    bad, noise = Z.index_fill(0, torch.tensor([0]), math.nan), Z.new_tensor([1.0, -1.0, 1.0])
    for call in (tld.estimate, lambda A, **keywords: tld.estimate_log_prob(Z[0, :, 0], A, **keywords)):
        found, alone = call(tld.Gram(bad + scale, noise * scale), errors="mark"), call(tld.Gram(Z[2] + scale, scale))
        assert found.value[:2].isnan().all() and found.converged.tolist() == [False, False, True]
        assert set(found.failures) == {(0,), (1,)}
        assert relative_error(*(torch.autograd.grad(x.value.nansum(), scale)[0] for x in (found, alone))) < 1e-10


def test_bad_input_and_edges():
    Z = points(5, 3)
    for error, words, given in (
        (ValueError, "Pass shape", (Z[0], 1.0)),
        (ValueError, "for each row", (Z, torch.ones(5))),
        (ValueError, "NaN", (Z.sqrt(), 1.0)),
        (ValueError, "noise is nan", (Z, math.nan)),
        (tld.NotPositiveDefiniteError, "noise is 0", (Z, 0.0)),
        (tld.NotPositiveDefiniteError, "noise is -1", (Z.T, -1.0)),
    ):
        with pytest.raises(error, match=words):
            tld.logdet(tld.Gram(*given))
    assert_certifies(tld.estimate(tld.Gram(Z.T.numpy(), 0)), slogdet(Z.T @ Z), 3)
    assert tld.logdet(tld.Gram(Z[:, :0], math.e)).item() == pytest.approx(5)
    assert tld.logdet(tld.Gram(Z[:0], 2.0)) == 0 and tld.logdet(tld.Gram(Z[None][:0], 2.0)).shape == (0,)
    assert tld.logdet(tld.Gram(Z, torch.ones(2))).shape == (2,)
