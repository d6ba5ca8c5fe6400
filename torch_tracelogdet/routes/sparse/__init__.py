"""Exact traces of a sparse matrix, and its LU factorisation."""
