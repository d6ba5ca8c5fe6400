"""The one reader of a user's GPyTorch model. Both objectives, `fit` and `Posterior` work from what it describes."""
