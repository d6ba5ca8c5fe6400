"""The exceptions and the warning that users can catch."""

import torch


class NotPositiveDefiniteError(ValueError, torch.linalg.LinAlgError):  # type: ignore[name-defined]
    """The matrix is indefinite or numerically singular. Handlers written for torch's Cholesky catch it too."""


class FloorError(ValueError):
    """The matrix has an eigenvalue below the floor that was promised."""


class BudgetError(MemoryError, ValueError):
    """The work would not fit the memory budget. Nothing was allocated."""


class ConvergenceWarning(UserWarning):
    """`tol` could not be certified. The interval still holds the true value."""


def for_item(index: tuple[int, ...]) -> str:
    """Names an item of a batch, for a message: " for batch item 3", or nothing for a single matrix."""
    return f" for batch item {index[0] if len(index) == 1 else index}" if index else ""


def floor_error(floor: float, eigenvalue: float, index: tuple[int, ...], evidence: str = "traces") -> FloorError:
    return FloorError(
        f"floor={floor:g} is not a lower bound{for_item(index)}: its {evidence} show an eigenvalue of "
        f"{eigenvalue:.3g} or less. Pass the noise variance, or leave floor out."
    )
