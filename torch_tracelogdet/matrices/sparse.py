"""Sparse matrices, from torch or SciPy, held in one clean form. They are never made dense."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array as Csr
from torch import Tensor

from ..common.randomness import key_of
from ..ops.rounding import gamma
from .base import ANY_DISCREPANCY, Discrepancy, Matrix
from .dense import check_asymmetry, indefinite_error, lopsided_error, non_finite_error, relative_limit
from .sensitivity import Explicit, Sensitivity


def stored_entries(A: "Tensor | scipy.sparse.sparray") -> tuple[np.ndarray, np.ndarray, Tensor]:
    """Returns the rows, columns and values of what is stored. The values keep their link to the graph."""
    if not isinstance(A, Tensor):
        coo = A.tocoo()
        return coo.row, coo.col, torch.from_numpy(np.array(coo.data))
    if A.layout == torch.sparse_csr:
        counts = np.diff(A.crow_indices().cpu().numpy())
        return np.repeat(np.arange(len(counts)), counts), A.col_indices().cpu().numpy(), A.values()
    coo = A.to_sparse_coo().coalesce()
    if coo.dense_dim():
        raise ValueError("The sparse tensor has dense dimensions. Pass one that is sparse in both.")
    rows, columns = coo.indices().cpu().numpy()
    return rows, columns, coo.values()


def absolute_row_sums(A: Csr) -> np.ndarray:
    """Returns the sums of each row's magnitudes, rounded up."""
    return abs(A).sum(1) * (1 + gamma(longest_row(A) + 2))


def longest_row(A: Csr) -> int:
    return int(np.diff(A.indptr).max())


class SparseMatrix(Matrix):
    """A checked sparse matrix. The arithmetic is SciPy's, on the CPU.

    Attributes:
        csr: Symmetric and float64, with sorted entries, no duplicates and no zeros.
        rows, columns: Of the entries as they were stored, which is where the gradient is wanted.
    """

    def __init__(
        self, n: int, rows: np.ndarray, columns: np.ndarray, values: Tensor, roundoff: float, jitter: float
    ) -> None:
        self.n = n
        self.rows = rows
        self.columns = columns
        self.roundoff = roundoff
        self.device = values.device
        self._dtype = values.dtype
        index = np.int32 if max(n, len(rows)) < 2**31 - 1 else np.int64
        entries = values.detach().double().cpu().numpy()
        A = Csr((entries, (rows.astype(index), columns.astype(index))), shape=(n, n))
        A.eliminate_zeros()
        if not np.isfinite(A.data).all():
            raise non_finite_error(bool(np.isnan(A.data).any()), ())
        A = self._symmetric(A)
        self.csr = Csr(A + jitter * scipy.sparse.eye_array(n, format="csr")) if jitter else A
        self.norm = float(absolute_row_sums(self.csr).max())

    @property
    def workplace(self) -> torch.device:
        return torch.device("cpu")

    @property
    def host_diagonal(self) -> Tensor:
        return torch.from_numpy(self.csr.diagonal())

    def inspect(self, allowed: Discrepancy | None = ANY_DISCREPANCY) -> None:
        if (least := self.csr.diagonal().min()) <= 0:
            raise indefinite_error(f"its diagonal holds {least:.3g}", ())

    def _symmetric(self, A: Csr) -> Csr:
        difference = Csr(A - A.T)
        if not difference.nnz:
            return A
        unit = np.abs(A.data).max()
        self.asymmetry = float(np.linalg.norm(difference.data / unit) * unit)
        share = self.asymmetry / unit / float(np.linalg.norm(A.data / unit))
        below = scipy.sparse.tril(A, -1)
        above = scipy.sparse.triu(A, 1)
        if not below.nnz or not above.nnz:
            raise ValueError(
                f"The matrix is not symmetric: only its {'lower' if below.nnz else 'upper'} triangle is stored. "
                "If that stands for a symmetric matrix, store both. The log det of a triangular one is the sum of the "
                "logs of its diagonal."
            )
        check_asymmetry(share, np.abs(difference.data).max() / unit, self.roundoff, ())
        if (diagonal := A.diagonal()).min() > 0:
            scales = scipy.sparse.diags_array(diagonal**-0.5)
            gaps = Csr(scales @ difference @ scales).data
            self.relative_asymmetry = float(np.linalg.norm(gaps))
            if np.abs(gaps).max(initial=0) > relative_limit(self.roundoff):
                raise lopsided_error(())
        return Csr(scipy.sparse.tril(A) + below.T)

    def key(self) -> int:
        return key_of(*map(torch.from_numpy, (self.csr.data, self.csr.indices, self.csr.indptr)))

    def pattern(self) -> Csr:
        """Returns a mask that is True wherever the matrix or its gradient has an entry, on the diagonal too."""
        stored = Csr((np.ones(len(self.rows), bool), (self.rows, self.columns)), shape=(self.n, self.n))
        return Csr(stored + stored.T + scipy.sparse.eye_array(self.n, dtype=bool, format="csr"))

    def matmul(self, vectors: Tensor) -> Tensor:
        return torch.from_numpy(self.csr @ vectors.cpu().numpy()).to(self.device)

    def matmul_roundings(self) -> float:
        return longest_row(self.csr)

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor]:
        rows, columns = (torch.from_numpy(x.astype(np.int64)).to(self.device) for x in (self.rows, self.columns))
        out = torch.zeros(len(rows), dtype=torch.float64, device=self.device)
        if isinstance(sensitivity.base, Explicit):
            out += sensitivity.base.entries * sensitivity.base.gain
        if low_rank := sensitivity.low_rank:
            for left, right in zip(low_rank.left.T.contiguous(), low_rank.right.T.contiguous(), strict=True):
                out += left[rows] * right[columns] + right[rows] * left[columns]
        return [out.to(self._dtype)]
