"""Probabilities, sizes, scores and conditioning."""
