"""Dense factorisations, with an interval for their rounding."""
