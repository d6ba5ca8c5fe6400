"""The marginal log-likelihood for GPyTorch and BoTorch."""

try:
    import gpytorch  # noqa: F401
except ImportError as error:
    raise ImportError("torch_tracelogdet.gpytorch needs GPyTorch. Run: pip install gpytorch") from error

from .objective import TraceMarginalLogLikelihood

__all__ = ["TraceMarginalLogLikelihood"]
