"""A repeatable, differentiable log-determinant, with an interval that is sure to hold the true value.

The names in `__all__` here, and in `kernels`, `moments`, `nn`, `distributions`, `gpytorch` and `sklearn`, are public.
Everything else may change.
"""

import importlib
from types import ModuleType

from . import kernels, moments, nn
from ._moved import keep_old_names
from .api import logdet_op  # noqa: F401  Registers the op.
from .api.gaussian import estimate_kl, estimate_log_prob, gaussian_kl, gaussian_log_prob
from .api.logdet import estimate, logdet
from .api.pencil import Pencil
from .api.posterior import Posterior
from .api.solve import estimate_solve, solve
from .api.traces import ProbedTraces, probe_traces, trace_powers
from .api.vecchia import Vecchia
from .common.estimate import Estimate
from .errors import ApproximationWarning, BudgetError, ConvergenceWarning, FloorError, NotPositiveDefiniteError
from .matrices.gram import Gram
from .matrices.kernel import KernelMatrix
from .matrices.operator import Operator
from .moments import from_traces, k0m
from .ops.backends import build_info, set_backend

__version__ = "0.2.0"
__all__ = [
    "ApproximationWarning",
    "BudgetError",
    "ConvergenceWarning",
    "Estimate",
    "FloorError",
    "Gram",
    "KernelMatrix",
    "NotPositiveDefiniteError",
    "Operator",
    "Pencil",
    "Posterior",
    "ProbedTraces",
    "Vecchia",
    "build_info",
    "estimate",
    "estimate_kl",
    "estimate_log_prob",
    "estimate_solve",
    "from_traces",
    "gaussian_kl",
    "gaussian_log_prob",
    "k0m",
    "kernels",
    "logdet",
    "moments",
    "nn",
    "probe_traces",
    "set_backend",
    "solve",
    "trace_powers",
]
keep_old_names()


def __getattr__(name: str) -> ModuleType:
    # GPyTorch, Pyro and scikit-learn are optional, and slow to import.
    if name in ("gpytorch", "distributions", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
