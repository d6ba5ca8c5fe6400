"""Finds what a user's function is differentiable in."""

from typing import Any

from torch import Tensor


def leaves_of(output: Tensor) -> list[Tensor]:
    """The leaf tensors that `output` was computed from and that require a gradient, in a repeatable order."""
    leaves, seen = [], set()
    pending: list[Any] = [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
            pending += [parent for parent, _ in node.next_functions]
    return leaves
