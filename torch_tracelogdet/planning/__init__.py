"""Chooses a route for each matrix. `planner.py` states the rules."""
