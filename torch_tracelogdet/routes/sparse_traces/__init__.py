"""Exact traces of a sparse matrix's powers."""
