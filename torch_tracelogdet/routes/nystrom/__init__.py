"""Deflation by a Nystrom approximation, which is a pivoted Cholesky factor, and two traces of the rest."""
