"""What every layer shares: the caller's options, the tuned constants, and random numbers."""
