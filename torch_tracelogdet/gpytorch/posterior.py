"""Prediction for a GPyTorch model."""

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._eager import eager
from ..matrices.kernel import KernelMatrix
from ..posterior.posterior import Posterior as KernelPosterior
from ..posterior.posterior import are_equal, check_new_points
from ..routes.options import Options
from . import structure
from .evaluation import BoundKernel, copy_of


def _bound(lazy: Any) -> BoundKernel:
    """In float64, unless the kernel cannot work in that."""
    kernel = BoundKernel(lazy, torch.Size(), (), wide=True)
    try:
        kernel(*[kernel.rows(lazy.x1[:2])] * 2)
    except RuntimeError:
        return BoundKernel(lazy, torch.Size(), (), wide=False)
    return kernel


class Posterior:
    """`torch_tracelogdet.Posterior` for an exact GP with one output, and a kernel that is pairwise.

    It takes the mean function, the noise and any feature extractor from the model, as in eval mode, and changes nothing
    in it. If the model or its data have changed since the last call, it solves again.

    Args:
        model: An exact GP with a Gaussian likelihood.
        group: A process group to split the passes over.

    The other keywords are those of `torch_tracelogdet.Posterior`.
    """

    def __init__(
        self,
        model: Any,
        *,
        tol: float = 1e-2,
        method: str = "auto",
        jitter: float = 0.0,
        memory_budget: float | None = None,
        group: "torch.distributed.ProcessGroup | None" = None,
        seed: int = 0,
        risk: float = 0.0,
        progress: bool = False,
    ) -> None:
        if getattr(model, "train_inputs", None) is None or getattr(model, "train_targets", None) is None:
            raise TypeError(f"Got a {type(model).__name__} with no training data. Pass an ExactGP that has some.")
        self.model, self._group = model, group
        self._keywords: dict[str, Any] = {
            "tol": tol,
            "method": method,
            "jitter": jitter,
            "memory_budget": memory_budget,
        }
        self._keywords |= {"seed": seed, "risk": risk, "progress": progress}
        Options(**self._keywords)
        self._solved: Any = None
        self._refresh()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solved": None}

    @staticmethod
    def _prior(model: Any, *inputs: Tensor) -> Any:
        with gpytorch.settings.lazily_evaluate_kernels():
            return model.forward(*inputs)

    @torch.no_grad()
    def _refresh(self) -> Any:
        """Returns a copy of the model as it is now, cut from the graph."""
        model = copy_of(self.model, lambda tensor: tensor.detach().clone()).eval()
        inputs = tuple(x.detach() for x in model.train_inputs)
        prior = self._prior(model, *inputs)
        lazy, noise = prior.lazy_covariance_matrix, structure.noise_of(model.likelihood, prior, inputs, {})
        single = prior.mean.dim() == 1 and not noise.batch_shape and isinstance(noise, DiagLinearOperator)
        if not (
            single
            and (
                structure.is_pairwise(lazy)
                or (
                    structure.is_kernel(lazy)
                    and not structure.is_structured(lazy, False)
                    and structure.seems_pairwise(lazy)
                )
            )
        ):
            raise ValueError(
                "Posterior needs one output, no batch, and one kernel whose entries each depend on a pair of points. "
                "For a multitask, batched or structured model, call the model itself in eval mode."
            )
        residual = model.train_targets - prior.mean
        kept = ~residual.isnan() if gpytorch.settings.observation_nan_policy.value() != "ignore" else slice(None)
        kernel = _bound(lazy)
        X, noise, residual = kernel.rows(lazy.x1)[kept], noise.diagonal()[kept], residual[kept]
        sample = X[:: max(len(X) // 24, 1)]
        state = [X.clone(), noise, residual, kernel(sample, sample), *kernel.originals]
        if not (self._solved and are_equal(state, self._solved[0])):
            self._solved = None
            self._solved = (
                state,
                KernelPosterior(KernelMatrix(kernel, state[0], noise, group=self._group), residual, **self._keywords),
            )
        return model

    @eager
    def __call__(self, *X_new: Tensor) -> MultivariateNormal:
        """The latent function at each new point. Only the marginals are given, so the covariance is diagonal.

        The points have shape (..., m, d), and there is one such tensor for each of the model's inputs.
        """
        model = self._refresh()
        if len(X_new) != len(model.train_inputs):
            raise ValueError(f"The model takes {len(model.train_inputs)} inputs, and got {len(X_new)}.")
        given = [x[:, None] if x.dim() == 1 else x for x in map(torch.as_tensor, X_new)]
        new = [check_new_points(x.flatten(0, -2), X) for x, X in zip(given, model.train_inputs, strict=True)]
        mean = variance = model.train_targets.new_zeros(0)
        if len(new[0]):
            prior = self._prior(
                model, *(map(model.transform_inputs, new) if hasattr(model, "transform_inputs") else new)
            )
            solved = self._solved[1]
            mean, variance = solved(solved.covariance.kernel.rows(prior.lazy_covariance_matrix.x1))
            mean, variance = (mean + prior.mean).to(prior.mean.dtype), variance.to(prior.mean.dtype)
        shape = given[0].shape[:-1]
        return MultivariateNormal(mean.reshape(shape), DiagLinearOperator(variance.reshape(shape)))
