"""`torch.ops.tracelogdet.logdet`, and the modules inside compiled and exported graphs."""

import io
import math

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import points, relative_error, slogdet, spd, with_spectrum

op = torch.ops.tracelogdet.logdet


def batch_of(n, count=3, condition=50.0):
    return torch.stack([spd(n, condition, seed) for seed in range(count)])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 33, 128, 384, 385])
def test_the_value_the_ends_and_the_gradient(backend, device, n, dtype):
    A = batch_of(n, condition=8.0).to(device, dtype).mT.requires_grad_()
    value, lower, upper = op(A, 0.5)
    truth, weights = slogdet(A).to(device), value.new_tensor([1.0, -2.0, 3.0])
    assert ((lower <= truth) & (truth <= upper) & (upper - lower < 1e-6) & (lower <= value) & (value <= upper)).all()
    assert value.dtype == torch.float64 and not lower.requires_grad and not upper.requires_grad
    expected = weights[:, None, None] * A.detach().double().inverse()
    assert relative_error(torch.autograd.grad(value, A, weights)[0], expected) < 100 * 2**-52 + torch.finfo(dtype).eps


def hard_cases():
    random = np.random.default_rng(0)
    for seed in range(150):
        n, dtype = int(random.integers(1, 40)), (torch.float64, torch.float32)[seed % 2]
        least = 10 ** -random.uniform(0, 18 if dtype == torch.float64 else 9)
        A = with_spectrum(np.geomspace(least, 1, n) - (seed % 11 == 0) * 2 * least, seed)
        scales = torch.from_numpy(10 ** random.uniform(-3, 3, n) * 10 ** random.uniform(-10, 10))
        A = A * scales * scales[:, None] if seed % 3 == 0 else A
        A[0, -1] *= 1 + (0, 1e-12, 1e-7, 1e-2, math.nan, 0, 0)[seed % 7]
        yield A.to(dtype), (None, least / 2, 3.0, None, None)[seed % 5]


def test_it_is_nan_where_the_function_raises(device):
    """The native call repeats the Python layer's rules."""
    bad = 0
    for A, floor in hard_cases():
        expected, found = tld.estimate(A, floor=floor, errors="mark"), torch.stack(op(A.to(device), floor)).cpu()
        bad += bool(expected.failures)
        if expected.failures:
            assert found.isnan().all(), expected.failures
        elif found.isnan().any():  # The two factorisations round differently.
            assert torch.linalg.cond(A / A.diagonal().sqrt() / A.diagonal().sqrt()[:, None]) > 1e13
        else:
            assert found[1] <= expected.upper and expected.lower <= found[2]
            assert found[2] - found[1] <= 10 * (expected.upper - expected.lower) or found[2] - found[1] < 1e-3 * len(A)
    assert 30 < bad < 110


@pytest.mark.parametrize("n", [5, 130])
def test_a_bad_item_spoils_no_other(device, n):
    A = batch_of(n, 6).to(device)
    A[0, 0, 0], A[1], A[2, 0, 1] = math.nan, -A[1], 9.0
    floor = A.new_tensor([1, 1, 1, 1e3, -1, 1])
    found = op(A.requires_grad_(), floor)
    assert torch.stack(found).isnan().tolist() == [[True] * 5 + [False]] * 3
    (G,) = torch.autograd.grad(found[0].sum(), A)
    assert not G[:5].any() and relative_error(G[5], A[5].inverse()) < 1e-10


def test_misuse_and_empty_input():
    for words, given in (("square", (torch.ones(2, 3),)), ("dtype", (torch.eye(2).long(),))):
        with pytest.raises(RuntimeError, match=words):
            op(*given)
    with pytest.raises(ValueError, match="tol is 0"):
        op(torch.eye(2), tol=0.0)
    with pytest.raises(ValueError, match="floor has shape"):
        op(batch_of(4), torch.ones(2))
    assert op(torch.ones(2, 0, 0))[0].tolist() == [0, 0] and op(torch.ones(0, 2, 2))[2].shape == (0,)
    assert op(torch.empty(3, 5, 5, device="meta"))[1].shape == (3,)
    with torch.inference_mode():
        assert [op(torch.eye(n))[0].item() for n in (2, 130)] == [0, 0]


@pytest.mark.parametrize("n", [4, 130])
def test_higher_derivatives_and_transforms(n):
    A, B, t = spd(n), spd(n, seed=1), torch.tensor([1.0, 0.5], dtype=torch.float64)
    expected = torch.func.hessian(lambda t: torch.logdet(t[0] * A + t[1] * B))(t)
    for hessian in (torch.autograd.functional.hessian, lambda f, t: torch.func.hessian(f)(t)):
        assert relative_error(hessian(lambda t: op(t[0] * A + t[1] * B)[0], t), expected) < 1e-9
    assert relative_error(torch.vmap(op)(batch_of(n))[2], slogdet(batch_of(n))) < 1e-9


@pytest.mark.parametrize(("n", "floor"), [(4, None), (4, torch.ones(3)), (130, 1.0)])
def test_opcheck(n, floor):
    torch.library.opcheck(op, (batch_of(n).float().requires_grad_(), floor))


class Losses(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.logdet, self.log_prob = tld.nn.LogDet(floor=0.5), tld.nn.GaussianLogProb(jitter=0.1)
        self.kl = tld.nn.GaussianKL()

    def forward(self, A, y, noise):
        each = self.log_prob(y, A, noise) + self.kl(y, A, 0 * y[0, 0], A[0], floor_p=noise.expand(A.shape[-1]))
        shared = self.logdet(A) + op(A, noise)[0] + tld.logdet(tld.Gram(y[0], noise)) + self.log_prob(y[0], A[1])
        return (each.sin() + shared).sum() + self.log_prob(y[0], A).cos().sum()


def arguments(n):
    return batch_of(n), points(6, n).view(2, 3, n), torch.tensor(0.5, dtype=torch.float64)


def with_gradients(module, n):
    leaves = [x.requires_grad_() for x in arguments(n)]
    value = module(*leaves)
    return torch.cat([x.flatten() for x in (value, *torch.autograd.grad(value, leaves))])


@pytest.mark.parametrize("dynamic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_modules_compile_whole(dynamic):
    torch.compiler.reset()
    compiled = torch.compile(Losses(), fullgraph=True, dynamic=dynamic, backend="aot_eager")
    assert relative_error(with_gradients(compiled, 7), with_gradients(Losses(), 7)) < 1e-10
    A, y, noise = (x.requires_grad_() for x in arguments(7))
    with pytest.raises(tld.NotPositiveDefiniteError):
        compiled((-A).detach().requires_grad_(), y, noise)


@pytest.mark.parametrize("strict", [False, True])
def test_the_modules_export_and_still_train(strict):
    program, file = torch.export.export(Losses(), arguments(7), strict=strict), io.BytesIO()
    torch.export.save(program, file)
    loaded = torch.export.load(io.BytesIO(file.getvalue()))
    for one in (loaded, program.run_decompositions()):
        assert relative_error(with_gradients(one.module(), 7), with_gradients(Losses(), 7)) < 1e-10


def test_transforms_and_other_inputs_still_work_under_the_compiler():
    A = batch_of(5)
    mapped = torch.compile(torch.vmap(torch.func.grad(tld.logdet)), backend="aot_eager")
    assert relative_error(mapped(A), A.inverse()) < 1e-10
    assert relative_error(torch.compile(tld.logdet, backend="aot_eager")(A[0].to_sparse()), slogdet(A[0])) < 1e-2
