"""`evaluate`: the paper's three measures of predictive quality (its appendix B), and recall and NDCG at k."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, drops, require_catalog, to_baskets, without_oversized
from jndpp.data.inputs import read_entries
from jndpp.front.structure import rank_of, scorer_of, view_of
from jndpp.inference.scores import Scorer
from jndpp.kernels.mixture import AnyKernel
from jndpp.kernels.subsets import PADDING, membership
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count, as_key, seed_from
from jndpp.numerics.devices import compiled
from jndpp.numerics.linalg import noise_level

_NUM_RESAMPLES = 1000
# Each width compiles its own program, so groups are few and wide.
_WIDTH_GROWTH = 4
_AT_K = ("recall", "ndcg", "recall_interval", "ndcg_interval")


class _Seven(NamedTuple):
    mpr: float
    auc: float
    log_likelihood: float
    mpr_interval: tuple[float, float]
    auc_interval: tuple[float, float]
    log_likelihood_interval: tuple[float, float]
    dropped: Dropped


class Metrics(_Seven):
    """The result of `evaluate`. Each interval is a bootstrap 95% interval over the baskets, as (low, high).

    Attributes:
        mpr: the mean percentile rank of a held-out item, from 0 to 100; chance is 50. NaN if no basket has two items.
        auc: the probability that a real basket is likelier than a random one; chance is 0.5.
        log_likelihood: the mean exact log-probability of a basket.
        dropped: counts of the `missing` values, `unknown` labels and `oversized` baskets left out.
        recall: how often the held-out item is among the top k. It and `ndcg` are attributes only: a `Metrics`
            unpacks into the three measures above, their intervals and `dropped`.
        ndcg: the mean of 1 / log₂(1 + the held-out item's position), or of 0 beyond the top k.

    >>> kernel = jndpp.from_features(jnp.eye(4))
    >>> jndpp.evaluate(jax.random.key(0), kernel, [[0, 1], [2, 3]]).mpr_interval
    (50.0, 50.0)
    """

    recall = ndcg = np.nan
    recall_interval = ndcg_interval = (np.nan, np.nan)

    def __new__(cls, *values: Any, **named: Any) -> Self:
        at_k = {name: named.pop(name) for name in _AT_K if name in named}
        metrics = super().__new__(cls, *values, **named)
        vars(metrics).update(at_k)
        return metrics

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: Metrics is immutable")

    def __repr__(self) -> str:
        return f"Metrics({', '.join(f'{name}={getattr(self, name)!r}' for name in (*self._fields, *_AT_K))})"

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), **vars(self), **changes})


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
        # Integers can only be item numbers if no label is one.
        if catalog is None and (entries.labelled or any(isinstance(label, int) for label in kernel.catalog or ())):
            catalog = kernel.catalog
        kernel = kernel.kernel
    assert not isinstance(kernel, Fit)
    view, scorer = view_of(kernel, with_basis=True), scorer_of(kernel)
    if catalog is not None and len(catalog) != kernel.num_items:
        raise ValueError(f"catalog has {len(catalog):,} labels, but kernel has {kernel.num_items:,} items")
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(kernel)):
        raise ValueError("kernel contains NaN or infinity")
    observed, dropped = to_baskets("baskets", entries, catalog or kernel.num_items, drops(errors))
    dropped.report("baskets")
    observed, oversized = without_oversized("baskets", observed, rank_of(view, kernel.num_items))
    metrics = measure(
        np.random.default_rng(seed),
        observed,
        kernel.num_items,
        lambda subsets: log_probs(view, subsets),
        lambda rest, hidden: _standings(scorer, rest, hidden),
        k,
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
    standings: Callable[[np.ndarray, np.ndarray], Any],
    k: int = 10,
) -> Metrics:
    """The metrics of any model that can score baskets and rank a hidden item."""
    decoys = [rng.choice(num_items, size, replace=False) for size in observed.sizes]
    real, random = log_probs_of(observed), log_probs_of(Baskets(np.concatenate(decoys), observed.sizes))

    groups = [np.zeros((0, 3), int)]
    for _, subsets in observed.select(observed.sizes >= 2).by_size(_WIDTH_GROWTH):
        slots = np.arange(len(subsets)), rng.integers((subsets >= 0).sum(axis=1))
        hidden, subsets[slots] = subsets[slots], PADDING
        groups.append(np.asarray(standings(subsets, hidden)))
    ahead, tied, behind = np.concatenate(groups).T
    ranks = 50 + 50 * (behind - ahead) / np.maximum(ahead + tied + behind, 1)

    def gain_at_k(gains: np.ndarray) -> tuple[float, tuple[float, float]]:
        """Of the hidden item, averaged over the positions that it shares with its ties."""
        running = np.concatenate([[0], np.cumsum(gains)])
        each = (running[np.minimum(ahead + tied + 1, len(gains))] - running[np.minimum(ahead, len(gains))]) / (tied + 1)
        return _bootstrap(rng, len(each), lambda counts: counts @ each / len(each))

    mpr, mpr_interval = _bootstrap(rng, len(ranks), lambda counts: counts @ ranks / len(ranks))
    auc, auc_interval = _bootstrap(rng, len(real), _auc_statistic(real, random))
    mean, interval = _bootstrap(rng, len(real), lambda counts: counts[counts > 0] @ real[counts > 0] / len(real))
    positions = np.arange(min(k, num_items))
    (recall, recall_interval), (ndcg, ndcg_interval) = map(
        gain_at_k, (np.ones(len(positions)), 1 / np.log2(positions + 2))
    )
    at_k = dict(zip(_AT_K, (recall, ndcg, recall_interval, ndcg_interval), strict=True))
    return Metrics(mpr, auc, mean, mpr_interval, auc_interval, interval, Dropped(), **at_k)


def standing(scores: jax.Array, rest: jax.Array, hidden: jax.Array) -> jax.Array:
    """How many items not in `rest` are ahead of `hidden`, tied with it and behind it. `scores` are logs; NaNs tie."""
    rivals = ~membership(jnp.append(rest, hidden), len(scores))
    # Scores that differ by rounding alone are ties.
    margin = noise_level(scores) * (1 + jnp.nan_to_num(jnp.abs(scores[hidden]), posinf=0))
    ahead, behind = (
        (rivals & (scores > scores[hidden] + margin)).sum(),
        (rivals & (scores < scores[hidden] - margin)).sum(),
    )
    return jnp.stack([ahead, rivals.sum() - ahead - behind, behind])


@compiled
def _standings(scorer: Scorer, rest: Any, hidden: Any) -> jax.Array:
    return scorer.map(lambda scores, *pair: standing(scores.logs(), *pair), rest, hidden)[0]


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
