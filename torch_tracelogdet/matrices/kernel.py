"""Kernel matrices that are never stored."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..ops.rounding import unit_roundoff
from .base import Index, Sensitivity, TiledMatrix
from .dense import check_asymmetry, indefinite_error
from .graph import leaves_of
from .team import Team

# Small enough that a kernel's temporaries stay in cache.
_TILE = 576


class KernelMatrix:
    """kernel(X, X) + diag(noise), evaluated a tile at a time and never stored. It is accepted wherever A is.

    Gradients reach `X`, `noise`, and every leaf tensor that the kernel uses, such as a module's parameters.

    Args:
        kernel: Takes inputs of shapes (p, ...) and (q, ...), and returns their (p, q) covariances, as a tensor or a
            linear operator. It must be positive semidefinite and deterministic. Neither can be fully checked.
        X: The n inputs, along the first dimension.
        noise: A positive number, or one for each row. It is also the floor.
        group: A `torch.distributed` process group to split the tiles over. Every rank passes the same arguments,
            and gets the whole value and the whole gradients.
    """

    def __init__(
        self,
        kernel: Callable[[Tensor, Tensor], Any],
        X: Tensor,
        noise: Tensor | float,
        *,
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        self.kernel, self.X, self.noise, self.group = kernel, torch.as_tensor(X), noise, group
        if self.X.dim() == 0:
            raise ValueError("X is a single number. Pass the n inputs along the first dimension.")
        self._noise()

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self.X), len(self.X)])

    def _team(self) -> Team:
        return Team(self.group if len(self.X) > _TILE else None, self.X.device)

    def _noise(self) -> Tensor:
        """For each row, in float64."""
        noise = torch.as_tensor(self.noise, dtype=torch.float64, device=self.X.device)
        if noise.shape not in ((), (1,), (len(self.X),)):
            raise ValueError(
                f"noise has shape {tuple(noise.shape)}. Pass a number, or one for each of the {len(self.X)} rows."
            )
        if not (noise.isfinite() & (noise > 0)).all():
            raise ValueError(
                f"The noise is {noise.min().item():g} somewhere, and must be positive and finite. Constrain it, as "
                "softplus(raw) + 1e-6 does."
            )
        return noise.expand(len(self.X))

    def _evaluate(self, left: Tensor, right: Tensor) -> Tensor:
        block = self.kernel(left, right)
        block = block if isinstance(block, Tensor) else block.to_dense()
        if block.shape != (len(left), len(right)) or not block.is_floating_point():
            raise ValueError(
                f"The kernel returned {block.dtype} of shape {tuple(block.shape)} for {len(left)} by {len(right)} "
                "inputs. It must return their covariances as one real matrix, with no batch dimension."
            )
        return block

    def _parameters(self) -> tuple[list[Tensor], torch.dtype]:
        """The leaves that the kernel's output depends on, and its dtype, from one small evaluation."""
        sample = self._evaluate(self.X[:2].detach(), self.X[:3].detach())
        return leaves_of(sample), sample.dtype


