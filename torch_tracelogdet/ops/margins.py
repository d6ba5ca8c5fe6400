"""The factors by which a bound is enlarged, so that it may leave small terms out.

Each bound is written to first order in errors that have been checked to be small, and is itself computed in float64.
"""

# Covers the rounding of the bound's own arithmetic, and of the norms that it takes: sums of under 10^12 terms.
ROUND_UP = 1.001
# Cover 1 / (1 - e), and that times 1 + e, for a relative error e whose bound, with a margin of its own, is under 0.01.
ONE_TERM = 1.01
TWO_TERMS = 1.02
# The same for a fold's whitening, whose error e is only known to be under 0.02: two such terms, and four.
TWO_WIDE_TERMS = 1.05
FOUR_WIDE_TERMS = 1.1
