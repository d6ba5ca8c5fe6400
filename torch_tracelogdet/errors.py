"""The exceptions and the warning that users can catch."""

import sys
import warnings

import torch


class NumericalError(ValueError, torch.linalg.LinAlgError):  # type: ignore[name-defined]
    """The numbers are at fault, and not the program: a sampler or a line search may try others.

    BoTorch and Pyro reject a proposal on a `RuntimeError` that says "singular", as torch's Cholesky raises. Pyro first
    wraps any `ValueError` in one of its own, so it is also told how to see through that.
    """

    def __init__(self, message: str = "") -> None:
        hint = "" if "singular" in message else " (A sampler may reject this point, as it does a singular matrix.)"
        super().__init__(message + hint)
        if integrator := sys.modules.get("pyro.ops.integrator"):
            integrator.register_exception_handler(__package__, _is_numerical, warn_on_overwrite=False)


def _is_numerical(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, NumericalError) or _is_numerical(error.__cause__))


class NotPositiveDefiniteError(NumericalError):
    """The matrix is indefinite or numerically singular.

    It is a `ValueError` and a `torch.linalg.LinAlgError`, so handlers written for torch's Cholesky catch it too.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> try:
        ...     tld.logdet(-torch.eye(2))
        ... except tld.NotPositiveDefiniteError as error:
        ...     print(str(error)[:35])
        The matrix is not positive definite
    """


class FloorError(NumericalError):
    """The matrix has an eigenvalue below the `floor` that was promised.

    It is a `ValueError` and a `torch.linalg.LinAlgError`. Pass the noise variance, and not its square root.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> try:
        ...     tld.logdet(torch.eye(2), floor=5.0)
        ... except tld.FloorError as error:
        ...     print(str(error)[:28])
        floor=5 is not a lower bound
    """


class BudgetError(MemoryError, ValueError):
    """The work would not fit `memory_budget`. Nothing was allocated.

    It is a `MemoryError` and a `ValueError`. Raise the budget, or pass a `KernelMatrix`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> try:
        ...     tld.logdet(torch.eye(100), memory_budget=1000)
        ... except tld.BudgetError as error:
        ...     print(str(error)[:26])
        A dense matrix of size 100
    """


class ConvergenceWarning(UserWarning):
    """`tol` could not be certified, or the gradient may lose more nats than it allows.

    The interval still holds the true value. The message says what would help.

    Example:
        >>> import warnings, torch_tracelogdet as tld
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tld.ConvergenceWarning)  # in here, a fit stops at the first one
    """


class ApproximationWarning(UserWarning):
    """The result is an approximation, with no bound on its error.

    The GPyTorch objective gives it where it leaves a covariance, such as a grid's, to GPyTorch's iterations.
    So do ``Posterior(method="vecchia")``, and minibatches whose features depend on the rest of the batch.

    Example:
        >>> import warnings, torch_tracelogdet as tld
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", tld.ApproximationWarning)  # in here, approximations are accepted
    """


def for_item(index: tuple[int, ...]) -> str:
    """Names an item of a batch, for a message: " for batch item 3", or nothing for a single matrix."""
    return f" for batch item {index[0] if len(index) == 1 else index}" if index else ""


def floor_error(floor: float, eigenvalue: float, index: tuple[int, ...], evidence: str = "traces") -> FloorError:
    return FloorError(
        f"floor={floor:g} is not a lower bound{for_item(index)}: its {evidence} show an eigenvalue of "
        f"{eigenvalue:.3g} or less. Pass the noise variance, or leave floor out."
    )


def require_finite_targets(y: torch.Tensor) -> None:
    if not y.isfinite().all():
        raise NumericalError("y holds a NaN or an infinity. Leave those rows out, of y and of the covariance.")


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Gives a warning, and blames the first caller outside this package and torch."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", __package__):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
