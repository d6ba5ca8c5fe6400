"""The ways to a log det, a folder for each, and the planner that chooses among them."""
