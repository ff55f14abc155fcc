"""Exact samplers: `prepare` and `sample` are the front door, and each algorithm has a file."""
