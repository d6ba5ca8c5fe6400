"""The accounts of a fold: what each step added, and how far its rounding can have moved log det."""

import math
from dataclasses import dataclass

# Rounds a floor down, past the few float64 operations that made it.
_DOWN = 1 - 1e-12


@dataclass
class Entry:
    """A step that should have made scale * B (centre - B), or the first B, and is off by `error` (Frobenius).

    Attributes:
        floor: Of the exact result, as far as was known at the time. It may be negative.
    """

    error: float
    floor: float
    centre: float = math.nan
    scale: float = 1.0


class Ledger:
    """log det of the exact first matrix = log det of the present one + a term in [lower, upper] +- `allowance`."""

    def __init__(self, n: int, error: float, floor: float) -> None:
        self.n = n
        self.entries = [Entry(error, floor)]
        self.lower = self.upper = 0.0  # per row
        self.gain = 1.0  # what a tiny eigenvalue has been multiplied by
        self.noise = error  # how far it may have been moved

    @property
    def floor(self) -> float:
        """The floor of the present matrix."""
        return self.entries[-1].floor * _DOWN - self.entries[-1].error

    def record(self, entry: Entry, lower: float, upper: float) -> None:
        """Enters a step. `lower` and `upper` bound the mean log eigenvalue of centre - B."""
        self.entries.append(entry)
        log_scale = math.log(entry.scale)
        rounding = 2**-50 * (abs(log_scale) + abs(lower) + abs(upper) + abs(self.lower) + abs(self.upper))
        self.lower -= upper + log_scale + rounding
        self.upper -= lower + log_scale - rounding
        self.gain *= entry.scale * entry.centre
        self.noise = self.noise * entry.scale * entry.centre + entry.error

    def close(self, floor: float) -> tuple[float, float]:
        """Returns the allowance per row, and a floor for the exact first matrix, given a floor for the present one.

        A floor for B (centre - B) is also one for B, so a floor that is proven late reaches back to every step.
        """
        allowance = exact = 0.0
        for entry in reversed(self.entries):
            exact = max(entry.floor, floor - entry.error) * _DOWN
            least = min(exact, max(floor, exact - entry.error))
            if not least > 0:
                return math.inf, 0.0
            allowance += entry.error / (least * math.sqrt(self.n))
            # The lesser root of scale x (centre - x) = exact, in the form that does not cancel.
            product = exact / entry.scale
            floor = 2 * product / (entry.centre + math.sqrt(max(entry.centre**2 - 4 * product * (1 - 1e-9), 0))) * _DOWN
        return allowance / _DOWN, exact

    def spent(self) -> float:
        """Returns the width per row that is used up, as far as is known."""
        known = (entry for entry in self.entries if entry.floor > 2 * entry.error)
        rounding = sum(entry.error / (entry.floor - entry.error) for entry in known) / math.sqrt(self.n)
        return self.upper - self.lower + 2 * rounding
