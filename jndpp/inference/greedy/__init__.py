"""A greedy search for the most likely set."""

from jndpp.inference.greedy.front import greedy_map

__all__ = ["greedy_map"]
