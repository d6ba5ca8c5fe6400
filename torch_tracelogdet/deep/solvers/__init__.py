"""Solves one process of the last layer: by a dense factor, or by conjugate gradients."""
