"""`evaluate`: how well a model predicts baskets that it was not trained on.

MPR, AUC and log-likelihood are the measures of Han et al. (2022, appendix B), and recall and NDCG at k are added. The
ranking measures hide one item of a basket, and count the other candidates that score ahead of it, tied and behind:

    percentile rank = 100 · (behind + tied / 2) / (ahead + tied + behind)

The paper counts ties, and the hidden item itself, as behind. Here a model that scores all items alike gets 50.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, drops, require_catalog, to_baskets, without_oversized
from jndpp.data.inputs import read_entries
from jndpp.inference.probability import log_prob_program
from jndpp.inference.scores import Scorer
from jndpp.kernels.mixture import AnyKernel, shared_kernel
from jndpp.kernels.subsets import PADDING, membership
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count, as_key, seed_from
from jndpp.numerics.door import door
from jndpp.numerics.linalg import noise_level
from jndpp.numerics.loops import map_requests

# The bootstrap's resamples, of which 25 lie beyond each end of a 95% interval. It is a round choice: more gives
# steadier ends, and takes longer.
_NUM_RESAMPLES = 1000
# Each group of baskets is about this many times as wide as the last. It is a round choice: each width compiles its own
# program, so groups are few and wide, at the cost of more padding.
_WIDTH_GROWTH = 4
# For the AUC, log-probabilities within this relative difference are ties. It is a round choice of about eight times
# float32's epsilon: less lets rounding decide between equally likely baskets, and more hides real differences.
_AUC_TIE_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Metrics:
    """The result of `evaluate`. Each interval is a bootstrap 95% interval over the baskets, as (low, high).

    Attributes:
        mpr: the mean percentile rank of a held-out item, from 0 to 100; chance is 50. NaN if no basket has two items.
        auc: the probability that a real basket is likelier than a random one; chance is 0.5.
        log_likelihood: the mean exact log-probability of a basket.
        recall: how often the held-out item is among the top k.
        ndcg: the mean of 1 / log₂(1 + the held-out item's position), or of 0 beyond the top k.
        dropped: counts of the `missing` values, `unknown` labels and `oversized` baskets left out.

    >>> kernel = jndpp.from_features(jnp.eye(4))
    >>> jndpp.evaluate(jax.random.key(0), kernel, [[0, 1], [2, 3]]).mpr_interval
    (50.0, 50.0)
    """

    mpr: float
    auc: float
    log_likelihood: float
    recall: float
    ndcg: float
    mpr_interval: tuple[float, float]
    auc_interval: tuple[float, float]
    log_likelihood_interval: tuple[float, float]
    recall_interval: tuple[float, float]
    ndcg_interval: tuple[float, float]
    dropped: Dropped


def evaluate(
    key: jax.Array,
    kernel: AnyKernel | Fit,
    baskets: Any,
    *,
    catalog: Catalog | None = None,
    errors: str = "raise",
    k: int = 10,
) -> Metrics:
    """Score a kernel on held-out baskets. Runs on the host, and costs O(Md) for each item in them.

    MPR hides one random item of each basket of two or more, and ranks it among all items not in the rest; ties count
    half. AUC compares the baskets with uniformly random ones of the same sizes. Baskets larger than the kernel's rank
    are left out with a warning. Any other basket of probability zero makes the log-likelihood −inf.

    Args:
        key: a PRNG key.
        kernel: a kernel, a mixture, or a `Fit`, whose catalogue is then used.
        baskets: in any form that `fit` takes.
        catalog: needed where `baskets` holds labels.
        errors: `"drop"` drops missing values and unknown labels, and counts them, instead of raising.
        k: the length of the list for recall and NDCG, in which tied items come in a random order.

    >>> metrics = jndpp.evaluate(jax.random.key(0), jndpp.from_features(jnp.eye(4)), [[0, 1], [2]])
    >>> round(metrics.log_likelihood, 3)
    -2.773
    """
    seed, k = seed_from(as_key(key)), as_count("k", k, 1)
    require_catalog(catalog)
    entries = read_entries("baskets", baskets, drops(errors))
    if isinstance(kernel, Fit):
        # The baskets are read as labels if they hold labels, or if the fit has integer labels that they might be.
        # Otherwise their integers are item numbers.
        if catalog is None and (entries.labelled or any(isinstance(label, int) for label in kernel.catalog or ())):
            catalog = kernel.catalog
        kernel = kernel.kernel
    assert not isinstance(kernel, Fit)
    rank = shared_kernel(kernel).size_bound
    if catalog is not None and len(catalog) != kernel.num_items:
        raise ValueError(f"catalog has {len(catalog):,} labels, but kernel has {kernel.num_items:,} items")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(kernel)):
        raise ValueError("kernel contains NaN or infinity")
    observed, dropped = to_baskets("baskets", entries, catalog or kernel.num_items, drops(errors))
    dropped.report("baskets")
    observed, oversized = without_oversized("baskets", observed, rank)
    metrics = measure(
        np.random.default_rng(seed),
        observed,
        kernel.num_items,
        lambda subsets: log_probs(kernel, subsets),
        lambda rest, hidden: _standings(kernel, rest, hidden),
        k,
    )
    return dataclasses.replace(metrics, dropped=dropped._replace(oversized=oversized))


def log_probs(kernel: AnyKernel, baskets: Baskets) -> np.ndarray:
    """Return the exact log-probability of each basket, `[n]`. A kernel that has diverged gives NaN."""
    values = np.empty(len(baskets))
    for positions, subsets in baskets.by_size(_WIDTH_GROWTH):
        values[positions] = log_prob_program(kernel, subsets)[0]
    return values


def measure(
    rng: np.random.Generator,
    observed: Baskets,
    num_items: int,
    log_probs_of: Callable[[Baskets], np.ndarray],
    standings: Callable[[np.ndarray, np.ndarray], Any],
    k: int = 10,
) -> Metrics:
    """Return the metrics of any model that can score baskets and rank a hidden item. `dropped` is left at zero.

    Args:
        rng: draws the random baskets, the items to hide and the bootstrap's resamples.
        observed: the n baskets to score the model on.
        num_items: M.
        log_probs_of: maps n baskets to their log-probabilities, `[n]`.
        standings: maps padded baskets that each lack one item, `[baskets, width]`, and those hidden items,
            `[baskets]`, to the `standing` of each hidden item, `[baskets, 3]`.
        k: the length of the list for recall and NDCG.
    """
    random_baskets = [rng.choice(num_items, size, replace=False) for size in observed.sizes]
    real = log_probs_of(observed)
    random = log_probs_of(Baskets(items=np.concatenate(random_baskets), sizes=observed.sizes))

    ahead, tied, behind = _hide_and_rank(rng, observed, standings).T
    percentiles = 50 + 50 * (behind - ahead) / np.maximum(ahead + tied + behind, 1)
    positions = np.arange(min(k, num_items))
    hits = _expected_gains(np.ones(len(positions)), ahead, tied)
    discounted_hits = _expected_gains(1 / np.log2(positions + 2), ahead, tied)

    def mean_log_prob(counts: np.ndarray) -> float:
        # Baskets that were not drawn are skipped, since 0 · −inf is NaN.
        return counts[counts > 0] @ real[counts > 0] / len(real)

    mpr, mpr_interval = _bootstrap_mean(rng, percentiles)
    auc, auc_interval = _bootstrap(rng, len(real), _auc_statistic(real, random))
    log_likelihood, log_likelihood_interval = _bootstrap(rng, len(real), mean_log_prob)
    recall, recall_interval = _bootstrap_mean(rng, hits)
    ndcg, ndcg_interval = _bootstrap_mean(rng, discounted_hits)
    return Metrics(
        mpr=mpr,
        auc=auc,
        log_likelihood=log_likelihood,
        mpr_interval=mpr_interval,
        auc_interval=auc_interval,
        log_likelihood_interval=log_likelihood_interval,
        dropped=Dropped(),
        recall=recall,
        ndcg=ndcg,
        recall_interval=recall_interval,
        ndcg_interval=ndcg_interval,
    )


def _hide_and_rank(
    rng: np.random.Generator, observed: Baskets, standings: Callable[[np.ndarray, np.ndarray], Any]
) -> np.ndarray:
    """Hide one random item of each basket of two or more, and return the `standing` of each, `[such baskets, 3]`."""
    groups = [np.zeros((0, 3), int)]
    for _, subsets in observed.select(observed.sizes >= 2).by_size(_WIDTH_GROWTH):
        slots = np.arange(len(subsets)), rng.integers((subsets >= 0).sum(axis=1))
        hidden = subsets[slots]
        subsets[slots] = PADDING
        groups.append(np.asarray(standings(subsets, hidden)))
    return np.concatenate(groups)


def _expected_gains(gains: np.ndarray, ahead: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Return each hidden item's gain `[baskets]`, averaged over the positions that it shares with its ties.

    `gains` `[k]` is the gain at each of the top positions, and it is 0 beyond them. `ahead` and `tied` `[baskets]`
    count the items that score above each hidden item, and the same as it.
    """
    running = np.concatenate([[0], np.cumsum(gains)])
    return (running[np.minimum(ahead + tied + 1, len(gains))] - running[np.minimum(ahead, len(gains))]) / (tied + 1)


def standing(scores: jax.Array, rest: jax.Array, hidden: jax.Array) -> jax.Array:
    """Return how many other candidates score ahead of the hidden item, tie with it and score behind it, `[3]`.

    Args:
        scores: `[M]`, the log of each item's score as the next one. A NaN counts as a tie.
        rest: `[width]`, the padded basket without the hidden item. Its items are not candidates.
        hidden: the number of the hidden item, a scalar.
    """
    rivals = ~membership(jnp.append(rest, hidden), len(scores))
    # Scores that differ by rounding alone are ties.
    margin = noise_level(scores) * (1 + jnp.nan_to_num(jnp.abs(scores[hidden]), posinf=0))
    ahead, behind = (
        (rivals & (scores > scores[hidden] + margin)).sum(),
        (rivals & (scores < scores[hidden] - margin)).sum(),
    )
    return jnp.stack([ahead, rivals.sum() - ahead - behind, behind])


@door
def _standings(model: Any, rest: Any, hidden: Any) -> jax.Array:
    """Return the `standing` `[baskets, 3]` of each item of `hidden`, by the next-item scores given its `rest`."""
    scorer = Scorer.of(model)

    def for_one(rest: jax.Array, hidden: jax.Array) -> jax.Array:
        scores, found = scorer.scores(rest)
        return standing(found.nan_in(scores.logs()).astype(scorer.kernel.dtype), rest, hidden)

    return map_requests(for_one, [(rest, 1), (hidden, 0)], scorer.elements(rest.shape[-1], model.num_items))


def _auc_statistic(real: np.ndarray, random: np.ndarray) -> Callable[[np.ndarray], float]:
    """Return the AUC as a function of `counts` `[n]`, how often each basket and its random twin are in a resample.

    `real` and `random` `[n]` are their log-probabilities. The AUC is the share of all (real, random) pairs in which the
    real basket is likelier, and ties count half. The sorting is done once, so each resample costs O(n).
    """
    order = np.argsort(random)
    margin = np.where(np.isfinite(real), _AUC_TIE_TOLERANCE * np.abs(real), 0)
    below = np.searchsorted(random[order], real - margin, side="left")
    not_above = np.searchsorted(random[order], real + margin, side="right")

    def auc(counts: np.ndarray) -> float:
        running = np.concatenate([[0], np.cumsum(counts[order])])
        return counts @ (running[below] + running[not_above]) / (2 * len(real) ** 2)

    return auc


def _bootstrap(
    rng: np.random.Generator, size: int, statistic: Callable[[np.ndarray], float]
) -> tuple[float, tuple[float, float]]:
    """Return a statistic of `size` baskets and its 95% percentile bootstrap interval, or NaNs if there are none.

    `statistic` takes `[size]`, how often each basket is counted: once each for the value, or as drawn in a resample.
    """
    if not size:
        return np.nan, (np.nan, np.nan)
    resampled = [statistic(np.bincount(rng.integers(size, size=size), minlength=size)) for _ in range(_NUM_RESAMPLES)]
    # Interpolating between order statistics would turn −inf into NaN.
    low, high = np.sort(resampled)[[_NUM_RESAMPLES // 40, -1 - _NUM_RESAMPLES // 40]]
    return float(statistic(np.ones(size, np.int64))), (float(low), float(high))


def _bootstrap_mean(rng: np.random.Generator, values: np.ndarray) -> tuple[float, tuple[float, float]]:
    return _bootstrap(rng, len(values), lambda counts: counts @ values / len(values))
