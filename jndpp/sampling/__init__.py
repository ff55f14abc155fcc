"""Exact samplers: `prepare` and `sample` are the front door, and `algorithms/` has one file or folder each."""
