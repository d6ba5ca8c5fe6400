"""Prediction: solve once, then give means and variances at any number of new points."""
