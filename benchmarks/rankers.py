"""The few lines of NumPy that a model of baskets is compared with, scored on the hidden items that `evaluate` uses."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse

import jndpp
from benchmarks.data import Splits
from jndpp.data.baskets import Baskets
from jndpp.data.catalog import to_baskets
from jndpp.data.inputs import read_entries
from jndpp.learning.metrics import measure, standing
from jndpp.numerics.checks import seed_from

# From a sparse matrix of carts to a dense one of scores.
Ranker = Callable[[scipy.sparse.csr_array], np.ndarray]
EASE_PENALTIES = (30, 100, 300, 1000, 3000, 10_000)
RIDGE_RANKS = (48, 300, 1000)
_standings = jax.jit(jax.vmap(standing))


def matrix_of(subsets: np.ndarray, num_items: int) -> scipy.sparse.csr_array:
    rows, columns = np.nonzero(subsets >= 0)
    return scipy.sparse.csr_array(
        (np.ones(len(rows), np.float32), (rows, subsets[rows, columns])), (len(subsets), num_items)
    )


def score(
    key: jax.Array,
    ranker: Ranker,
    baskets: list[list[int]],
    num_items: int,
    log_probs: Callable[[Baskets], np.ndarray] | None = None,
) -> jndpp.Metrics:
    def standings(rest: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        parts = [slice(start, start + 256) for start in range(0, len(rest), 256)]
        return np.concatenate(
            [_standings(ranker(matrix_of(rest[part], num_items)), rest[part], hidden[part]) for part in parts]
        )

    observed, _ = to_baskets("baskets", read_entries("baskets", baskets, False), num_items, False)
    rng = np.random.default_rng(seed_from(key))
    return measure(rng, observed, num_items, log_probs or (lambda baskets: np.full(len(baskets), np.nan)), standings)


def popularity(key: jax.Array, data: Splits) -> jndpp.Metrics:
    """Independent items, with p = (count + ½) / (n + 1)."""
    counts = np.bincount([item for basket in data.train for item in set(basket)], minlength=data.num_items)
    probs = (counts + 0.5) / (len(data.train) + 1)
    log_odds = np.log(probs / (1 - probs))

    def log_probs(baskets: Baskets) -> np.ndarray:
        owners = np.repeat(np.arange(len(baskets)), baskets.sizes)
        return np.bincount(owners, log_odds[baskets.items], len(baskets)) + np.log1p(-probs).sum()

    return score(key, lambda carts: np.tile(log_odds, (carts.shape[0], 1)), data.test, data.num_items, log_probs)


def cooccurrences(data: Splits) -> scipy.sparse.csr_array:
    matrix = matrix_of(np.asarray(jndpp.pad(data.train)), data.num_items)
    return (matrix.T @ matrix).tocsr()


def item_cosine(key: jax.Array, data: Splits) -> jndpp.Metrics:
    counts = cooccurrences(data)
    shrink = scipy.sparse.diags_array(np.maximum(counts.diagonal(), 1) ** -0.5)
    cosines = shrink @ counts @ shrink
    return score(key, lambda carts: (carts @ cosines).toarray(), data.test, data.num_items)


def ease(key: jax.Array, data: Splits) -> tuple[jndpp.Metrics, int]:
    """Steck, WWW 2019, with the penalty that has the best recall on the validation baskets."""
    values, vectors = np.linalg.eigh(cooccurrences(data).toarray())

    def scored(penalty: int, baskets: list[list[int]]) -> jndpp.Metrics:
        precision = (vectors / (values + penalty)) @ vectors.T
        weights = np.eye(data.num_items, dtype=np.float32) - precision / precision.diagonal()
        return score(key, lambda carts: carts @ weights, baskets, data.num_items)

    best = max(EASE_PENALTIES, key=lambda penalty: scored(penalty, data.validation).recall)
    return scored(best, data.test), best


def low_rank_ridge(key: jax.Array, data: Splits) -> dict[int, jndpp.Metrics]:
    """Ridge regression of baskets on themselves, cut to each of `RIDGE_RANKS`, with the penalty chosen as for EASE."""
    values, vectors = np.linalg.eigh(cooccurrences(data).toarray())

    def scored(rank: int, penalty: int, baskets: list[list[int]]) -> jndpp.Metrics:
        top, shrink = vectors[:, -rank:], values[-rank:] / (values[-rank:] + penalty)
        return score(key, lambda carts: ((carts @ top) * shrink) @ top.T, baskets, data.num_items)

    def tuned(rank: int) -> jndpp.Metrics:
        best = max(EASE_PENALTIES, key=lambda penalty: scored(rank, penalty, data.validation).recall)
        return scored(rank, best, data.test)

    return {rank: tuned(rank) for rank in RIDGE_RANKS if rank < data.num_items}
