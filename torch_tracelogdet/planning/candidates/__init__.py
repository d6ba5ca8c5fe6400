"""For each route: when it applies, what it would cost, and how it is run."""
