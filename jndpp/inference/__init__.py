"""Questions with an exact answer: probabilities, sizes, conditioning, recommendations and greedy sets.

This is array code, which works under `jit` and `vmap`. It reports bad values as NaN or in flags, and the public
functions in `jndpp.front` turn those into errors and warnings.

- `views/`: the probabilities of subsets, sizes and items, under one L-ensemble or a mixture.
- `k_dpp.py` and `eigenvalues.py`: the normalisers of the k-DPPs.
- `scale.py`: the multiple of a kernel whose samples have a wanted mean size.
- `components.py`: the normalisers of a mixture's components, and the posterior over them.
- `schur/`: minors and Schur complements, on which `scores.py`, `recommend.py` and `conditioning.py` build.
- `greedy/`: greedy selection of a likely subset.
"""
