"""The function without the noise, at some points together."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import NumericalError
from ..ops import stationary
from ..ops.cholesky import checked_cholesky
from ..ops.devices import without_autocast
from .data import require_memory
from .posterior import Posterior

# A joint covariance is singular where points repeat. These shares of its diagonal are tried in turn, for a root.
_JITTERS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)


class Latent(torch.distributions.Distribution):
    """A normal over the function's values at sets of q points. All of it is differentiable by the points.

    `mean`, `variance` and a draw have shape (..., q), or (..., q, outputs). The outputs are independent, so
    `covariance_matrix` has shape (..., q, q), or (..., outputs, q, q). It is formed only when it is first needed.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = torch.distributions.constraints.real
    has_rsample = True

    def __init__(self, posterior: Posterior, inputs: Tensor, sets: torch.Size, dtype: torch.dtype) -> None:
        """Takes encoded rows, which make up sets of this shape: (..., q)."""
        self._posterior = posterior
        self._inputs = inputs
        self._sets = sets
        self._dtype = dtype
        self._is_tracked = torch.is_grad_enabled()
        self._shape = posterior.data.likelihood.shape
        self._parts = posterior.function(inputs)
        self.means = torch.cat([part.mean for part in self._parts], 1).unflatten(0, sets)
        super().__init__(sets[:-1], sets[-1:] + self._shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Latent(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _shaped(self, values: Tensor) -> Tensor:
        """Gives values whose last dimension is for the outputs the shape and the dtype of the results."""
        return (values if self._shape else values[..., 0]).to(self._dtype)

    @property
    def mean(self) -> Tensor:
        return self._shaped(self.means)

    @property
    def variance(self) -> Tensor:
        each = [
            (part.slope.square() * part.variance + part.far_deviation.square())[:, None] + part.doubts.square().sum(2)
            for part in self._parts
        ]
        return self._shaped(torch.cat(each, 1).unflatten(0, self._sets))

    @property
    def noises(self) -> Tensor:
        """The variance that the model's noise would add, in float64 and of shape (..., q, outputs)."""
        each = [part.noise[:, None].expand_as(part.mean) for part in self._parts]
        return torch.cat(each, 1).unflatten(0, self._sets)

    def _require_room(self, draws: int = 0) -> None:
        points = self._sets[-1]
        rows = min(len(self._posterior.groups.counts), 8192)
        numbers = self.means.numel() * (8 * points + 3 * draws) + 3 * len(self._inputs) * rows
        work = f"The joint distribution of {points} points" + f", with {draws} draws," * bool(draws)
        require_memory(8 * numbers, self.means.device, work, "Take fewer at a time")

    @cached_property
    def _covariances(self) -> Tensor:
        """The covariances in float64, of shape (..., outputs, q, q)."""
        self._require_room()
        flat = (math.prod(self._sets[:-1]), self._sets[-1])
        each = []
        with torch.set_grad_enabled(self._is_tracked), without_autocast(self.means.device):
            numbers = self._posterior.data.columns.numbers_in(self._inputs).unflatten(0, flat)
            # Far from the rows, the function is a Matern 5/2 process in the numbers themselves.
            far = stationary.entries(numbers, numbers, self.means.new_tensor([[5] + [1] * (1 + numbers.shape[2])]))
            for part, process in zip(self._parts, self._posterior.processes, strict=True):
                points, slope, doubts, deviation = (
                    x.unflatten(0, flat) for x in (part.points, part.slope, part.doubts, part.far_deviation)
                )
                own = process.covariance(points) if points.numel() else far
                shared = own * slope[..., None] * slope[:, None] + far * deviation[..., None] * deviation[:, None]
                each.append(shared[:, None] + doubts.transpose(1, 2) @ doubts.permute(0, 2, 3, 1))
            whole = torch.cat(each, 1)
            return ((whole + whole.mT) / 2).view(*self._sets[:-1], *whole.shape[1:])

    @property
    def covariance_matrix(self) -> Tensor:
        return (self._covariances if self._shape else self._covariances[..., 0, :, :]).to(self._dtype)

    @cached_property
    def roots(self) -> Tensor:
        """The covariances' Cholesky factors in float64, of shape (..., outputs, q, q)."""
        covariances = self._covariances
        # Where the rows leave nearly no variance, what is left is the rounding of the prior's.
        priors = [
            (process.solver.prior * part.slope.detach().square())[:, None].expand_as(part.mean)
            for part, process in zip(self._parts, self._posterior.processes, strict=True)
        ]
        sizes = torch.cat(priors, 1).unflatten(0, self._sets).mT + covariances.detach().diagonal(0, -2, -1).abs()
        jitter = sizes.new_full((*sizes.shape[:-1], 1), _JITTERS[0])
        with torch.set_grad_enabled(self._is_tracked):
            for larger in _JITTERS[1:]:
                roots, failed = checked_cholesky(covariances + (jitter * sizes).diag_embed())
                if not failed.any():
                    return roots
                jitter = jitter.masked_fill(failed[..., None] > 0, larger)
        raise NumericalError("The joint covariance of these points has no Cholesky factor. Check them for far values.")

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count = math.prod(sample_shape)
        self._require_room(count)
        normals = torch.randn(*self.roots.shape[:-1], count, dtype=torch.float64, device=self.means.device)
        draws = self.means + (self.roots @ normals).movedim(-1, 0).mT
        return self._shaped(draws.reshape(*sample_shape, *self.means.shape))

    def log_prob(self, value: Tensor) -> Tensor:
        errors = (value if self._shape else value[..., None]) - self.means
        whitened = torch.linalg.solve_triangular(self.roots, errors.mT[..., None], upper=False)[..., 0]
        terms = whitened.square() / 2 + self.roots.diagonal(0, -2, -1).log() + math.log(2 * math.pi) / 2
        return -terms.sum((-2, -1)).to(self._dtype)
