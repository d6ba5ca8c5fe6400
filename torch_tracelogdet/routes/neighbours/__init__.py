"""Pivots, then a sparse inverse factor, then two exact traces: for spectra that decay slowly."""
