"""The block likelihood, in plain torch."""

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import log_prob, points, rbf, relative_error


def problem(n, device="cpu", outputs=(2,), native=True):
    """The leaves, and a function of some rows that gives their targets and their covariance."""
    X, y = points(n, 3).to(device), points(n, 2, 1).T[: (outputs or (1,))[0]].reshape(*outputs, n).to(device)
    noise, scales = 0.05 + points(n, 1, 2)[:, 0].square().to(device) / 10, X.new_tensor([1.0, 2.0, 3.0, 0.7])
    leaves = [x.requires_grad_() for x in (X, y, noise, scales)]

    def own(left, right):
        return rbf(left, right, scales[:3], scales[3])

    def at(rows=slice(None)):
        kernel = tld.kernels.Matern(1.5, scales[:3], scales[3]) + tld.kernels.RBF(4.0) if native else own
        return y[..., rows], tld.KernelMatrix(kernel, X[rows], noise[rows])

    return leaves, at


def with_gradients(value, leaves):
    weights = torch.arange(1.0, 1 + value.numel(), device=value.device).view(value.shape)
    return [value, *torch.autograd.grad((weights * value).sum(), leaves)]


def exact(y, A):
    return log_prob(y, A.kernel(A.X, A.X) + torch.diag(A._noise()))


def assert_same(found, expected, share=1e-9):
    for a, b in zip(found, expected, strict=True):
        assert relative_error(a, b) < share


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(("n", "outputs"), [(2, ()), (7, (2,)), (31, ()), (150, (2,))])
def test_with_every_earlier_row_it_is_exact(backend, device, n, outputs, native):
    leaves, at = problem(n, device, outputs, native)
    found = tld.Vecchia(leaves[0], neighbours=n).log_prob(*at())
    assert_same(with_gradients(found, leaves), with_gradients(exact(*at()), leaves))


@pytest.mark.parametrize("noise", [1e-2, 1e-6])
@pytest.mark.parametrize("native", [True, False])
def test_the_gradient_from_float32_at_a_low_noise(native, noise):
    X, y, found = points(150, 2).float() + 20, points(150, 1, 1)[:, 0].float() * noise**0.5, []
    for dtype, log_prob_of in ((torch.float32, tld.Vecchia(X, neighbours=150).log_prob), (torch.float64, exact)):
        logs = torch.tensor([1.5, 2.0, noise]).log().to(dtype).requires_grad_()
        scale, variance, own_noise = logs.exp()
        kernel = tld.kernels.RBF(scale, variance) if native else lambda a, b, s=scale, v=variance: rbf(a, b, s, v)
        value = log_prob_of(y.to(dtype), tld.KernelMatrix(kernel, X.to(dtype), own_noise))
        found += torch.autograd.grad(value, logs)
    assert relative_error(*found) < 1e-3


def test_many_blocks_are_widened_in_the_backward_pass_too():
    X, found = points(2200, 2).float(), []
    y, blocks = X[:, 0].sin(), tld.Vecchia(X, neighbours=16)
    for dtype in (torch.float32, torch.float64):
        scales = torch.tensor([1.5, 2.0], dtype=dtype, requires_grad=True)
        covariance = tld.KernelMatrix(lambda a, b, s=scales: rbf(a, b, *s), X.to(dtype), 2.0**-22)
        found += torch.autograd.grad(blocks.log_prob(y.to(dtype), covariance), scales)
    assert relative_error(*found) < 1e-3


def test_a_kernel_that_needs_float32_warns_at_a_low_noise():
    X, mixing = points(150, 2).float(), torch.eye(2)
    kernel, blocks = (lambda a, b: rbf(a @ mixing, b @ mixing, 0.5, 1.0)), tld.Vecchia(X)
    blocks.log_prob(X[:, 0], tld.KernelMatrix(kernel, X, 1e-3))
    with pytest.warns(tld.ConvergenceWarning, match="Make the kernel float64"):
        blocks.log_prob(X[:, 0], tld.KernelMatrix(kernel, X, 5e-6))


@pytest.mark.parametrize("native", [True, False])
def test_an_epoch_averages_to_the_whole(device, native):
    leaves, at = problem(2500 if device.type == "cpu" else 300, device, native=native)
    blocks = tld.Vecchia(leaves[0], neighbours=20)
    batches = blocks.batches(3)
    assert max(len(batch.rows) for batch in batches) <= 3 * 52
    mean = torch.stack([batch.log_prob(*at(batch.rows)) for batch in batches]).mean(0)
    assert_same(with_gradients(mean, leaves), with_gradients(blocks.log_prob(*at()), leaves))


def test_its_log_det_falls_to_the_exact_one_from_above():
    X, kernel = points(1200, 2), tld.kernels.Matern(1.5, 0.8)
    y, A = X.new_zeros(1200), tld.KernelMatrix(kernel, X, 0.01)
    gaps = [exact(y, A) - tld.Vecchia(X, count).log_prob(y, A) for count in (0, 16, 64, 256)]
    assert gaps == sorted(gaps, reverse=True) and 0 < gaps[-1] < 1 < gaps[1]


