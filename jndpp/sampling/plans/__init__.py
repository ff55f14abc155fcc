"""Choosing how to draw from a kernel, and setting the chosen algorithm up.

`table.py` makes the choice. `direct.py` follows it for a kernel that has not been prepared, `mixture.py` for a mixture,
and `walking.py` for the down-up walk. `prepared.py` follows it for `prepare`, which returns the `Sampler` of
`sampler.py`. The other modules compute the decompositions that those need, or serve one special request.
"""
