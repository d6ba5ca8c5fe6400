"""`make gpu-check`: builds for the card that is there, checks the kernels on it, and times them, with no network."""