def test_the_order_repeats_and_touches_no_generator():
    X, state = points(900, 2), torch.get_rng_state()
    first, second = tld.Vecchia(X, seed=3), tld.Vecchia(X, seed=3)
    epochs = [[batch.rows.tolist() for batch in first.batches()] for _ in range(2)]
    second.epoch = 1
    assert epochs[0] != epochs[1] == [batch.rows.tolist() for batch in second.batches()]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize("distinct", [1, 5])
def test_collapsed_and_repeated_rows(backend, nu, distinct):
    X, y = (1e6 + points(distinct, 2).repeat(200 // distinct, 1)).requires_grad_(), points(200, 1)[:, 0]
    A = tld.KernelMatrix(tld.kernels.Matern(nu), X, 0.1)
    assert relative_error(tld.Vecchia(X, 200).log_prob(y, A), exact(y, A)) < 1e-9
    assert torch.autograd.grad(tld.Vecchia(X).log_prob(y, A), X)[0].isfinite().all()


def test_second_derivatives_and_transforms():
    X, y = points(40, 2), points(40, 1, 1)[:, 0]
    blocks = tld.Vecchia(X, 40)

    def of(function):
        return lambda t: function(y, tld.KernelMatrix(tld.kernels.RBF(t[:2], t[2]), X, 0.1))

    t = X.new_tensor([1.0, 2.0, 0.5])
    expected = torch.autograd.functional.hessian(of(exact), t)
    assert relative_error(torch.autograd.functional.hessian(of(blocks.log_prob), t), expected) < 1e-8
    assert relative_error(torch.func.hessian(of(blocks.log_prob))(t), expected) < 1e-8


def test_a_closure_that_changes_before_the_backward_pass():
    X, y, scales = points(2500, 2), points(2500, 1, 1)[:, 0], [torch.tensor(x, requires_grad=True) for x in (1.0, 3.0)]
    blocks, values = tld.Vecchia(X, 8), []
    for scale in scales:
        values.append(blocks.log_prob(y, tld.KernelMatrix(lambda a, b: rbf(a, b, scale), X, 0.1)))  # noqa: B023
    native = [blocks.log_prob(y, tld.KernelMatrix(tld.kernels.RBF(scale), X, 0.1)) for scale in scales]
    assert_same(torch.autograd.grad(sum(values), scales), torch.autograd.grad(sum(native), scales), 1e-6)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(("leaf", "cause"), [(0, "inputs hold a NaN"), (1, "targets"), (2, "noise"), (3, "NaN")])
def test_a_nan_is_named(device, native, leaf, cause):
    leaves, at = problem(50, device, (), native)
    blocks = tld.Vecchia(leaves[0])
    leaves[leaf].data[2] = torch.nan
    with pytest.raises(ValueError, match=cause):
        blocks.log_prob(*at())


def test_bad_input():
    X, y = points(50, 2), points(50, 1)[:, 0]
    blocks, A = tld.Vecchia(X), tld.KernelMatrix(tld.kernels.RBF(), X, 0.1)
    for error, words, call in (
        (ValueError, "at least one row", lambda: tld.Vecchia(X[:0])),
        (ValueError, "a NaN", lambda: tld.Vecchia(X.sqrt())),
        (ValueError, "neighbours is -1", lambda: tld.Vecchia(X, -1)),
        (ValueError, "at least 1", lambda: blocks.batches(0)),
        (ValueError, r"Pass \(\.\.\., 50\)", lambda: blocks.log_prob(y[:9], A)),
        (TypeError, "KernelMatrix", lambda: blocks.log_prob(y, torch.eye(50))),
        (tld.NotPositiveDefiniteError, "block", lambda: blocks.log_prob(y, tld.KernelMatrix(torch.cdist, X, 0.1))),
    ):
        with pytest.raises(error, match=words):
            call()


@pytest.mark.parametrize("native", [True, False])
def test_prediction_from_the_nearest_rows(backend, device, native):
    _, at = problem(300, device, native=native)
    (y, A), new = at(), points(20, 3, 5).to(device).requires_grad_()
    truth = tld.Posterior(A, y, method="cholesky")
    with pytest.warns(tld.ApproximationWarning, match="not held to tol"):
        every, few = (tld.Posterior(A, y, method="vecchia", neighbours=count) for count in (300, 12))
    assert_same(every(new.detach()), truth(new.detach()), 1e-7)
    assert_same(every.joint(new.detach()), truth.joint(new.detach()), 1e-7)
    assert_same(*(torch.autograd.grad(sum(x.sum() for x in one(new)), new) for one in (every, truth)), 1e-6)
    assert (few(new)[1] >= truth(new)[1] - 1e-12).all()
    normals = [(mean, variance + A.noise.mean()) for mean, variance in (truth(new), few(new))]
    ratio, gap = normals[0][1] / normals[1][1], normals[0][0] - normals[1][0]
    expected = (ratio - 1 - ratio.log() + gap.square() / normals[1][1]).mean().item() / 2
    assert expected > 0.01 and few.kl_divergence(new).item() == pytest.approx(expected, rel=0.05)
