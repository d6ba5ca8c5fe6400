"""Reads an autograd graph."""

from typing import Any

from torch import Tensor


def nodes_of(output: Tensor) -> list[Any]:
    """Returns the nodes that `output` was computed by, in a repeatable order."""
    seen: dict[Any, None] = {}
    pending: list[Any] = [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = None
            pending += [parent for parent, _ in node.next_functions]
    return list(seen)


def leaves_of(output: Tensor) -> list[Tensor]:
    """Returns the leaf tensors that `output` was computed from and that require a gradient, in a repeatable order."""
    return [node.variable for node in nodes_of(output) if hasattr(node, "variable")]
