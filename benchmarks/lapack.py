"""LAPACK's log det and inverse, through SciPy. As a script it is the child process for large matrices."""

import sys
import time

import numpy as np
from scipy.linalg import lapack


def logdet_and_inverse(A: np.ndarray, dtype: str) -> tuple[float, float]:
    """The value and the seconds. The peer is at its best: its copy is free, and it fills one triangle."""
    work = np.array(A.T, dtype=dtype, order="F")
    potrf, potri = lapack.get_lapack_funcs(("potrf", "potri"), (work,))
    began = time.perf_counter()
    factor, failed = potrf(work, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise RuntimeError(f"potrf stopped at row {failed}")
    value = 2 * float(np.log(factor.diagonal().astype(np.float64)).sum())
    potri(factor, lower=True, overwrite_c=True)
    return value, time.perf_counter() - began


if __name__ == "__main__":
    print(*logdet_and_inverse(np.load(sys.argv[1], mmap_mode="r"), sys.argv[2]))
