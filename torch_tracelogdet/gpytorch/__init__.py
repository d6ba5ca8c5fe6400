"""Objectives, fitting and prediction for GPyTorch and BoTorch."""

try:
    import gpytorch  # noqa: F401
except ImportError as error:
    raise ImportError("torch_tracelogdet.gpytorch needs GPyTorch. Run: pip install gpytorch") from error

from .certified import Fit
from .fitting import fit
from .minibatches import VecchiaMarginalLogLikelihood
from .objective import TraceMarginalLogLikelihood
from .posterior import Posterior

__all__ = ["Fit", "Posterior", "TraceMarginalLogLikelihood", "VecchiaMarginalLogLikelihood", "fit"]
