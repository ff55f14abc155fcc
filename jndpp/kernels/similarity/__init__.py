"""Symmetric kernels whose similarity S is known entry by entry: from a matrix, or from a function of two points.

`sources.py` computes entries of S, `kernel.py` holds the kernel type that is built on such a source, and `low_rank.py`
factorises S into features for the questions that need all of it.
"""
