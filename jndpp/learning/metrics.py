"""`evaluate`: the paper's three measures of predictive quality (its appendix B)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, drops, require_catalog, to_baskets, without_oversized
from jndpp.data.inputs import read_entries
from jndpp.inference.scores import map_scores
from jndpp.inference.views import view_of
from jndpp.kernels.kernel import Kernel
from jndpp.kernels.parts import Parts, parts_of
from jndpp.kernels.subsets import PADDING, membership
from jndpp.numerics.checks import as_key, seed_from
from jndpp.numerics.devices import compiled
from jndpp.numerics.linalg import noise_level

_NUM_RESAMPLES = 1000
# Each width compiles its own program, so groups are few and wide.
_WIDTH_GROWTH = 4


class Metrics(NamedTuple):
    """The result of `evaluate`. Each interval is a bootstrap 95% interval over the baskets, as (low, high).

    Attributes:
        mpr: the mean percentile rank of a held-out item, from 0 to 100; chance is 50. NaN if no basket has two items.
        auc: the probability that a real basket is likelier than a random one; chance is 0.5.
        log_likelihood: the mean exact log-probability of a basket.
        dropped: counts of the `missing` values, `unknown` labels and `oversized` baskets left out.

    >>> kernel = jndpp.from_features(jnp.eye(4))
    >>> jndpp.evaluate(jax.random.key(0), kernel, [[0, 1], [2, 3]]).mpr_interval
    (50.0, 50.0)
    """

    mpr: float
    auc: float
    log_likelihood: float
    mpr_interval: tuple[float, float]
    auc_interval: tuple[float, float]
    log_likelihood_interval: tuple[float, float]
    dropped: Dropped


def evaluate(
    key: jax.Array, kernel: Kernel, baskets: Any, *, catalog: Catalog | None = None, errors: str = "raise"
) -> Metrics:
    """Score a kernel on held-out baskets. Runs on the host, and costs O(Md) for each item in them.

    MPR hides one random item of each basket of two or more, and ranks it among all items not in the rest; ties count
    half. AUC compares the baskets with uniformly random ones of the same sizes. Baskets larger than the kernel's rank
    are left out with a warning. Any other basket of probability zero makes the log-likelihood −inf.

    Args:
        key: a PRNG key.
        kernel: the kernel.
        baskets: in any form that `fit` takes.
        catalog: needed where `baskets` holds labels.
        errors: `"drop"` drops missing values and unknown labels, and counts them, instead of raising.

    >>> metrics = jndpp.evaluate(jax.random.key(0), jndpp.from_features(jnp.eye(4)), [[0, 1], [2]])
    >>> round(metrics.log_likelihood, 3)
    -2.773
    """
    seed, view = seed_from(as_key(key)), view_of(kernel)
    require_catalog(catalog)
    if catalog is not None and len(catalog) != kernel.num_items:
        raise ValueError(f"catalog has {len(catalog):,} labels, but kernel has {kernel.num_items:,} items")
    if np.isnan(view.log_normalizer()):
        raise ValueError("kernel contains NaN or infinity")
    entries = read_entries("baskets", baskets, drops(errors))
    observed, dropped = to_baskets("baskets", entries, catalog or kernel.num_items, drops(errors))
    dropped.report("baskets")
    observed, oversized = without_oversized("baskets", observed, view.largest())
    metrics = measure(
        np.random.default_rng(seed),
        observed,
        kernel.num_items,
        lambda subsets: log_probs(view, subsets),
        lambda rest, hidden: _percentile_ranks(parts_of(kernel), rest, hidden),
    )
    return metrics._replace(dropped=dropped._replace(oversized=oversized))


def log_probs(view: Any, baskets: Baskets) -> np.ndarray:
    values = np.empty(len(baskets))
    for positions, subsets in baskets.by_size(_WIDTH_GROWTH):
        values[positions] = view.log_prob(subsets, fixed_size=False).values
    return values


def measure(
    rng: np.random.Generator,
    observed: Baskets,
    num_items: int,
    log_probs_of: Callable[[Baskets], np.ndarray],
    percentile_ranks: Callable[[np.ndarray, np.ndarray], Any],
) -> Metrics:
    """The metrics of any model that can score baskets and rank a hidden item."""
    decoys = [rng.choice(num_items, size, replace=False) for size in observed.sizes]
    real, random = log_probs_of(observed), log_probs_of(Baskets(np.concatenate(decoys), observed.sizes))

    groups = [np.zeros(0)]
    for _, subsets in observed.select(observed.sizes >= 2).by_size(_WIDTH_GROWTH):
        slots = np.arange(len(subsets)), rng.integers((subsets >= 0).sum(axis=1))
        hidden, subsets[slots] = subsets[slots], PADDING
        groups.append(np.asarray(percentile_ranks(subsets, hidden)))
    ranks = np.concatenate(groups)

    mpr, mpr_interval = _bootstrap(rng, len(ranks), lambda counts: counts @ ranks / len(ranks))
    auc, auc_interval = _bootstrap(rng, len(real), _auc_statistic(real, random))
    mean, interval = _bootstrap(rng, len(real), lambda counts: counts[counts > 0] @ real[counts > 0] / len(real))
    return Metrics(mpr, auc, mean, mpr_interval, auc_interval, interval, Dropped())


def percentile_rank(scores: jax.Array, rest: jax.Array, hidden: jax.Array) -> jax.Array:
    """Where `hidden` stands among the other items not in `rest`. `scores` are logs, and NaNs all tie."""
    rivals = ~membership(jnp.append(rest, hidden), len(scores))
    # Scores that differ by rounding alone are ties.
    margin = noise_level(scores) * (1 + jnp.nan_to_num(jnp.abs(scores[hidden]), posinf=0))
    beaten, lost = (
        (rivals & (scores < scores[hidden] - margin)).sum(),
        (rivals & (scores > scores[hidden] + margin)).sum(),
    )
    return 50 + 50 * (beaten - lost) / jnp.maximum(rivals.sum(), 1)


@compiled
def _percentile_ranks(parts: Parts, rest: Any, hidden: Any) -> jax.Array:
    return map_scores(lambda scores, *pair: percentile_rank(scores.logs(), *pair), parts, rest, hidden)[0]


def _auc_statistic(real: np.ndarray, random: np.ndarray) -> Callable[[np.ndarray], float]:
    """The AUC as a function of how often each basket, with its random twin, is counted. It sorts only once."""
    order = np.argsort(random)
    margin = np.where(np.isfinite(real), 1e-6 * np.abs(real), 0)
    below = np.searchsorted(random[order], real - margin, side="left")
    not_above = np.searchsorted(random[order], real + margin, side="right")

    def auc(counts: np.ndarray) -> float:
        running = np.concatenate([[0], np.cumsum(counts[order])])
        return counts @ (running[below] + running[not_above]) / (2 * len(real) ** 2)

    return auc


def _bootstrap(
    rng: np.random.Generator, size: int, statistic: Callable[[np.ndarray], float]
) -> tuple[float, tuple[float, float]]:
    """A statistic of how often each of `size` baskets is counted, and its 95% interval."""
    if not size:
        return np.nan, (np.nan, np.nan)
    resampled = [statistic(np.bincount(rng.integers(size, size=size), minlength=size)) for _ in range(_NUM_RESAMPLES)]
    # Interpolating between order statistics would turn −inf into NaN.
    low, high = np.sort(resampled)[[_NUM_RESAMPLES // 40, -1 - _NUM_RESAMPLES // 40]]
    return float(statistic(np.ones(size, np.int64))), (float(low), float(high))
