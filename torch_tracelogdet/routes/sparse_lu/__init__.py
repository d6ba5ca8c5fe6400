"""SciPy's sparse LU, with an interval for its rounding."""
