"""The block likelihood, and its minibatches."""
