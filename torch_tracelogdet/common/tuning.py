"""Every constant that was tuned, with what it was tuned against. None affects whether an interval holds.

"The GP cases" are the 14 fitted cases of the benchmarks at n = 8192, "the slow cases" the six of them whose spectrum
decays slowly, and "the spatial cases" `argo` and `satellite`. docs/reference/benchmarks.md describes them. What suits
a GPU is in `ops/devices.py`. A *shortfall* is how many times too large an error is.
"""

import math
from typing import NamedTuple


class CostModel(NamedTuple):
    """Times on the benchmarks' CPU, in float64 flops of a large product. `python -m devtools.refit_costs` fits them."""

    read: float = 40  # a stored entry, in a pass
    column: float = 2.2  # an entry times one vector, in a pass
    torch_entry: float = 500  # evaluating a typical kernel that is written in torch
    native_entry: float = 70  # the same for a native kernel, and...
    native_dimension: float = 4  # ...more for each dimension
    gather: float = 300  # an entry that is fetched by its indices
    pivot_update: float = 5  # an entry of a pivot's row, for each earlier pivot
    factor: float = 0.4  # a Cholesky factor, over n^3
    inverse: float = 1.1  # the factor and the inverse, over n^3
    fold: float = 4  # a fold, over n^3
    fold_inverse: float = 6  # a fold and its inverse, over n^3
    nystrom: float = 5  # the Nystrom route, over n^2 rank
    nystrom_gradient: float = 8.33  # the same with its gradient
    vecchia_streamed: float = 3.2  # the Vecchia route's pass, over n^2 width
    vecchia_dense: float = 5  # the same for a dense matrix
    vecchia_gradient: float = 2.5  # what its dense gradient adds
    sparse_entry: float = 150  # an entry of the Vecchia factor, in a product
    tree_neighbour: float = 2e4  # finding one neighbour, by the tree
    point_entry: float = 100  # an entry of a new point's own small system


COSTS = CostModel()

# Sizes.
SMALL = 1536  # Up to this size a factorisation costs less than planning anything else, on the GP cases.
TILE = 576  # A torch kernel's temporaries for a tile of this side stay in the cache.
MOST_RANK = 2048  # Past this, a streamed matrix's pivots cost more than probes did on the slow cases.
CHEAP_RANK = 256  # A factor of up to this rank costs a fold too little time and memory to be worth cutting.
MOST_MIXED_COLUMNS = 24  # Past this, the extra steps of solving with a float32 factor cost more than it saves.
MOST_SPARSE_FILL = 400  # entries a row of a power, past which LU was the cheaper on the public sparse matrices
KEPT_ENTRY_COST = 110  # A native kernel whose entries cost more than this was faster from kept tiles, on the GP cases.
MOST_ROUGH_ERROR = 0.003  # of the noise, in a float32 pass that only judges the gradient. It changed no rank there.
CHEAP_SPARSE_FLOPS = 1e9  # about a second, for a factorisation that only proves a floor

LARGE_GRAM = 2**21  # multiply-adds in one Gram product. Under this, torch takes the batch at once. Not tuned.
GRAM_DISTORTION = 25  # times tol. It is a worst case. The tests hold the gradient within a tenth of tol.

# Pivots, against the time of the GP cases.
PIVOT_CANDIDATES = (256, 4)  # so many, and so many more for each pivot. More lower the rank by less than they cost.
PIVOT_TRUST = 0.4  # in what the other candidates say of a pivot's worth, which is noisy
LEAST_PIVOT_SHARE = 1 / 64  # of the greatest candidate: a much smaller pivot would magnify rounding
LEAST_PIVOT = 1e-3  # of the floor. A smaller pivot is worth nothing, and one near rounding level would harm.
PIVOT_BLOCK = (24, 48)  # the fewest and the most that are taken at a time
PIVOT_GROWTH = (4, 10)  # A block is the rank over this: the second where the rank is nearly enough.
USEFUL_TRACE_SHARE = 0.6  # Pivots that leave more of the trace than this saved a fold no squaring.

