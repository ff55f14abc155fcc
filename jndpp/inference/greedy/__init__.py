"""A greedy search for the most likely set."""
