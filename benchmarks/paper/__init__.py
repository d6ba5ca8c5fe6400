"""Reproduces the tables and figures of Sao, What Trace Powers Reveal About Log-Determinants."""
