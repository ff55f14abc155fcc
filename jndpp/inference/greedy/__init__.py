"""A greedy search for the most likely set. `select.py` is the way in, and `search.py` the algorithm."""
