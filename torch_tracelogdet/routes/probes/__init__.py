"""Random probes, for where exact traces cannot reach `tol`."""