# The Nystrom route's search for a rank, against the time of the GP cases.
FORECAST_ROWS = 96  # that a forecast samples
FORECAST_TRACE = 10.0  # No forecast was good while the trace for each row exceeded this times sqrt(tol).
FORECAST_DUE, FORECAST_STRIDE = 1.25, 3  # One is due at this guessed shortfall, or when the trace has so fallen.
FORECAST_NOISE = 0.15  # between two forecasts at one rank
SHORTFALL_POWER = 3  # The shortfall seldom fell faster than this power of the trace.
NEARLY_ENOUGH = 2.5  # a shortfall
WORTH_A_TRY = 1.5  # At the limit, a forecast of this shortfall is still put to the test.
HOPELESS_TRACE = 2.5  # No pass succeeded with a trace for each row above this times sqrt(tol).
FLAT_SPREAD = 0.1  # A remainder whose deviation is under this share of its mean may be noise above the floor.
LEAST_BELIEVED_SHORTFALL, LEAST_CAUTION = 0.25, 1.25  # in correcting the forecasts after a pass that fell short
ROUNDING_SHORTFALL = 4  # A pass that fell this short of a good forecast did so by float32's rounding.
LEAST_RANK_TRIED = 72  # Fewer pivots said little of how a spectrum would decay.
LOYALTY = 1.4  # A rival has yet to start, so it must promise to be this many times cheaper.
EVEN_WITH_CHOLESKY, EVEN_WITH_FOLD = 6, 3  # The route breaks even with each at a rank of n over this.

# What its pass will find, fitted to what it did find on the GP cases.
LEAST_SQUARE_SHARE, TYPICAL_SQUARE_SHARE = 0.3, 0.55  # of the bound on tr X^2 that ignores the preconditioner
NATS_ROUGHNESS, FROBENIUS_ROUGHNESS, ROUGHNESS_POWER = 0.003, 0.1, 1.4  # the gradient's errors, from X's variance
GRADIENT_SHORTFALL_POWER = 0.7  # turns their shortfall into one of that variance
TYPICAL_POSITION = 0.4  # of the truth in a two-trace interval, from its lower end: it was 0.3 to 0.5

# The gradient, against the nats that fits lost on the GP cases and on the stress search's spectral mixtures.
DENSITY_PROBES, DENSITY_STEPS = 15, 3  # With a vector to solve for, the probes fill two of the product's vectors.
DENSITY_CAUTION = 1.25  # They misjudged the gradient's errors by a quarter or so.
FEW_PARAMETERS = 40  # More than this get no credit.
RANK_PER_CREDIT, MOST_CREDIT = 6, 32  # The loss on the GP cases was 60 to 800 times under the worst case.
PARAMETERS_PER_DIRECTION = 10  # For up to so many, mixtures lost under the worst case over its number of directions.
HARMLESS_NOISE, NOISE_LOSS_SLOPE = 0.011, 8  # The share lost rose from a mean square of 0.015, to a sixth at 0.033.
VECCHIA_CREDIT = 4  # the same credit for the Vecchia route's dense gradient, on the spatial cases
TYPICAL_ROUNDINGS, COLUMN_ROUNDINGS = 8, 3  # that float32 left in an entry, and in a column of L, by tr(G A)
UNBIASED_ROWS = 3000  # Past this, the error of large terms swallowing small ones outgrew the random one.
SOLVE_NATS_SHARE = 0.005  # of the nats, that the solve's error may take for each of a few dozen parameters
ROUGH_SOLVE_NATS_SHARE = 0.25  # the same for all together: they met it along nearly orthogonal directions
DRIFT_PESSIMISM = 256  # The true residual went on falling this far under the worst-case bound on its drift.
INVERSE_ROW_SUM = 4.0  # A model, not a fit: the magnitudes in a row of A^-1, in units of the noise, add up to this.

# The Vecchia factor, against the time of the spatial and the slow cases.
NEIGHBOURS = (32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512)
FIRST_RANK = 48  # Enough for a trend and a few long waves. More did less than the same work in neighbours.
LEVEL_RATIO = 4  # Each level has this many times the rows of those before it, less one.
CELL = 32  # rows for each centre
CELL_FILL = 25 / 32  # Large cells are cut again, which left the mean cell with this share of those rows.
CELLS_PER_GROUP = 24
CELLS_IN_CACHE = 96  # The pass sums so many cells' rows of B at a time.
CANDIDATES_PER_NEIGHBOUR = 3  # They are found from the cell's centre, and then judged by all its members.
OUT_OF_SIGHT = 0.01  # A member that is less correlated with the centre may have neighbours that it cannot see.
SURVEYED_CELLS, SURVEY_PIVOT_BLOCK = 16, 96
DOUBLING_GAIN = (0.15, 0.7)  # Each doubling of the neighbours gained between these shares of the one before.
MOST_SPARE_NEIGHBOURS = 192  # Up to this, ranking half as many again cost less than a second search.
VARIANCE_PROBES = 8  # that check a forecast before the pass
NEIGHBOUR_CAUTION = 1.2  # for a forecast that one such check has corrected
VECCHIA_WIDTH = 1.85  # times tol, for the interval's width. Rounding has the rest.
VECCHIA_SHORTFALL_POWER = 0.6  # turns the gradient's shortfall into one of the width

