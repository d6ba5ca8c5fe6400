"""Sends a matrix down a route that the planner would not choose for it, for tests and the stress search."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from torch_tracelogdet.routes import costs, planner
from torch_tracelogdet.routes.probes.route import ProbesRoute


@contextmanager
def through(*names: str) -> Iterator[None]:
    """Lets the named routes go first, whatever they cost. Probes follow, and then Cholesky if all those decline."""
    # Probes of a sparse matrix start from its traces.
    kept = tuple(route for route in planner.ROUTES if route.name in (*names, "sparse traces", "probes", "cholesky"))
    with (
        mock.patch.object(planner, "ROUTES", kept),
        mock.patch.object(costs, "factorisation", lambda *_: math.inf),
        mock.patch.object(ProbesRoute, "least_cost", lambda *_: math.inf),
    ):
        yield
