"""`evaluate`: how well a model predicts baskets that it was not trained on.

MPR, AUC and log-likelihood are the measures of Han et al. (appendix B). They count a tie as a win, and here it counts
half, so that a model that scores all items alike is at chance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog, Dropped, drops, holds_labels, require_catalog, to_baskets
from jndpp.data.inputs import read_entries
from jndpp.inference.components import Normalized
from jndpp.inference.probability import log_prob_program
from jndpp.inference.scores import Prepared, Scorer, for_scores
from jndpp.kernels.mixture import AnyKernel, shared_kernel
from jndpp.kernels.subsets import PADDING, membership
from jndpp.learning.model import PSEUDO_COUNT
from jndpp.learning.result import Fit
from jndpp.numerics.checks import as_count, as_key, seed_from
from jndpp.numerics.door import door
from jndpp.numerics.linalg import noise_level
from jndpp.numerics.loops import map_requests

_NUM_RESAMPLES = 1000
# Each width of baskets compiles its own program, so they are few.
_WIDTH_GROWTH = 4

# From baskets that each lack an item, `[n, w]`, and those items, `[n]`, to the `standing` of each, `[n, 3]`.
Standings = Callable[[np.ndarray, np.ndarray], Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Metrics:
    """The result of `evaluate`. Each interval is a bootstrap 95% interval over the baskets, as (low, high).

    Attributes:
        mpr: the mean percentile rank of a held-out item, from 0 to 100; chance is 50. NaN if no basket has two items.
        auc: the probability that a real basket is likelier than a random one; chance is 0.5.
        log_likelihood: the mean exact log-probability of a basket.
        recall: how often the held-out item is among the top k.
        ndcg: the mean of 1 / log₂(1 + the held-out item's position), or of 0 beyond the top k.
        dropped: counts of the `missing` values and `unknown` labels left out.
        independent: the `Metrics` of independent items at their training frequencies, on the same baskets and held-out
            items. It is None unless a `Fit` that knows those was scored.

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
    independent: "Metrics | None" = None


def evaluate(
    key: jax.Array,
    kernel: AnyKernel | Fit,
    baskets: Any,
    *,
    catalog: Catalog | None = None,
    errors: str = "raise",
    k: int = 10,
) -> Metrics:
    """Score a model on held-out baskets. Runs on the host, and costs O(Md) for each item in them.

    MPR hides one random item of each basket of two or more, and ranks it among all items not in the rest. AUC compares
    the baskets with uniformly random ones of the same sizes. Every basket counts: one of probability zero, such as one
    larger than the kernel's rank, makes the log-likelihood −inf, and if the rest of it is too, it ranks at chance.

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
    entries, fit = read_entries("baskets", baskets, drops(errors)), kernel if isinstance(kernel, Fit) else None
    model: Any = kernel if fit is None else fit.kernel
    num_items = shared_kernel(model).num_items
    if fit is not None and catalog is None and holds_labels("baskets", entries, fit.catalog):
        catalog = fit.catalog
    if fit is not None and None not in (catalog, fit.catalog) and catalog != fit.catalog:
        raise ValueError("catalog differs from that of the Fit; leave it out")
    if catalog is not None and len(catalog) != num_items:
        raise ValueError(f"catalog has {len(catalog):,} labels, but kernel has {num_items:,} items")
    if catalog is not None and drops(errors):
        catalog._refuse_disguises("baskets", entries)
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(model)):
        raise ValueError("kernel contains NaN or infinity")
    observed, dropped = to_baskets("baskets", entries, catalog or num_items, drops(errors))
    if not len(observed):
        raise ValueError("baskets holds no baskets")
    dropped.report("baskets")

    prepared = for_scores(model) if fit is None else fit._kept(for_scores)
    metrics = measure(
        seed,
        observed,
        num_items,
        lambda baskets: log_probs(model, baskets, prepared._normalized),
        lambda rest, hidden: _standings(prepared, rest, hidden),
        k,
    )
    record = fit and fit._record
    baseline = _of_independent(seed, observed, np.array(record.counts), record.num_baskets, k) if record else None
    return dataclasses.replace(metrics, dropped=dropped, independent=baseline)


def log_probs(model: AnyKernel, baskets: Baskets, known: Normalized | None = None) -> np.ndarray:
    values = np.full(len(baskets), -np.inf)
    possible = np.flatnonzero(baskets.sizes <= shared_kernel(model).size_bound)
    for positions, subsets in baskets.select(possible).by_size(_WIDTH_GROWTH):
        values[possible[positions]] = log_prob_program(model, subsets, known)[0]
    return values


def _of_independent(seed: int, observed: Baskets, counts: np.ndarray, num_baskets: int, k: int) -> Metrics:
    probs = (counts + PSEUDO_COUNT) / (num_baskets + 2 * PSEUDO_COUNT)
    log_odds, ordered = np.log(probs / (1 - probs)), np.sort(counts)

    def own_log_probs(baskets: Baskets) -> np.ndarray:
        return np.bincount(baskets.owners, log_odds[baskets.items], len(baskets)) + np.log1p(-probs).sum()

    def standings(rest: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        below, not_above = (np.searchsorted(ordered, counts[hidden], side) for side in ("left", "right"))
        signs = np.where(rest >= 0, np.sign(counts[rest] - counts[hidden, None]), np.nan)
        in_rest = np.stack([(signs == sign).sum(axis=1) for sign in (1, 0, -1)], axis=1)
        return np.stack([len(counts) - not_above, not_above - below - 1, below], axis=1) - in_rest

    return measure(seed, observed, len(counts), own_log_probs, standings, k)


def measure(
    seed: int,
    observed: Baskets,
    num_items: int,
    log_probs_of: Callable[[Baskets], np.ndarray],
    standings: Standings,
    k: int = 10,
) -> Metrics:
    """Return the metrics of any model. One `seed` gives all models the same random baskets and hidden items."""
    rng = np.random.default_rng(seed)
    twins = Baskets(np.concatenate([rng.choice(num_items, n, replace=False) for n in observed.sizes]), observed.sizes)
    real, random = log_probs_of(observed), log_probs_of(twins)
    ahead, tied, behind = _hide_and_rank(rng, observed, standings).T

    def mean_gain(gains: np.ndarray) -> np.ndarray:
        """A hidden item shares the positions of its ties. Beyond those of `gains` it gets none."""
        running = np.concatenate([[0], np.cumsum(gains)])
        return (running[np.minimum(ahead + tied + 1, len(gains))] - running[np.minimum(ahead, len(gains))]) / (tied + 1)

    positions = np.arange(min(k, num_items))
    results = {
        "mpr": _bootstrap_mean(rng, 50 + 50 * (behind - ahead) / np.maximum(ahead + tied + behind, 1)),
        "auc": _bootstrap(rng, len(real), _auc_statistic(real, random)),
        "log_likelihood": _bootstrap_mean(rng, real),
        "recall": _bootstrap_mean(rng, mean_gain(np.ones(len(positions)))),
        "ndcg": _bootstrap_mean(rng, mean_gain(1 / np.log2(positions + 2))),
    }
    fields: dict[str, Any] = {name: value for name, (value, _) in results.items()}
    fields |= {f"{name}_interval": interval for name, (_, interval) in results.items()}
    return Metrics(**fields, dropped=Dropped())


def _hide_and_rank(rng: np.random.Generator, observed: Baskets, standings: Standings) -> np.ndarray:
    groups = [np.zeros((0, 3), int)]
    for _, subsets in observed.select(observed.sizes >= 2).by_size(_WIDTH_GROWTH):
        slots = np.arange(len(subsets)), rng.integers((subsets >= 0).sum(axis=1))
        hidden, subsets[slots] = subsets[slots], PADDING
        groups.append(np.asarray(standings(subsets, hidden)))
    return np.concatenate(groups)


def standing(scores: jax.Array, rest: jax.Array, hidden: jax.Array) -> jax.Array:
    """Return how many items outside `rest` are ahead of the `hidden` one, tied with it, and behind. NaN is a tie."""
    rivals = ~membership(jnp.append(rest, hidden), len(scores))
    margin = noise_level(scores) * (1 + jnp.nan_to_num(jnp.abs(scores[hidden]), posinf=0))
    ahead, behind = rivals & (scores > scores[hidden] + margin), rivals & (scores < scores[hidden] - margin)
    return jnp.stack([ahead.sum(), (rivals & ~ahead & ~behind).sum(), behind.sum()])


@door
def _standings(prepared: Prepared, rest: Any, hidden: Any) -> jax.Array:
    scorer = Scorer.of(prepared)

    def for_one(rest: jax.Array, hidden: jax.Array) -> jax.Array:
        scores, found = scorer.scores(rest)
        return standing(found.nan_in(scores.logs()).astype(scorer.kernel.dtype), rest, hidden)

    return map_requests(for_one, [(rest, 1), (hidden, 0)], scorer.elements(rest.shape[-1], scorer.kernel.num_items))


def _auc_statistic(real: np.ndarray, random: np.ndarray) -> Callable[[np.ndarray], float]:
    """Return the AUC as a function of how often each basket and its twin count. Rounding decides no pair."""
    order, margin = np.argsort(random), np.where(np.isfinite(real), 1e-6 * np.abs(real), 0)
    below = np.searchsorted(random[order], real - margin, side="left")
    not_above = np.searchsorted(random[order], real + margin, side="right")

    def auc(counts: np.ndarray) -> float:
        running = np.concatenate([[0], np.cumsum(counts[order])])
        return counts @ (running[below] + running[not_above]) / (2 * len(real) ** 2)

    return auc


def _bootstrap(rng: np.random.Generator, size: int, statistic: Callable[[np.ndarray], float]) -> tuple[Any, ...]:
    """Return a statistic of how often each of `size` baskets counts, and its 95% interval."""
    if not size:
        return np.nan, (np.nan, np.nan)
    resampled = [statistic(np.bincount(rng.integers(size, size=size), minlength=size)) for _ in range(_NUM_RESAMPLES)]
    low, high = np.sort(resampled)[[_NUM_RESAMPLES // 40, -1 - _NUM_RESAMPLES // 40]]  # Interpolating −inf gives NaN.
    return float(statistic(np.ones(size, np.int64))), (float(low), float(high))


def _bootstrap_mean(rng: np.random.Generator, values: np.ndarray) -> tuple[Any, ...]:
    return _bootstrap(rng, len(values), lambda counts: counts[counts > 0] @ values[counts > 0] / len(values))
