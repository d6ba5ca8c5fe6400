"""How a cell chooses its neighbours from some candidates. csrc/cpu/neighbour_choice.h does the same natively."""

import torch
from torch import Tensor

# They are found from the cell's centre, and then judged by all its members. Tuned on the spatial and the slow cases.
CANDIDATES_PER_NEIGHBOUR = 3


def take_turns(closeness: Tensor, count: int) -> Tensor:
    """Lets the members choose in turn, so that those in a crowd do not take all the places.

    Args:
        closeness: Of shape (..., members, candidates), and from 0 to about 1. A candidate at -inf is chosen last.

    Returns:
        Up to `count` of the candidates' numbers, the best first.
    """
    available = closeness.shape[-1]
    best = closeness.topk(min(count // 2, available)).indices
    turns = torch.arange(best.shape[-1], 0, -1, dtype=closeness.dtype, device=closeness.device).expand(best.shape)
    earliest_turn = torch.zeros_like(closeness).scatter_(-1, best, turns).amax(-2)
    return (earliest_turn + closeness.amax(-2) / 2).topk(min(count, available)).indices