# The block likelihood. The CPU evaluates 48 rows at a time, so neighbours and members add up to a multiple of that.
BLOCK_NEIGHBOURS, BATCH_BLOCKS = 64, 8  # against the test likelihood of deep kernels in a fixed time
NEAREST_ROWS = 96  # for a new point. Not tuned.

# `fit`. These were chosen, and then checked on the Matern cases at n = 4096 and the spatial cases, with no search.
FIT_NEIGHBOURS = (112, 208)  # with no corrections, and with some
FIT_ENOUGH = 0.3  # nats. The estimate of what is left was mostly within a factor of 3.
FIT_MOST_SIGNAL = 1e10  # the kernel's variance over the noise. A block's pivots fail from 1e12.
FIT_CERTIFIABLE = 1e13  # Cholesky certified that ratio up to about twice this, times tol, over n.
FIT_MOST_PARAMETERS = 100  # Past this, a Hessian by differences costs more than Adam on minibatches, which takes...
FIT_EPOCHS, FIT_LEAST_BATCHES, FIT_RATE = 20, 1000, 0.02  # ...so long, at a rate that falls from this to zero.

# Probes, on the slow cases. v is the variance of the whitened matrix's eigenvalues.
KINDEST_VARIANCE = 1e-4  # about the least v that was seen
ROUGH_VARIANCE = 0.01  # Under this v, the first batch gave a small enough standard error.
ROUGH_PROBES = 60  # where no interval is to be had from them
MOST_PROBES, MOST_GRADIENT_PROBES = 4096, 1024  # Past these a call takes hours, and a warning serves the user better.
# With these two, no large loss on the GP cases at n = 2048 and 8192 was over 1.4 times what `crowding` foretold.
LEAST_SIGNAL, FEWEST_DIRECTIONS = 0.03, 800
EVEN_SIGNAL = 3.0  # nats a row. The one data set with this much had no outliers, so none is forecast there.
PIVOTS_WORTH = 0.45  # v fell as this power of the trace that the pivots leave.
TAIL_SHARE = 0.85  # of tol, that the quadrature's own gap left for the tail bound
FIRST_BATCH_DEPTH = 1.25  # times the steps of later batches, since it must show the edges
# The first batch looks at its interval each time that its residual has fallen by the first factor. It stops once
# its bound on the remainder's norm is within the second factor of what it has seen. These two were not tuned.
LOOK_STRIDE, CLOSE_EDGES = 1.25, 1.25


def lanczos_steps(variance: float) -> float:
    """To a residual of 0.01."""
    return 1.7 + 20 * math.sqrt(variance)


def remainder_mean_square(variance: float) -> float:
    """Of the eigenvalues of log B, less its best line."""
    return min(0.15 * variance, 5 * variance**2)


def remainder_norm(variance: float) -> float:
    """The greatest of their magnitudes."""
    return min(1 + 8 * variance, 60 * variance**0.7)


# Prediction, against its time on the GP cases and its errors in the stress search.
FORECAST_POINTS = 1000  # The choice is made before any new point is seen, so it is made for this many.
FIRST_RANKED = 256  # Every point's neighbours are ranked this far. The few that need more are searched again.
SLIGHT_SHORTFALL = 0.5  # A point under this takes half its share of the KL divergence. 0.35 was slower on `satellite`.
POINT_STEPS = 6  # of conjugate gradients, for a point that its neighbours do not serve
POINT_VARIANCE = {"latent": 10.0, "noisy": 1.4}  # Neighbours serve where v is this many times under the share allowed.
JOINT_CAUTION = 1e4  # A joint covariance is also read along differences of near points, which have far less variance.
GRADIENT_STRIDE = 30.0  # The gradient is found again each time that the error's energy has fallen this many times.
