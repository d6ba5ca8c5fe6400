"""The numerics that the routes share."""
