"""A Gaussian for `torch.distributions` and Pyro, whose covariance is anything that `estimate` takes."""

import copy
import importlib.util
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl
from torch.distributions import MultivariateNormal as TorchNormal

from .api.gaussian import gaussian_kl, gaussian_log_prob
from .api.logdet import logdet
from .autograd import small
from .autograd.forms import as_vectors
from .autograd.sampling import coloured, times
from .common.options import Options
from .errors import NotPositiveDefiniteError
from .matrices.inputs import MatrixLike, Source, as_floor, as_real_tensor, as_source
from .ops import small_dense
from .ops.arguments import ArrayLike
from .ops.cholesky import checked_cholesky
from .ops.internals import forward_mode_active, transforms_active

__all__ = ["MultivariateNormal"]

# The batch times n^3 up to which a factorisation takes less time than looking up the last one, and solving with it.
_MOST_REPEATED = 1e8
# Pyro takes as a sample site only what inherits its own methods.
_Site: Any = (
    importlib.import_module("pyro.distributions").TorchDistribution
    if importlib.util.find_spec("pyro")
    else Distribution
)


class MultivariateNormal(_Site):
    """N(loc, covariance), as a distribution for torch and Pyro, with KL divergences to and from torch's own.

    It keeps its work on the covariance, wherever that saves time, and shares it with all that `expand` makes of it. As
    with torch's own, make a new one after the parameters change.
    Sampling factorises the covariance, unless that is a thin `Gram`.

    Args:
        loc: Of shape (..., n), broadcast against the covariance's batch.
        covariance: Anything that `estimate` takes, noise included.
        floor, tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.
        validate_args: As for any torch distribution.

    Raises:
        ValueError: As for `estimate`. Pyro's samplers reject a proposal whose numbers cause one.
        BudgetError: A sample was asked for, and the factor does not fit the memory budget.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X = torch.linspace(0, 3, 50, dtype=torch.float64)[:, None]
        >>> A = tld.KernelMatrix(lambda a, b: torch.exp(-((a - b.T) ** 2)), X, noise=0.1)
        >>> normal = tld.distributions.MultivariateNormal(torch.zeros(50), A)
        >>> normal.log_prob(normal.sample((4,))).shape
        torch.Size([4])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"loc": constraints.real_vector}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: ArrayLike,
        covariance: MatrixLike,
        *,
        floor: Tensor | float | None = None,
        tol: float = 1e-2,
        method: str = "auto",
        precision: str = "auto",
        jitter: float = 0.0,
        errors: str = "raise",
        memory_budget: float | None = None,
        seed: int = 0,
        risk: float = 0.0,
        progress: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self._options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
        self._keywords: dict[str, Any] = {"tol": tol, "method": method, "precision": precision, "jitter": jitter}
        self._keywords |= {
            "errors": errors,
            "memory_budget": memory_budget,
            "seed": seed,
            "risk": risk,
            "progress": progress,
        }
        self.covariance = covariance
        self.floor = floor
        source = self._new_source()
        as_floor(floor, source)
        self.loc = as_real_tensor(loc, "loc")
        if self.loc.shape != (*source.batch, source.n) or self.loc.device != source.device:
            batch = np.broadcast_shapes(as_vectors(loc, "loc", source).shape[:-1], source.batch)
            self.loc = self.loc.to(source.device).expand(*batch, source.n)
        self._source = self._for_batch(source)
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args=validate_args)

    def _new_source(self) -> Source:
        with torch.enable_grad():
            source = as_source(self.covariance)
        source = copy.copy(source) if source is self.covariance else source
        source.memory = {}
        source.gradient_may_be_nan = True
        return source

    def _for_batch(self, source: Source) -> Source:
        """Tells the source how many outputs to expect.

        A batch of means is often expanded further, as by a plate, so the plan leaves room for as many again.
        """
        count = math.prod(self.loc.shape[:-1])
        source.expected_copies = 2 * count if count > 1 else 1
        return source

    def _matrix(self) -> MatrixLike:
        """Returns what remembers its factor; or the tensor itself, where one native call will take less time.

        That is so for the first use of a small matrix, and for every use of a tiny one.
        """
        source = self._source
        if not (source.is_dense and small_dense.takes_size(source.n, source.device)):
            return source
        if source.tensors[0].numel() * source.n <= _MOST_REPEATED:
            return source.tensors[0]
        was_used = source.recall("used")
        source.remember("used", True)
        return source if was_used else source.tensors[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_source", "_options")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._options = Options(**self._keywords)
        self._source = self._for_batch(self._new_source())

    def expand(self, batch_shape: Sequence[int], _instance: "MultivariateNormal | None" = None) -> "MultivariateNormal":
        new: Any = object.__new__(type(self)) if _instance is None else _instance
        new.__dict__.update(vars(self), loc=self.loc.expand(*batch_shape, self._source.n))
        Distribution.__init__(new, torch.Size(batch_shape), self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def _dense(self) -> Tensor:
        """Returns the dense covariance, without the jitter."""
        source = self._source
        needed = 40 * math.prod(source.batch) * source.n**2
        self._options.require(needed, source.device, f"Factorising a covariance of size {source.n}")
        return source.dense(*source.tensors) if source.dense else source.tensors[0]

    def _with_jitter(self, dense: Tensor) -> Tensor:
        return dense + self._keywords["jitter"] * torch.eye(self._source.n, dtype=dense.dtype, device=dense.device)

    @property
    def covariance_matrix(self) -> Tensor:
        return self._with_jitter(self._dense()).to(self._source.dtype).expand(*self.batch_shape, -1, -1)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        source = self._source
        if source.diagonal:
            diagonal = source.diagonal(*source.tensors)
        else:
            diagonal = (self._dense() if source.dense else source.tensors[0]).diagonal(0, -2, -1)
        return (diagonal + self._keywords["jitter"]).to(source.dtype).expand(self.loc.shape)

    def _factor(self) -> Tensor:
        if (factor := self._source.recall("factor")) is None:
            with torch.enable_grad():
                factor, failed = checked_cholesky(self._with_jitter(self._dense().double()))
            if failed.any():
                self.entropy()  # It raises a clearer error, if it finds one.
                raise NotPositiveDefiniteError("The covariance is numerically singular. Add noise, or pass jitter=.")
            self._source.remember("factor", factor)
        return factor

    def _small_factor(self) -> Tensor | None:
        """Returns the factor of a small dense covariance, with no gradient."""
        if transforms_active() or forward_mode_active():
            return None
        if (factor := self._source.recall("small factor")) is None:
            factor = small.factor(self._source.tensors[0], self._options)
            self._source.remember("small factor", factor)
        return factor

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        source = self._source
        loc = self.loc
        dtype = torch.promote_types(loc.dtype, source.dtype)
        white = torch.randn(self._extended_shape(sample_shape), dtype=dtype, device=loc.device).double()
        if source.is_gram and source.tensors[0].shape[-1] < source.n and (source.tensors[1] > 0).all():
            factor = source.tensors[0].double()
            noise = source.tensors[1] + self._keywords["jitter"]
            standard = white.new_empty(*white.shape[:-1], factor.shape[-1]).normal_()
            return loc + (times(factor, standard) + noise.sqrt()[..., None] * white).to(dtype)
        if source.is_dense and (L := self._small_factor()) is not None:
            return loc + coloured(source.tensors[0], L, white, self._options).to(dtype)
        return loc + times(self._factor(), white).to(dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return gaussian_log_prob(value - self.loc, self._matrix(), floor=self.floor, **self._keywords)

    def entropy(self) -> Tensor:
        value = logdet(self._matrix(), floor=self.floor, **self._keywords)
        return ((value + self._source.n * math.log(2 * math.pi * math.e)) / 2).expand(self.batch_shape)


def _parts(normal: MultivariateNormal | TorchNormal, jitter: float, dense: bool) -> tuple[Tensor, Any, Any]:
    """Returns the mean, covariance and floor, for a call that adds this jitter."""
    if not isinstance(normal, MultivariateNormal):
        return normal.loc, normal.covariance_matrix, None
    must_be_formed = dense and not (normal._source.is_dense or normal._source.is_gram)
    if normal._keywords["jitter"] == jitter and not must_be_formed:
        return normal.loc, normal._matrix(), normal.floor
    return normal.loc, normal._with_jitter(normal._dense()).to(normal._source.dtype), normal.floor


@register_kl(MultivariateNormal, MultivariateNormal)
@register_kl(MultivariateNormal, TorchNormal)
@register_kl(TorchNormal, MultivariateNormal)
def _kl(q: MultivariateNormal | TorchNormal, p: MultivariateNormal | TorchNormal) -> Tensor:
    if q.event_shape != p.event_shape:
        raise ValueError(f"The two have {q.event_shape[0]} and {p.event_shape[0]} dimensions. Pass the same size.")
    own = [normal._keywords for normal in (p, q) if isinstance(normal, MultivariateNormal)]
    jitter = own[0]["jitter"] if len(own) == 2 and own[0]["jitter"] == own[1]["jitter"] else 0.0
    *of_q, floor_q = _parts(q, jitter, True)
    *of_p, floor_p = _parts(p, jitter, False)
    keywords: dict[str, Any] = own[0] | {"jitter": jitter}
    return gaussian_kl(*of_q, *of_p, floor_q=floor_q, floor_p=floor_p, **keywords)
