"""Sends a matrix down a route, or a GPU down a path, that would not be chosen for it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import torch

from torch_tracelogdet.ops import backends, small_dense
from torch_tracelogdet.planning import costs, planner, problem
from torch_tracelogdet.planning.candidates.slq import SlqCandidate


@contextmanager
def with_the_planner() -> Iterator[None]:
    """Sends small dense input to the planner, and has that ignore what an iterative route costs to start."""
    with mock.patch.object(small_dense, "takes_size", lambda *_: False), mock.patch.object(problem, "_LEAST_CALLS", 0):
        yield


@contextmanager
def through(*names: str) -> Iterator[None]:
    """Lets the named routes go first, whatever they cost. Probes follow, and then Cholesky if all those decline."""
    assert set(names) <= {route.name for route in planner.LOG_DET}
    # Probes of a sparse matrix start from its traces.
    kept = tuple(route for route in planner.LOG_DET if route.name in (*names, "sparse_traces", "slq", "cholesky"))
    with (
        with_the_planner(),
        mock.patch.object(planner, "LOG_DET", kept),
        mock.patch.object(costs, "factorisation", lambda *_: math.inf),
        mock.patch.object(SlqCandidate, "least_cost", lambda *_: math.inf),
    ):
        yield


@contextmanager
def float64_cost(device: torch.device, cost: int = 64) -> Iterator[None]:
    """Has a GPU take the paths of a card whose float64 is so many times slower than its float32."""
    with mock.patch.dict(backends._cards, {device: backends.card(device)._replace(float64_cost=cost)}):
        yield
