"""The greedy search for a likely set of a DPP, which serves `greedy_map` and `rerank`.

`select.py` is the entry point, and `search.py` holds the algorithm. `lazy.py` and `window.py` are its variants for a
large catalogue and for a sliding window, and `pairs.py` is its extra step for a nonsymmetric kernel. `features.py`,
`entries.py` and `chosen.py` compute the gains. `request.py`, `rules.py` and `result.py` hold what a search is asked,
what it may take, and what it returns.
"""
