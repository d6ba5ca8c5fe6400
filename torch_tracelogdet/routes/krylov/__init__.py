"""Lanczos, conjugate gradients, and the solve that every route shares."""
