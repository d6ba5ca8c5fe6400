"""How far the mean of z^T M z over Gaussian probes can lie from tr M, and what each way of missing is charged.

A quarter of the risk goes to the two edges of the spectrum. The rest is spread over every count of probes at which
the run could stop, so it may look as often as it likes.
"""

import math

import scipy.special
from torch import Tensor

LEAST_COUNT = 12
COUNT_STEP = 4


def share_of_run(earlier_runs: int) -> float:
    """Returns this run's share of the risk, where the planner has already tried probes on this matrix so often.

    The shares add up to 1.
    """
    return 0.1 / 2**earlier_runs if earlier_runs else 0.9


def least_energy(count: int, risk: float) -> float:
    """Returns the energy that so many probes have along one fixed unit vector, but for a chance of risk / 8.

    That energy is chi-squared.
    """
    return 2 * float(scipy.special.gammaincinv(count / 2, risk / 8)) * (1 - 1e-9)


def exponent(count: int, risk: float) -> float:
    """Returns t, where each of three tails at this count has a chance of exp(-t).

    With q = count / 4, the shares 3 / (q (q + 1)) add up to 1 over q = 3, 4, ...
    """
    q = count / COUNT_STEP
    return math.log(3 * q * (q + 1) / 3 / 0.75) - math.log(risk)


def norm_bound(mean_square: float, largest: float, count: int, t: float, n: int) -> float:
    """Bounds |M|_F, from the mean of z^T M^2 z and from |M|_2 <= `largest`.

    That mean is at least |M|_F^2 - 2 |M^2|_F sqrt(t / count) (Laurent and Massart 2000, Lemma 1), and
    |M^2|_F <= |M|_2 |M|_F <= |M|_F^2.
    """
    share = math.sqrt(t / count)
    by_edges = largest * share + math.sqrt((largest * share) ** 2 + mean_square)
    alone = math.sqrt(mean_square / (1 - 2 * share)) if share < 0.5 else math.inf
    return min(by_edges, alone, largest * math.sqrt(n))


def half_width(mean_square: float, largest: float, count: int, risk: float, n: int) -> float:
    """Bounds how far the probes' mean lies from the trace, by Theorem 1 of Cortinovis and Kressner (2022)."""
    t = exponent(count, risk)
    norm = norm_bound(mean_square, largest, count, t, n)
    return 2 * norm * math.sqrt(t / count) + 2 * min(largest, norm) * t / count


def count_for(mean_square: float, largest: float, allowed: float, risk: float, n: int) -> int:
    """Returns about the fewest probes whose half-width is allowed. It stops looking at n."""
    count = LEAST_COUNT
    while count < n and not half_width(mean_square, largest, count, risk, n) <= allowed:
        count += 8 * max(count // 160, 1)
    return count


def standard_error(samples: Tensor) -> Tensor:
    """Returns the standard error of the mean over the first dimension.

    It is widened by Student's t, so that 1.96 of them cover 95%.
    """
    count = len(samples)
    return samples.std(0) / math.sqrt(count) * float(scipy.special.stdtrit(count - 1, 0.975) / 1.959964)
