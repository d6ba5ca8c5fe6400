"""One batch of probes, by Lanczos. It asks for its products, so that others can share the passes."""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...linalg.certificate import NotDefinite
from ...linalg.inverse import Whitening
from ...linalg.lanczos import Lanczos
from .quadrature import Rules

T = TypeVar("T")
# Work that yields vectors, is sent A times them, and at last returns something.
Passes = Generator[Tensor, Tensor, T]

MAX_STEPS = 1000


class Run(NamedTuple):
    """What one batch of probes gave.

    Attributes:
        pilots: The rules of the first few probes, at a step that the others had no say in.
        solutions: About B^-1 times the probes.
    """

    rules: Rules
    pilots: Rules
    solutions: Tensor
    finished: bool


def run_batch(B: Whitening, probes: Tensor, residual: float, pilots: int = 1) -> Passes[Run]:
    """Runs until the residual of B x = z is this share of z, in the mean square."""
    lanczos = Lanczos(probes)
    norms, solution, direction = lanczos.norms, torch.zeros_like(probes), torch.zeros_like(probes)
    # T = L D L^T gives the solution by short recurrences: `ratio` is L's last entry, and `left` the residual's share.
    ratio, left = torch.zeros_like(norms), torch.ones_like(norms)
    history, pilot_steps, finished = list[Tensor](), 0, False
    while not finished and len(history) < MAX_STEPS:
        vector, before, spread = lanczos.vector, lanczos.beta, B.spread(lanczos.vector)
        alpha, beta = lanczos.advance(B.collect(spread, (yield spread))), lanczos.beta
        pivot = alpha - ratio * before
        solution.addcmul_(direction.mul_(-ratio).add_(vector), left / pivot)
        ratio = beta / pivot
        left = -left * ratio
        spread_norm = torch.linalg.vector_norm(spread / B.system.weights[:, None], dim=0)
        history.append(torch.stack([alpha, beta, spread_norm, pivot, left]).cpu())
        if not (history[-1][3] > 0).all():
            B.test_floor(0.0)
            raise NotDefinite("Lanczos met a direction of negative curvature")
        squares = history[-1][4].square()
        pilot_steps = pilot_steps or len(history) * bool(squares[:pilots].mean() <= max(residual**2, 1e-4))
        finished = bool(pilot_steps and squares.mean() <= residual**2)
    alphas, betas, spread_norms = torch.stack(history, -1)[:3].numpy()
    error = B.product_error(float(spread_norms.max()), float((abs(alphas) + 2 * betas).max()))
    energies, early = norms.square().cpu().numpy(), (slice(pilots), slice(pilot_steps or None))
    rules = Rules.of(alphas, betas, energies, B.size, error)
    return Run(
        rules, Rules.of(alphas[early], betas[early], energies[:pilots], B.size, error), solution * norms, finished
    )
