"""Lets GPyTorch's own algebra take a structured covariance, and notices if that turns to an iteration."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gpytorch.distributions import MultivariateNormal
from linear_operator import settings
from linear_operator.operators import MaskedLinearOperator
from torch import Tensor

from .internals import announces_iteration


class WouldIterate(Exception):
    """GPyTorch was about to start conjugate gradients or Lanczos."""


@contextmanager
def without_iterations() -> Iterator[None]:
    """Raises `WouldIterate` if GPyTorch starts an iteration in here. Only its log tells which algorithm it chooses.

    The log is shared by all threads, so use `locked`. What other threads write to it meanwhile is passed on as before.
    """
    thread = threading.get_ident()
    logger = settings.verbose_linalg.logger
    is_shown = settings.verbose_linalg.on()

    def watch(record: logging.LogRecord) -> bool:
        if threading.get_ident() == thread and announces_iteration(record):
            raise WouldIterate
        return is_shown

    level = logger.level
    disabled = logger.disabled
    silenced = logging.root.manager.disable
    logger.addFilter(watch)
    logger.disabled = False
    logger.setLevel(logging.DEBUG)
    logging.disable(logging.NOTSET)
    try:
        with settings.verbose_linalg():
            yield
    finally:
        logger.removeFilter(watch)
        logger.disabled = disabled
        logger.setLevel(level)
        logging.disable(silenced)


def log_prob(residual: Tensor, marginal: MultivariateNormal, observed: Tensor | None, jitter: float) -> Tensor:
    covariance = marginal.lazy_covariance_matrix
    if jitter:
        covariance = covariance.add_jitter(jitter)
    if observed is not None:
        covariance = MaskedLinearOperator(covariance, observed, observed)
    mean = residual.new_zeros(*covariance.batch_shape, residual.shape[-1])
    return MultivariateNormal(mean, covariance).log_prob(residual)
