"""The marginal log-likelihood and prediction for GPyTorch and BoTorch."""

try:
    import gpytorch  # noqa: F401
except ImportError as error:
    raise ImportError("torch_tracelogdet.gpytorch needs GPyTorch. Run: pip install gpytorch") from error

from .objective import TraceMarginalLogLikelihood
from .posterior import Posterior

__all__ = ["Posterior", "TraceMarginalLogLikelihood"]
