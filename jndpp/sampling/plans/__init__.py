"""From a kernel to a `Sampler`. `plan.py` decides what is prepared, and which algorithm serves each request."""
