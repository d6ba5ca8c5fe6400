"""The RBF and Matern kernels, and their sums."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..errors import NumericalError
from ..ops.arguments import ArrayLike, as_float64
from ..ops.hosting import hosted, with_float64
from ..ops.internals import has_forward_hooks, transforms_active
from ..ops.stationary import INVERSE_LENGTHSCALES, SCALE, entries


class NativeKernel(torch.nn.Module, ABC):
    """A sum of stationary terms. It reads its tensors when it is called, so it follows an optimiser's steps."""

    _version = 2  # A `state_dict` records this. Under the first, kernels were plain objects and added nothing to one.

    def __new__(cls, *arguments: Any, **keywords: Any) -> "NativeKernel":
        # Here, so that it also serves a pickle of a plain object, and a subclass that calls `__init__` late or never.
        kernel = super().__new__(cls)
        torch.nn.Module.__init__(kernel)
        return kernel

    def __init__(self) -> None:
        pass

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parameters" in state:
            super().__setstate__(state)
            return
        for name, value in state.items():
            setattr(self, name, torch.nn.ModuleList(value) if name == "parts" else value)

    def __setattr__(self, name: str, value: Any) -> None:  # noqa: ANN401
        if name in self._parameters and not isinstance(value, torch.nn.Parameter):
            delattr(self, name)  # A number or a computed tensor may take a parameter's place.
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any) -> None:
        if metadata.get("version", 1) < 2:
            for name, value in self.state_dict(keep_vars=True).items():
                state.setdefault(prefix + name, value)
        super()._load_from_state_dict(state, prefix, metadata, *others)

    @abstractmethod
    def terms(self) -> Iterator["_Term"]: ...

    def table(self, X: Tensor, checked: bool = True) -> Tensor:
        """Returns the terms as `ops.stationary` takes them, for these points, and with a graph.

        Checking waits for a GPU.
        """
        terms = list(self.terms())
        table = torch.stack([term.row(X) for term in terms])
        if checked and not (transforms_active() or torch.compiler.is_compiling()):
            least, greatest = torch.stack(table.detach().aminmax()).tolist()
            if not (least >= 0 and greatest < math.inf):
                for term in terms:
                    term.check()
        return table

    @with_float64
    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        """Returns the covariances between points of shapes (..., p, d) and (..., q, d), of shape (..., p, q).

        They are computed in float64, and rounded once to the points' dtype. Points of shape (p,) have one dimension.
        """
        left, right = (x[:, None] if x.dim() == 1 else x for x in (left, right))
        if left.shape[-1] != right.shape[-1]:
            raise ValueError(f"The points have {left.shape[-1]} and {right.shape[-1]} dimensions. Pass the same width.")
        dtype = torch.promote_types(left.dtype, right.dtype)
        return entries(left, right, self.table(left), dtype if dtype.is_floating_point else torch.float64)

    def __add__(self, other: "NativeKernel") -> "NativeKernel":
        return Sum(self, other) if is_native_kernel(self) and is_native_kernel(other) else NotImplemented

    def __radd__(self, other: object) -> "NativeKernel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()


def is_native_kernel(kernel: object) -> bool:
    """Says whether our own code can evaluate it.

    A kernel with a call of its own, or a hook on its call, is another function.
    """
    if not isinstance(kernel, NativeKernel) or "forward" in vars(kernel) or has_forward_hooks(kernel):
        return False
    return type(kernel).__call__ is NativeKernel.__call__ and type(kernel).forward is NativeKernel.forward


