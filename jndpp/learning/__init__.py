"""Learning from baskets, which are observed subsets. Start at `fit.py`."""
