"""The paper's test spectra, and spectra that traces cannot tell apart."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..ops.arguments import ArrayLike
from .inputs import as_float64

SPECTRA = ("geometric", "uniform", "lognormal", "two-point", "bimodal", "clustered")


def example_spectrum(kind: str, n: int = 1024, condition: float = 100.0, *, seed: int = 0) -> Tensor:
    """Returns the eigenvalues of one of `SPECTRA`, in ascending order. The lognormal and clustered ones are random.

    Args:
        kind: One of `SPECTRA`.
        n: How many eigenvalues.
        condition: The ratio of the greatest to the least. A random spectrum meets it only roughly.
        seed: For a random spectrum.

    Returns:
        A float64 tensor of shape (n,), whose least entry is 1.

    Raises:
        ValueError: An argument is out of range.

    Example:
        >>> from torch_tracelogdet import moments
        >>> moments.example_spectrum("geometric", 3).tolist()
        [1.0, 10.0, 100.0]
    """
    if kind not in SPECTRA or n < 2 or not condition >= 1:
        raise ValueError(
            f"Got {kind!r}, n={n} and condition={condition}. Pass one of {SPECTRA}, n >= 2, condition >= 1."
        )
    place = np.linspace(0, 1, n)
    random = np.random.default_rng(seed)
    values = {
        "geometric": condition**place,
        "uniform": 1 + (condition - 1) * place,
        "lognormal": np.exp(random.standard_normal(n) * math.log(condition) / 4),
        "two-point": np.where(np.arange(n) < n - 1, 1.0, condition),
        "bimodal": np.where(np.arange(n) < n // 2, 1.0, condition),
        "clustered": condition ** (np.arange(n) * 4 // n / 3) * random.uniform(0.99, 1.01, n),
    }[kind]
    return torch.from_numpy(np.sort(values / values.min()))


def spectrum_traces(eigenvalues: ArrayLike, order: int) -> Tensor:
    """Returns the traces of a matrix with these eigenvalues, of shape (..., order).

    Args:
        eigenvalues: Of shape (..., n).
        order: m, the number of traces.

    Returns:
        tr A to tr A^order, in float64.

    Example:
        >>> from torch_tracelogdet import moments
        >>> moments.spectrum_traces([1.0, 2.0], 3).tolist()
        [3.0, 5.0, 9.0]
    """
    values = as_float64(eigenvalues)
    return torch.stack([(values**k).sum(-1) for k in range(1, order + 1)], -1)


def equal_trace_spectra(support: ArrayLike, powers: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Returns two sets of weights on `support` with mean 1 and the same moments at `powers`, but different mean logs.

    This is the paper's proof that no estimator from finitely many traces can always be right. Of all such pairs, it
    returns the one whose mean logs differ most. `support` needs two more points than there are moments, 1 included.

    Args:
        support: Distinct positive points on both sides of 1, of shape (k,).
        powers: Those whose moments must agree.

    Returns:
        The two sets of weights, each of shape (k,).

    Raises:
        ValueError: The support has too few points.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> from torch_tracelogdet import moments
        >>> support = torch.tensor([0.1, 0.5, 1.5, 3.0], dtype=torch.float64)
        >>> first, second = moments.equal_trace_spectra(support, [2])
        >>> round((first * support**2).sum().item(), 6) == round((second * support**2).sum().item(), 6)
        True
    """
    from scipy.optimize import linprog

    x = as_float64(support).detach().cpu().numpy()
    exponents = np.array(sorted({*powers} - {0, 1}))
    if x.ndim != 1 or len(set(x)) < len(exponents) + 3 or not 0 < x.min() < 1 < x.max():
        raise ValueError(f"Pass at least {len(exponents) + 3} distinct positive points, on both sides of 1.")
    moments = (x / x.max()) ** exponents[:, None]
    normalised = np.stack([np.ones_like(x), x])
    zeros = np.zeros((2, len(x)))
    constraints = np.block([[normalised, zeros], [zeros, normalised], [moments, -moments]])
    programme = linprog(
        np.r_[np.log(x), -np.log(x)], A_eq=constraints, b_eq=np.r_[np.ones(4), np.zeros(len(exponents))]
    )
    return torch.from_numpy(programme.x[: len(x)]), torch.from_numpy(programme.x[len(x) :])
