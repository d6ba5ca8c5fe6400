"""The tuned constants that several files share. The others sit beside the decision that reads them.

Most only affect speed. One that is marked `# guard`, here or elsewhere, keeps a promise: that an interval holds, or
that a gradient or a prediction is close. Each guard has a test in tests/guards, which fails once it is loosened.

"The GP cases" are the 14 fitted cases of the benchmarks at n = 8192, "the slow cases" the six of them whose spectrum
decays slowly, and "the spatial cases" `argo` and `satellite`. docs/reference/benchmarks.md describes them. What suits
a GPU is in `ops/devices.py`. An *error ratio* is how many times too large an error is.
"""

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


# Pivots, against the time of the GP cases.
LEAST_PIVOT = 1e-3  # of the floor. A smaller pivot is worth nothing, and one near rounding level would harm.
PIVOT_BLOCK = (24, 48)  # the fewest and the most that are taken at a time

# What the Nystrom route's pass will find, fitted to what it did find on the GP cases.
GRADIENT_ERROR_RATIO_POWER = 0.7  # turns the gradient's error ratio into one of the remainder's variance

# The gradient, against the nats that fits lost on the GP cases and on the stress search's spectral mixtures.
# With a vector to solve for, the probes fill two of the product's vectors.
DENSITY_PROBES = 15
DENSITY_STEPS = 3
FEW_PARAMETERS = 40  # More than this get no credit.
# A model, not a bound: a row of A^-1, in units of the noise, adds up to at most this over its entries of one sign.
INVERSE_ROW_SUM = 4.0  # guard

# The Vecchia factor, against the time of the spatial and the slow cases.
NEIGHBOURS = (32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512)
FIRST_RANK = 48  # Enough for a trend and a few long waves. More did less than the same work in neighbours.
CELL = 32  # rows for each centre
VARIANCE_PROBES = 8  # that check a forecast before the pass

# The block likelihood. The CPU evaluates 48 rows at a time, so neighbours and members add up to a multiple of that.
# Against the test likelihood of deep kernels in a fixed time.
BLOCK_NEIGHBOURS = 64
BATCH_BLOCKS = 8
NEAREST_ROWS = 96  # for a new point. Not tuned.

# `fit`. These were chosen, and then checked on the Matern cases at n = 4096 and the spatial cases, with no search.
FIT_ENOUGH = 0.3  # nats. The estimate of what is left was mostly within a factor of 3.
FIT_MOST_PARAMETERS = 100  # Past this, a Hessian by differences costs more than Adam on minibatches.

# Probes, on the slow cases. v is the variance of the whitened matrix's eigenvalues.
LEAST_VARIANCE_SEEN = 1e-4  # about the least v that was seen
ROUGH_PROBES = 60  # where no interval is to be had from them
MOST_PROBES = 4096  # Past this a call takes hours, and a warning serves the user better.
LEAST_SIGNAL = 0.03  # nats a row: the least that `noise_concentration` takes a matrix to have

# Prediction, against its time on the GP cases and its errors in the stress search.
FIRST_RANKED = 256  # Every point's neighbours are ranked this far. The few that need more are searched again.
