"""The ascent and its corrections by exact gradients. They know no model."""
