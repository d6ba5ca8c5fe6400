"""`solve`, against float64 LU."""

import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED
from tests.helpers import METHODS, assert_holds, points, rbf, relative_error, spd


@pytest.mark.parametrize("kind", ["dense", "large", "traces", "sparse", "streamed", "slow", "operator"])
def test_every_kind_of_matrix(device, kind):
    n = {"large": 1700, "streamed": 900, "slow": 900}.get(kind, 60)
    X, logs = (
        points(n, 7 if kind == "slow" else 2).to(device),
        torch.tensor([0.3, -3.0], device=device).double().requires_grad_(),
    )
    (lengthscale, noise), B = logs.exp(), points(n, 3, 1).to(device).requires_grad_()
    if kind == "sparse" and device.type == "cuda":
        pytest.skip("sparse arithmetic is on the CPU")
    A = rbf(X, X, lengthscale) + noise * torch.eye(n, device=device)
    given = {
        "sparse": A.to_sparse,
        "operator": lambda: tld.Operator(A.mm, n, batched=True, device=device),
        **dict.fromkeys(("streamed", "slow"), lambda: tld.KernelMatrix(lambda a, b: rbf(a, b, lengthscale), X, noise)),
    }.get(kind, lambda: A)()
    found = tld.estimate_solve(given, B, floor=noise, method="traces" if kind in ("traces", "large") else "auto")
    truth = torch.linalg.solve(A, B)
    assert_holds(found, truth)
    assert found.converged.all()
    assert ((found.value - truth).norm(dim=0) <= (found.upper - found.value)[0]).all()
    assert ((found.upper - found.value)[0] <= 1e-4 * truth.norm(dim=0)).all()
    weights = points(n, 3, 2).to(device)
    for ours, exact in zip(
        *(torch.autograd.grad(x, (logs, B), weights, retain_graph=True) for x in (found.value, truth)), strict=True
    ):
        assert relative_error(ours, exact) < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("of_A", "of_B"), [((), (7,)), ((), (2, 7, 3)), ((2,), (2, 7)), ((2,), (7, 3)), ((2, 1), (3, 7, 2)), ((), (7, 0))]
)
def test_shapes_are_those_of_torch(method, of_A, of_B):
    A = torch.stack([spd(7, seed=seed) for seed in range(torch.Size(of_A).numel())]).view(*of_A, 7, 7).float()
    found, truth = tld.solve(A, B := torch.randn(of_B), method=method), torch.linalg.solve(A, B)
    assert (found.shape, found.dtype) == (truth.shape, truth.dtype)
    assert torch.allclose(found, truth, atol=1e-4)


def test_transforms():
    A, B = torch.stack([spd(5), spd(5, 9, 1)]), points(2, 5)
    for transform in (
        torch.vmap,
        lambda f: torch.func.jacrev(f, 1),
        lambda f: torch.func.jacfwd(torch.func.jacfwd(lambda A, B: f(A + A.mT, B))),
        lambda f: torch.vmap(torch.func.jacfwd(f, 1)),
    ):
        assert (
            relative_error(
                transform(tld.solve)(A, B), transform(lambda A, B: (A.inverse() @ B[..., None])[..., 0])(A, B)
            )
            < 1e-9
        )


def test_what_it_cannot_bound_warns():
    with pytest.warns(tld.ConvergenceWarning, match="without a floor"):
        x = tld.solve(tld.Operator(spd(30).mv, 30), torch.ones(30))
    assert relative_error(x, spd(30).inverse().sum(1)) < 1e-6
    with pytest.warns(tld.ConvergenceWarning, match="rounding is the limit"):
        tld.solve(spd(30, 1e11), torch.ones(30), tol=1e-8)
    assert not tld.solve(spd(30), torch.zeros(30)).any()


@pytest.mark.parametrize(
    ("B", "keywords", "cause"),
    [
        (torch.ones(3, 9), {}, "B has shape"),
        (torch.full((9,), torch.nan), {}, "B holds a NaN"),
        (torch.ones(9), {"tol": 2}, "tol is 2"),
    ],
)
def test_bad_input(B, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        tld.solve(GENERATED[0].matrix(9), B, **keywords)


def test_a_bad_item_is_marked():
    A = torch.stack([spd(6), -spd(6)]).requires_grad_()
    found = tld.estimate_solve(A, torch.ones(6), errors="mark")
    found.value[0].sum().backward()
    assert list(found.failures) == [(1,)] and found.value[1].isnan().all()
    assert A.grad[0].any() and not A.grad[1].any()
