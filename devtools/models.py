"""The GPyTorch models that tests and benchmarks share, and the settings that they run under."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gpytorch
import numpy as np
import scipy.optimize
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torch_tracelogdet as tld

from .cases import Case, regression_set


class ExactGP(gpytorch.models.ExactGP):
    def __init__(self, X: Tensor, y: Tensor, case: Case | None = None) -> None:
        """With a case's kernel and hyperparameters, or else an RBF kernel at GPyTorch's starting values."""
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        kernels = gpytorch.kernels
        dimensions = X.shape[1]
        smoothness = {"matern12": 0.5, "matern32": 1.5}.get(case.kernel) if case else None
        base = (
            kernels.MaternKernel(smoothness, ard_num_dims=dimensions)
            if smoothness
            else kernels.RBFKernel(ard_num_dims=dimensions)
        )
        self.kernel = kernels.ScaleKernel(base)
        self.to(X)
        if case:
            base.lengthscale = X.new_tensor(case.lengthscale)
            self.kernel.outputscale = X.new_tensor(case.outputscale)
            self.likelihood.noise = X.new_tensor(case.noise)

    def forward(self, X: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(X.new_zeros(len(X)), self.kernel(X))


def scaled_kernel(name: str, dimensions: int, batch: tuple[int, ...] = ()) -> Any:
    """An RBF or a Matern 3/2 kernel, with a lengthscale for each dimension."""
    kernels = gpytorch.kernels
    shapes = {"ard_num_dims": dimensions, "batch_shape": torch.Size(batch)}
    base = kernels.RBFKernel(**shapes) if name == "rbf" else kernels.MaternKernel(1.5, **shapes)
    return kernels.ScaleKernel(base, batch_shape=torch.Size(batch))


class HiddenLayer(DeepGPLayer):
    """A variational GP for each output, about a linear mean. With `outputs=None`, it is a last layer."""

    def __init__(self, inputs: int, outputs: int | None, inducing: int = 128, kernel: str = "rbf") -> None:
        batch = torch.Size([outputs] if outputs else [])
        posterior = gpytorch.variational.CholeskyVariationalDistribution(inducing, batch)
        strategy = gpytorch.variational.VariationalStrategy(self, torch.randn(*batch, inducing, inputs), posterior)
        super().__init__(strategy, inputs, outputs)
        self.mean = gpytorch.means.LinearMean(inputs, batch) if outputs else gpytorch.means.ConstantMean()
        self.kernel = scaled_kernel(kernel, inputs, batch)
        if outputs:  # It starts near a linear map that keeps the inputs' scale.
            self.mean.weights.data /= inputs**0.5
            self.kernel.outputscale = 0.05
            self.kernel.base_kernel.lengthscale = inputs**0.5

    def forward(self, X: Tensor) -> Any:
        return MultivariateNormal(self.mean(X), self.kernel(X))


STRUCTURES = ("inducing points", "random features", "grid interpolation", "linear", "multitask")


class _Multitask(ExactGP):
    def forward(self, X: Tensor) -> Any:
        return gpytorch.distributions.MultitaskMultivariateNormal(X.new_zeros(len(X), 4), self.kernel(X))


def structured(kind: str, n: int) -> ExactGP:
    """A model of n rows in float64, whose covariance GPyTorch holds as something cheaper than its entries."""
    X, y = regression_set("generated2", n // 4 if kind == "multitask" else n)
    kernels = gpytorch.kernels
    model = ExactGP(X, y)
    if kind == "multitask":
        model = _Multitask(X, torch.stack([y, -y, y.sin(), y.cos()], 1))
        model.likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(4)
    model.kernel = {
        "inducing points": lambda: kernels.InducingPointKernel(model.kernel, X[: n // 40].clone(), model.likelihood),
        "random features": lambda: kernels.ScaleKernel(kernels.RFFKernel(min(n // 8, 256), 2)),
        "grid interpolation": lambda: kernels.GridInterpolationKernel(kernels.RBFKernel(), 24, 2, [(-5, 5)] * 2),
        "linear": kernels.LinearKernel,
        "multitask": lambda: kernels.MultitaskKernel(kernels.RBFKernel(), 4),
    }[kind]()
    return model.double()


@contextmanager
def objective(who: str, model: Any, **keywords: Any) -> Iterator[Any]:
    """The marginal likelihood of "ours", "cholesky" or "gpytorch", with the settings that it runs under."""
    if who == "ours":
        yield tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, **keywords)
        return
    with gpytorch_settings(), gpytorch.settings.max_cholesky_size(10**9 if who == "cholesky" else 800):
        yield gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)


@contextmanager
def gpytorch_settings(tuned: bool = False) -> Iterator[None]:
    """Its defaults, or a rank-256 preconditioner with a tight solve."""
    settings = gpytorch.settings
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        # Importing BoTorch switches the defaults to Cholesky, so they are spelt out.
        chosen = [settings.fast_computations(True, True, True), settings.max_cholesky_size(800)]
        if tuned:
            chosen += [
                settings.max_preconditioner_size(256),
                settings.min_preconditioning_size(0),
                settings.cg_tolerance(0.01),
            ]
        for setting in chosen:
            stack.enter_context(setting)
        yield


def by_cholesky(model: Any, who: str = "cholesky") -> Tensor:
    """For each row, and summed over the batch."""
    with objective(who, model.train(), method="cholesky") as stock:
        return stock(model(*model.train_inputs), model.train_targets, *model.train_inputs).sum()


@torch.no_grad()
def exact_objective(model: Any) -> float:
    """In nats for all the rows, with the priors."""
    return by_cholesky(model).item() * getattr(model.likelihood, "num_tasks", 1) * model.train_inputs[0].shape[-2]


def by_lbfgs(model: Any, who: str = "cholesky") -> int:
    """Fits it with SciPy's L-BFGS under Cholesky, by the stock objective or ours. Returns the number of gradients."""
    parameters = list(model.parameters())

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(parameters[0].new_tensor(point), parameters)
        try:
            value = -by_cholesky(model, who)
        except RuntimeError:  # There is no factor, so the search steps back.
            return 1e10, 0 * point
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        return value.item(), parameters_to_vector(gradients).double().cpu().numpy()

    start = parameters_to_vector(parameters).detach().double().cpu().numpy()
    # It stops at a step that gains under a hundredth of a nat.
    options = {"ftol": 0.01 / model.train_targets.numel(), "maxcor": 30}
    found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    vector_to_parameters(parameters[0].new_tensor(found.x), parameters)
    return found.nfev
