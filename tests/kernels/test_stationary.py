"""The native RBF and Matern tiles, and the GPyTorch kernels that they stand in for."""

import math

import mpmath
import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import points, relative_error

gpytorch = pytest.importorskip("gpytorch")
evaluation = pytest.importorskip("torch_tracelogdet.gpytorch.evaluation")
models = pytest.importorskip("devtools.models")
kernels = gpytorch.kernels

pytestmark = pytest.mark.skipif(tld.build_info()["cpu"] == "torch", reason="there are no native kernels")
NUS = [0.5, 1.5, 2.5, math.inf]


@pytest.fixture(params=tld.build_info()["instruction_sets"])
def native(request):
    previous = tld.set_backend(request.param)
    yield
    tld.set_backend(previous)


def stock(nu, **keywords):
    return kernels.RBFKernel(**keywords) if nu == math.inf else kernels.MaternKernel(nu, **keywords)


def bound(kernel, X):
    return evaluation.BoundKernel(kernel(X), torch.Size(), (), wide=False)


@pytest.mark.parametrize("nu", NUS)
def test_entries_are_right_to_a_few_roundings_at_any_distance_and_offset(nu, native):
    def exact(r):
        t = mpmath.sqrt(2 * nu) * r if nu < math.inf else r * r / 2
        return float(3 * mpmath.exp(-t) * {1.5: 1 + t, 2.5: 1 + t + t * t / 3}.get(nu, 1)), float(t)

    X = 1e9 + torch.cat([torch.zeros(1), torch.logspace(-6, 7, 400, dtype=torch.float64)])[:, None]
    found = Stationary(nu, torch.tensor([4.0]), torch.tensor(3.0))(X[:1], X)[0]
    with mpmath.workdps(40):
        truth, exponent = X.new_tensor([exact(mpmath.mpf(gap) / 4) for gap in (X[:, 0] - 1e9).tolist()]).T
    assert found[0] == 3 and found[-1] == 0
    assert ((found - truth).abs() <= 2**-53 * (6 + 5 * exponent) * truth + 1e-295).all()


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize(
    ("rows", "columns", "width", "dtype"),
    [(1, 1, 1, torch.float64), (37, 2100, 3, torch.float64), (130, 33, 18, torch.float32)],
)
def test_tiles_and_gradients_are_gpytorchs(nu, rows, columns, width, dtype, native):
    kernel = kernels.ScaleKernel(stock(nu, ard_num_dims=width if width != 3 else None))
    kernel.outputscale, kernel.base_kernel.raw_lengthscale.data = 2.5, 2 + torch.rand(1, width if width != 3 else 1)
    left, right = (points(n, width, n + seed).to(dtype).requires_grad_() for seed, n in enumerate((rows, columns)))
    weights, own = torch.randn(columns, rows).to(dtype).T, bound(kernel.to(dtype), left)
    found = own(left, right)
    assert own._twin and found.dtype == dtype and torch.equal(found, own(right, left).T)
    gradients = torch.autograd.grad(found, [left, right, *kernel.parameters()], weights)
    expected = kernel.double()(left.double(), right.double()).to_dense()
    wanted = torch.autograd.grad(expected, [left, right, *kernel.parameters()], weights.double())
    for pair in zip([found, *gradients], [expected, *wanted], strict=True):
        assert relative_error(*pair) < (1e-11 if dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize("nu", NUS)
def test_equal_points_have_no_gradient_and_a_nan_shows(nu, native):
    kernel, X = Stationary(nu, torch.ones(2), torch.tensor(1.0)), torch.ones(5, 2, requires_grad=True)
    assert not torch.autograd.grad(kernel(X, X).sum(), X)[0].any()
    assert kernel(X * torch.tensor([1, math.nan]), X).isnan().all()


def test_any_other_kernel_is_evaluated_by_its_own_code():
    class Doubled(kernels.RBFKernel):
        def forward(self, *inputs, **keywords):
            return 2 * super().forward(*inputs, **keywords)

    patched, X = kernels.RBFKernel(), points(9, 3).float()
    patched.forward = kernels.RQKernel().forward
    for kernel in (Doubled(), kernels.ScaleKernel(Doubled()), patched, kernels.RBFKernel() + kernels.MaternKernel()):
        assert relative_error(bound(kernel, X)(X, X), kernel(X).to_dense()) < 1e-6


def test_a_model_with_active_dimensions_and_two_scalings():
    X = points(1600, 3)
    model = models.ExactGP(X, X[:, 0].sin())
    model.kernel = kernels.ScaleKernel(kernels.ScaleKernel(stock(2.5, active_dims=(2, 0), ard_num_dims=2))).double()
    model.kernel.base_kernel.base_kernel.lengthscale = X.new_tensor([3.0, 0.8])
    found = []
    for who in ("ours", "cholesky"):
        with models.objective(who, model, tol=1e-8) as objective:
            value = objective(model(X), model.train_targets)
            found.append(
                torch.cat([x.flatten() for x in (value, *torch.autograd.grad(value, list(model.parameters())))])
            )
    assert relative_error(*found) < 1e-7
