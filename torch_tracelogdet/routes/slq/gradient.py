"""The gradient from probes: B^-1 = c I + E[(B^-1 z - c z) z^T], where only the second part is sampled.

It is unbiased, so with p probes and d parameters a fit loses about d noise / 2p nats, at any n.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...common import tuning
from ...common.goal import Goal
from ...linalg.inverse import Inverse, Whitening
from ...matrices.sensitivity import LowRank, Sensitivity
from .outliers import ControlVariate
from .quadrature import Rules

# With it, no large loss on the GP cases at n = 2048 and 8192 was over 1.4 times what
# `noise_concentration` foretold.
_FEWEST_DIRECTIONS = 800  # guard


def best_share(rules: Rules, allowed: bool) -> tuple[float, float]:
    """Returns c, and the noise: the worse of a parameter that keeps B's eigenvectors, and one that mixes them all."""
    x = rules.nodes
    choices = []
    shares = np.linspace(0, 1, 21) / rules.mean_of(x) if allowed else np.zeros(1)
    for share in shares:
        left = 1 - share * x
        mixing = (rules.mean_of(x) * rules.mean_of(left**2 / x) + rules.mean_of(left) ** 2) / 2
        choices.append((max(rules.mean_of(left**2), mixing), float(share)))
    return min(choices)[::-1]


def noise_concentration(signal: float, n: int) -> float:
    """Returns how many times the mean noise a parameter may meet, where A lies so many nats a row above its floor.

    It acts along only some directions, and B's outliers lie there too. Those that hold signal are about that share of
    them all. A long lengthscale acts along a few hundred, whatever n is.
    """
    return max(1 / max(signal, tuning.LEAST_SIGNAL), n / _FEWEST_DIRECTIONS, 1.0)


def noise_met(rules: Rules, share: float, noise: float, signal: float, n: int) -> float:
    """Returns the noise that a parameter meets.

    `signal` is the whitening's. Only tails that are heavier than a normal's concentrate it.
    """
    x = rules.nodes
    squares = (1 - share * x) ** 2
    signal = signal + rules.mean_of(np.log(x) - x + 1)
    by_tails = rules.mean_of(squares**2) / max(3 * rules.mean_of(squares), 1e-300)
    return max(noise, min(noise * noise_concentration(signal, n), by_tails))


def probes_for(noise: float, goal: Goal) -> float:
    """Returns the probes that keep the promise.

    The loss is about chi-squared, and this allows for 2.5 deviations of it.
    """
    return (goal.parameters + 2.5 * math.sqrt(2 * goal.parameters)) * noise / (1.5 * goal.nats)


def probes_for_outliers(noise: float, goal: Goal) -> float:
    """Returns so many that a parameter which meets this noise loses half the nats, in the mean."""
    return noise / goal.nats


def harmless_noise(probes: float, goal: Goal) -> float:
    """Returns the noise at which a parameter loses an eighth of the nats, in the mean."""
    return probes * goal.nats / 4


def residual_for(n: int, goal: Goal) -> float:
    """Returns the residual to stop Lanczos at.

    Stopping Lanczos at this residual r loses at most n r^2 / 4 nats. But the error is orthogonal to every polynomial in
    B of a lower degree, and on the benchmark a fit met under a hundredth of it.
    """
    return math.sqrt(8 * goal.nats / n)


class ProbedInverse(Inverse):
    def __init__(
        self, B: Whitening, share: float, pairs: list[tuple[Tensor, Tensor]], variates: Sequence[ControlVariate] = ()
    ) -> None:
        """Takes batches of z and B^-1 z, as `pairs`. The probes take the control variates in turn."""
        self._variates = variates
        self.system = B.system
        self.rough_solves = B.rough_solves
        self._B = B
        self._share = share
        self._pairs = pairs

    def apply(self, vectors: Tensor) -> Tensor:
        return self._B.apply(vectors)

    def sensitivity(self) -> Sensitivity:
        count = sum(z.shape[1] for z, _ in self._pairs)
        left = [z for z, _ in self._pairs]
        right = [(x - self._share * z) / (2 * count) for z, x in self._pairs]
        for turn, variate in enumerate(self._variates):
            own = slice(turn, None, len(self._variates))
            served = 0
            for (z, _), rest in zip(self._pairs, right, strict=False):
                rest[:, own] -= variate.times(z[:, own]) / (2 * count)
                served += z[:, own].shape[1]
            if len(variate.gains):
                left.append(variate.basis)
                right.append(variate.basis * variate.gains * served / (2 * count))
        of_left, of_right = (torch.cat([self._B.lift(part) for part in side], 1) for side in (left, right))
        return Sensitivity(self._B.gram(self._share), LowRank(of_left, of_right))
