"""Symmetric kernels that are known entry by entry: from a matrix, or from points and a function of two of them."""
