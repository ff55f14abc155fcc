"""The few lines of NumPy that a model of baskets is compared with, scored on the hidden items that `evaluate` uses."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse

import jndpp
from benchmarks.data import Splits
from jndpp.data.catalog import to_baskets
from jndpp.data.inputs import read_entries
from jndpp.learning.metrics import measure, standing
from jndpp.numerics.checks import seed_from

# From a sparse matrix of carts to a dense one of scores.
Ranker = Callable[[scipy.sparse.csr_array], np.ndarray]
Score = Callable[[list[list[int]]], jndpp.Metrics]
EASE_PENALTIES = (30, 100, 300, 1000, 3000, 10_000)
_standings = jax.jit(jax.vmap(standing))


def matrix_of(subsets: np.ndarray, num_items: int) -> scipy.sparse.csr_array:
    rows, columns = np.nonzero(subsets >= 0)
    return scipy.sparse.csr_array(
        (np.ones(len(rows), np.float32), (rows, subsets[rows, columns])), (len(subsets), num_items)
    )


def scoring(key: jax.Array, ranker: Ranker, num_items: int) -> Score:
    def standings(rest: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        parts = [slice(start, start + 256) for start in range(0, len(rest), 256)]
        return np.concatenate(
            [_standings(ranker(matrix_of(rest[part], num_items)), rest[part], hidden[part]) for part in parts]
        )

    def score(baskets: list[list[int]]) -> jndpp.Metrics:
        observed, _ = to_baskets("baskets", read_entries("baskets", baskets, False), num_items, False)
        return measure(seed_from(key), observed, num_items, lambda baskets: np.full(len(baskets), np.nan), standings)

    return score


def cooccurrences(data: Splits) -> scipy.sparse.csr_array:
    matrix = matrix_of(np.asarray(jndpp.pad(data.train)), data.num_items)
    return (matrix.T @ matrix).tocsr()


def item_cosine(key: jax.Array, data: Splits) -> Score:
    counts = cooccurrences(data)
    shrink = scipy.sparse.diags_array(np.maximum(counts.diagonal(), 1) ** -0.5)
    cosines = shrink @ counts @ shrink
    return scoring(key, lambda carts: (carts @ cosines).toarray(), data.num_items)


def ease(key: jax.Array, data: Splits) -> Score:
    """Steck, WWW 2019, with the penalty that has the best recall on the validation baskets."""
    values, vectors = np.linalg.eigh(cooccurrences(data).toarray())

    def with_penalty(penalty: int) -> Score:
        precision = (vectors / (values + penalty)) @ vectors.T
        weights = np.eye(data.num_items, dtype=np.float32) - precision / precision.diagonal()
        return scoring(key, lambda carts: carts @ weights, data.num_items)

    return max(map(with_penalty, EASE_PENALTIES), key=lambda score: score(data.validation).recall)
