"""The sampling algorithms, each in a file or folder of its own. To add one, subclass `Algorithm` and list it here.

- `cholesky.py` decides the items one after another: Algorithm 1 of Han et al. (2022).
- `tree.py` and `leverage.py` are rejection samplers: their Algorithm 2, with or without the tree of Algorithm 3.
- `thinning/` decides only the few items that a Poisson process marks.
- `spectral.py` is the eigenvector sampler of Kulesza and Taskar (2012), for a symmetric kernel.
- `walk.py` is a Markov chain for k-DPPs. It needs no decomposition of L, so it is not an `Algorithm` and is not listed.
"""

from jndpp.sampling.algorithms import cholesky, leverage, spectral, thinning, tree
from jndpp.sampling.steps.algorithm import Algorithm

ALGORITHMS: dict[str, type[Algorithm]] = {
    algorithm.name: algorithm
    for algorithm in (
        cholesky.Cholesky,
        tree.Tree,
        leverage.Leverage,
        thinning.Thinning,
        spectral.Spectral,
    )
}
# The algorithms whose names `prepare` takes as its `method`.
PUBLIC = {name: algorithm for name, algorithm in ALGORITHMS.items() if algorithm.public}
