"""A monotone warp of skewed targets, from a straight line to nearly a log.

Prices and the like are products of their causes. Their log is a sum, which is far easier to learn. The warp is the one
under which an additive model best predicts the targets themselves (after Box and Cox, 1964), so it is straight unless
the rows show that bending helps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..columns import Columns
from ..search import sample_of

# A bend this small is none, and saves a case.
_STRAIGHT = 1e-12
_BENDS = (_STRAIGHT, 0.3, 0.6, 1.2, 2.5, 5.0, 10.0, 20.0)
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
_ANCHOR_LEVEL = 0.01
# The additive model has at most so many rows, and fewer where its kernel would take more than so many terms.
_MOST_ROWS = 768
_MOST_TERMS = 1e8
# The bends are averaged as if by their likelihoods on so many rows.
_SHARPNESS = 40
# Bending starts where it wins by the first of these many standard errors, and is whole at the second.
_EVIDENCE = (1.0, 3.0)


class Warp(NamedTuple):
    """log(1 + bend (t - anchor)) / bend from `anchor` to `top`, and straight beyond them; then standardised.

    It takes standardised targets t. Each field is a number.
    """

    anchor: Tensor
    top: Tensor
    bend: Tensor
    centre: Tensor
    spread: Tensor

    @classmethod
    def straight(cls, like: Tensor) -> "Warp":
        return cls(*like.new_tensor([0.0, 0.0, _STRAIGHT, 0.0, 1.0]))

    @classmethod
    def with_bend(cls, bend: float, targets: Tensor) -> "Warp":
        anchor = targets.sort().values[int(_ANCHOR_LEVEL * len(targets))]
        raw = cls(anchor, targets.max(), *targets.new_tensor([max(bend, _STRAIGHT), 0.0, 1.0]))
        warped = raw.forward(targets)
        return raw._replace(centre=warped.mean(), spread=warped.std(correction=0))

    def _inside(self, targets: Tensor) -> Tensor:
        return targets.clamp(self.anchor, self.top) - self.anchor

    def forward(self, targets: Tensor) -> Tensor:
        inside = self._inside(targets)
        beyond = (targets - self.anchor - inside) / (1 + self.bend * inside)
        return (torch.log1p(self.bend * inside) / self.bend + beyond - self.centre) / self.spread

    def inverse(self, values: Tensor) -> Tensor:
        raw = self.centre + self.spread * values
        inside = raw.clamp_min(0).clamp_max(torch.log1p(self.bend * (self.top - self.anchor)) / self.bend)
        curved = torch.expm1(self.bend * inside) / self.bend
        return self.anchor + curved + (raw - inside) * (1 + self.bend * curved)

    def stretch(self, targets: Tensor) -> Tensor:
        """Returns the slope of the inverse, where that gives these targets."""
        return self.spread * (1 + self.bend * self._inside(targets))

    def smearing(self, values: Tensor, predicted: Tensor) -> Tensor:
        """Returns what to add to predictions of warped values, so that their mean is right after the way back.

        This is the estimate of Duan (1983), which does not take the errors to be normal.
        """
        rate = self.bend * self.spread
        of_values, of_predicted = (torch.log1p(torch.expm1(rate * x).mean()) / rate for x in (values, predicted))
        return of_values - of_predicted - (values - predicted).mean()


def _additive_kernel(inputs: Tensor, columns: Columns) -> Tensor:
    """Returns a line and a Brownian motion in rank for each number, and an effect for each level."""
    numbers = columns.numbers_in(inputs).double()
    ranks = torch.searchsorted(numbers.T.sort().values.contiguous(), numbers.T.contiguous()).T / len(numbers)
    brownian = ranks.sum(1) + ranks.sum(1, keepdim=True) - torch.cdist(ranks, ranks, p=1)
    K = numbers @ numbers.T + brownian
    for place in columns.levels:
        K += inputs[:, place, None] == inputs[:, place]
    return K / inputs.shape[1:].numel() + 10


def _squared_errors(warp: Warp, targets: Tensor, eigenvalues: Tensor, vectors: Tensor) -> Tensor:
    """Returns those of a ridge regression of the warped targets, for each row from the others."""
    values = warp.forward(targets)
    inverses = 1 / (eigenvalues[:, None].clamp_min(0) + eigenvalues.new_tensor(_RIDGES))
    errors = vectors @ (inverses * (values @ vectors)[:, None]) / (vectors.square() @ inverses)
    predicted = values - errors[:, errors.square().sum(0).argmin()]
    return (warp.inverse(predicted + warp.smearing(values, predicted)) - targets).square()


def best_warp(inputs: Tensor, columns: Columns, targets: Tensor) -> Warp:
    """Chooses the warp for standardised targets, of which none is missing."""
    skew = targets.pow(3).mean().clamp(0, 1).item()
    if not skew or len(targets) < 8:
        return Warp.straight(targets)
    count = min(_MOST_ROWS, int(math.sqrt(_MOST_TERMS / inputs.shape[1:].numel())) + 8)
    # Even steps through the sorted targets, so that the rare large ones, which make the mean, are among the rows.
    ranks = torch.linspace(0, len(targets) - 1, min(count, len(targets)), dtype=torch.float64).round().long()
    shuffled = sample_of(len(targets), len(targets), targets.device)
    rows = shuffled[targets[shuffled].argsort(stable=True)[ranks.to(targets.device)]]
    spectrum = torch.linalg.eigh(_additive_kernel(inputs[rows], columns))
    errors = torch.stack([_squared_errors(Warp.with_bend(bend, targets), targets[rows], *spectrum) for bend in _BENDS])
    weights = (-_SHARPNESS / 2 * errors.mean(1).clamp_min(1e-300).log()).softmax(0)
    gains = errors[0] - errors[errors.mean(1).argmin()]
    significance = (gains.mean() / gains.std().clamp_min(1e-300)).item() * math.sqrt(len(gains))
    trust = min(max((significance - _EVIDENCE[0]) / (_EVIDENCE[1] - _EVIDENCE[0]), 0), 1) * skew
    return Warp.with_bend(math.expm1(trust * (weights @ weights.new_tensor(_BENDS).log1p()).item()), targets)
