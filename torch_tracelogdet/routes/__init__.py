"""The ways to a log det, a folder for each. None imports another, and none chooses."""