class Sum(NativeKernel):
    def __init__(self, *parts: NativeKernel) -> None:
        self.parts: Any = torch.nn.ModuleList(parts)

    def terms(self) -> Iterator["_Term"]:
        return (term for part in self.parts for term in part.terms())

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class _Term(NativeKernel):
    nu: float

    def __init__(self, lengthscale: ArrayLike = 1.0, outputscale: ArrayLike = 1.0) -> None:
        self.lengthscale = lengthscale
        self.outputscale = outputscale
        # Tensors are checked when they are read, which on a GPU saves a synchronisation.
        if not (isinstance(lengthscale, Tensor) or isinstance(outputscale, Tensor)):
            self.check()

    def terms(self) -> Iterator["_Term"]:
        yield self

    def check(self) -> None:
        lengths, scale = (
            torch.as_tensor(hosted(x), dtype=torch.float64).detach() for x in (self.lengthscale, self.outputscale)
        )
        for name, values, is_sound, wanted in (
            ("lengthscale", lengths, lengths > 1e-300, "positive"),
            ("outputscale", scale, (scale >= 0) & scale.isfinite(), "finite and not negative"),
        ):
            if not is_sound.all():
                bad = values[~is_sound].flatten()[0].item()
                raise NumericalError(
                    f"The kernel's {name} holds {'a NaN' if math.isnan(bad) else f'{bad:g}'}, and must be {wanted}. "
                    "Constrain it, as exp(raw) does. In training, a lower learning rate often helps."
                )

    def row(self, X: Tensor) -> Tensor:
        d = X.shape[-1]
        smoothness = 0 if math.isinf(self.nu) else round(2 * self.nu)
        lengths, scale = (as_float64(x, X.device) for x in (self.lengthscale, self.outputscale))
        if lengths.shape not in ((), (1,), (d,), (1, 1), (1, d)):
            raise ValueError(
                f"lengthscale has shape {tuple(lengths.shape)}, and the points have {d} dimensions. Pass one number, "
                "or one for each dimension."
            )
        if scale.numel() != 1:
            raise ValueError(f"outputscale has shape {tuple(scale.shape)}. Pass one number.")
        inverse_lengthscales = (math.sqrt(smoothness or 1) / lengths.reshape(-1)).expand(d)
        return torch.cat([torch.full_like(scale.reshape(1), smoothness), scale.reshape(1), inverse_lengthscales])

    def __repr__(self) -> str:
        nu = "" if math.isinf(self.nu) else f"{self.nu}, "
        return f"{type(self).__name__}({nu}lengthscale={self.lengthscale}, outputscale={self.outputscale})"


class RBF(_Term):
    """The kernel outputscale * exp(-r^2 / 2), where r is the distance in units of the lengthscales.

    Call it as ``kernel(left, right)``, or pass it to a `KernelMatrix`. Sums of these kernels stay native.
    It is a module, so a `Parameter` that it is given is trained, saved and moved with the kernel's owner.

    Args:
        lengthscale: A positive number or tensor: one for all the dimensions, or one for each. A dimension with an
            infinite lengthscale is ignored. A tensor gets its gradient.
        outputscale: The variance, as a number or a tensor.

    Raises:
        ValueError: A lengthscale is not positive, or there is not one for each dimension.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> kernel = tld.kernels.RBF(lengthscale=[1.0, 2.0], outputscale=3.0)
        >>> kernel(torch.zeros(1, 2), torch.tensor([[0.0, 0.0], [0.0, 2.0]]))
        tensor([[3.0000, 1.8196]])
    """

    nu = math.inf


class Matern(_Term):
    """The Matern kernel. With t = sqrt(2 nu) r, it is outputscale * exp(-t) times 1, 1 + t, or 1 + t + t^2 / 3.

    Call it as ``kernel(left, right)``, or pass it to a `KernelMatrix`. Sums of these kernels stay native.
    It is a module, so a `Parameter` that it is given is trained, saved and moved with the kernel's owner.

    Args:
        nu: The smoothness: 0.5, 1.5 or 2.5. At 0.5, the gradient by two points that coincide is taken as zero.
        lengthscale, outputscale: As for `RBF`.

    Raises:
        ValueError: nu is none of those, or a lengthscale is not positive, or there is not one for each dimension.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> lengthscale = torch.tensor([0.5, 0.5], requires_grad=True)
        >>> kernel = tld.kernels.Matern(1.5, lengthscale) + tld.kernels.RBF(3.0)
        >>> tld.logdet(tld.KernelMatrix(kernel, torch.rand(1000, 2), noise=0.1)).backward()
        >>> lengthscale.grad.shape
        torch.Size([2])
    """

    def __init__(self, nu: float, lengthscale: ArrayLike = 1.0, outputscale: ArrayLike = 1.0) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu is {nu}. Pass 0.5, 1.5 or 2.5, or use RBF for the limit.")
        self.nu = float(nu)
        super().__init__(lengthscale, outputscale)


def kernel_of_table(term: Tensor) -> NativeKernel:
    """Returns the kernel that one row of a table describes."""
    smoothness = round(term[0].item())
    scale = term[SCALE]
    inverse_lengthscales = term[INVERSE_LENGTHSCALES]
    return (
        Matern(smoothness / 2, math.sqrt(smoothness) / inverse_lengthscales, scale)
        if smoothness
        else RBF(1 / inverse_lengthscales, scale)
    )
