"""The parts that the sampling algorithms share.

- `algorithm.py` has their interface, `form.py` the form of L that they start from, and `result.py` their result.
- `randomness.py` makes uniforms and weighted choices.
- `projection.py` draws from a projection DPP, and `rejection.py` from an NDPP by way of a symmetric DPP.
- `wrappers.py` builds samplers from other samplers, such as one that retries until a draw has a given size.
- `unit_kernel.py`, `whitener.py`, `gears.py` and `copies.py` are the parts of the down-up walk.
"""