class StreamedKernel(TiledMatrix):
    """A `KernelMatrix` with the tensors that it stood for during one call."""

    def __init__(
        self, source: KernelMatrix, X: Tensor, noise: Tensor, parameters: list[Tensor], dtype: torch.dtype
    ) -> None:
        self._source, self._X, self._noise, self._parameters = source, X, noise.detach(), parameters
        self.n, self.device, self.roundoff = len(X), X.device, unit_roundoff(dtype)
        self.tile = 4096 if X.is_cuda else _TILE
        self.streamed = self.n > _TILE
        self.team = source._team()

    def inspect(self) -> None:
        """Reads the blocks on the diagonal, which is as much as can be checked without a whole pass."""
        diagonal, asymmetry, size = [], 0.0, 0.0
        for start in range(0, self.n, 192):
            block = self.block(slice(start, start + 192), slice(start, start + 192))
            diagonal.append(block.diagonal().clone())
            asymmetry, size = math.hypot(asymmetry, (block - block.T).norm()), math.hypot(size, block.norm())
        self._diagonal = torch.cat(diagonal)
        check_asymmetry(asymmetry / (size or 1.0), 0.0, self.roundoff, ())
        if self._diagonal.min() <= 0:
            raise indefinite_error(f"its diagonal holds {self._diagonal.min().item():.3g}", ())
        self.norm = self._diagonal.sum().item()
        # A kernel may round an entry differently in a tile of another shape, so low precision always counts.
        rounding = self.roundoff * self.norm if self.roundoff > 1e-10 else 0.0
        self.asymmetry = max(asymmetry * math.sqrt(max(self.n / 192, 1)), rounding / 8)
        self.team.require_same(self.norm, size)

    def diagonal(self) -> Tensor:
        return self._diagonal

    def _finite(self, block: Tensor) -> Tensor:
        if not block.sum().isfinite() and not block.isfinite().all():
            raise ValueError(
                f"The kernel returned {'a NaN' if block.isnan().any() else 'an infinity'}. Check its parameters and "
                "the inputs. In training, a lower learning rate often helps."
            )
        return block

    def block(self, rows: Index, columns: Index) -> Tensor:
        X = self._X.detach()
        block = self._finite(self._source._evaluate(X[rows], X[columns]))
        if isinstance(rows, slice) and rows != columns:
            return block
        block = block.to(torch.float64, copy=True)
        if isinstance(columns, slice) and isinstance(rows, Tensor):
            block[torch.arange(len(rows), device=self.device), rows] += self._noise[rows]
        else:
            block.diagonal().add_(self._noise[rows])
        return block

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor | None]:
        """Evaluates each tile again, with a graph that lives only for that tile."""
        X, wanted = self._X.detach(), self._X.requires_grad
        totals = [
            torch.zeros(x.shape, dtype=torch.float64, device=x.device) for x in (X, self._noise, *self._parameters)
        ]
        with self.team.together():
            for rows, columns in self.spans():
                left = X[rows].requires_grad_(wanted)
                right = left if rows == columns else X[columns].requires_grad_(wanted)
                with torch.enable_grad():
                    block = self._source._evaluate(left, right)
                weights = self._weights(sensitivity, rows, columns, block.detach())
                if rows == columns:
                    totals[1][rows] += weights.diagonal()
                if not block.requires_grad:
                    continue
                inputs = [(left, totals[0][rows]), (right, totals[0][columns])][: wanted * (1 + (rows != columns))]
                inputs += zip(self._parameters, totals[2:], strict=True)
                # The graph is kept because part of it, such as a constraint, may lie outside the kernel.
                found = torch.autograd.grad(
                    block, [x for x, _ in inputs], weights.to(block.dtype), retain_graph=True, allow_unused=True
                )
                for (_, total), gradient in zip(inputs, found, strict=True):
                    if gradient is not None:
                        total.add_(gradient, alpha=1 if rows == columns else 2)
            self.team.add_up(*totals)
        if not all(total.isfinite().all() for total in totals):
            raise ValueError(
                "The kernel's gradient is NaN or infinite. A square root at zero distance often does this."
            )
        gradients = [total.to(x.dtype) for total, x in zip(totals, (X, self._noise, *self._parameters), strict=True)]
        return [gradients[0] if wanted else None, *gradients[1:]]

    def _weights(self, sensitivity: Sensitivity, rows: slice, columns: slice, block: Tensor) -> Tensor:
        if sensitivity.explicit is not None and sensitivity.left is None:
            return sensitivity.explicit[rows, columns] * sensitivity.gain
        if sensitivity.slope and rows == columns:
            block = block.double() + torch.diag(self._noise[rows])
        weights = torch.empty(block.shape, dtype=sensitivity.dtype, device=self.device)
        sensitivity.fill(weights, rows, columns, block)
        if sensitivity.explicit is not None:
            weights += sensitivity.explicit[rows, columns] * sensitivity.gain
        return weights
