"""Runs the planner inside autograd, and gives its results their derivatives."""
