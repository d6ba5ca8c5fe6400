"""Every public entry against the best that a user would write in plain torch, on shapes that are drawn at random."""
