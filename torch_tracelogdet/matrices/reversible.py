"""Weights such as D^-1 C, which are not symmetric, but have the eigenvalues of a matrix that is."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..ops.rounding import gamma
from .sparse import Csr, absolute_row_sums

# Weights that were written out to a few digits still pass. The interval allows for whatever is left.
_MAX_MISMATCH = 1e-3


def _potentials(steps: Csr) -> np.ndarray:
    """Finds p with p_j - p_i = steps_ij along a spanning forest."""
    n = steps.shape[0]
    pattern = Csr((np.ones(steps.nnz), steps.indices, steps.indptr), shape=steps.shape)
    # One search from an extra node, which is joined to a node of each component.
    roots = np.unique(connected_components(pattern, directed=False)[1], return_index=True)[1]
    hub = Csr((np.ones(len(roots)), roots, [0, len(roots)]), shape=(1, n + 1))
    joined = scipy.sparse.vstack([Csr((pattern.data, pattern.indices, pattern.indptr), shape=(n, n + 1)), hub])
    parents = breadth_first_order(scipy.sparse.csr_matrix(joined), n)[1][:n]
    parents[roots] = roots
    potentials = np.asarray(steps[parents, np.arange(n)])
    while (parents != parents[parents]).any():
        potentials = potentials + potentials[parents]
        parents = parents[parents]
    return potentials


def symmetric_form(W: Csr) -> tuple[Csr, float] | None:
    """Returns the matrix S of geometric means of W_ij and W_ji, and how far W is from similar to it, in the 2-norm.

    None unless a diagonal scaling makes W symmetric. W must be finite, with sorted entries and no stored zeros.
    """
    turned = Csr(W.T)
    turned.sort_indices()
    same_pattern = np.array_equal(W.indptr, turned.indptr) and np.array_equal(W.indices, turned.indices)
    if not same_pattern or (np.sign(W.data) != np.sign(turned.data)).any():
        return None
    ours = np.abs(W.data)
    theirs = np.abs(turned.data)
    steps = (np.log(ours) - np.log(theirs)) / 2
    potentials = _potentials(Csr((steps, W.indices, W.indptr), shape=W.shape))
    rows = np.repeat(np.arange(W.shape[0]), np.diff(W.indptr))
    # Scaled by exp(potentials), W is S times exp(mismatch), entry by entry.
    mismatch = np.abs(steps + potentials[rows] - potentials[W.indices]).max()
    mismatch += gamma(16) * (1 + np.abs(np.log(ours)).max() + np.abs(potentials).max())
    if mismatch > _MAX_MISMATCH:
        return None
    S = Csr((np.sign(W.data) * (np.sqrt(ours) * np.sqrt(theirs)), W.indices, W.indptr), shape=W.shape)
    return S, float(np.expm1(mismatch) * absolute_row_sums(S).max())
