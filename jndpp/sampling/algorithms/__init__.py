"""The sampling algorithms, one a file or folder. To add one, give it the shape of `Algorithm` and list it here."""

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
# Those that `prepare` takes by name.
PUBLIC = {name: algorithm for name, algorithm in ALGORITHMS.items() if algorithm.public}
