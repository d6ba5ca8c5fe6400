"""Stochastic Lanczos quadrature, with a tail bound."""
