"""For a solve with no log det: a preconditioner, and no pass for traces."""
