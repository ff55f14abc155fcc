"""Check at real scale, in float32, that samples agree with `inclusion_probs`, `log_marginal` and `size_probs`.

python -m benchmarks.agreement KERNEL.npz
"""

import argparse
import sys
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.stats import binom, chi2

import jndpp


class Agreement(NamedTuple):
    """The number of failed draws, and a p-value for each check."""

    failed: int
    items: float
    pairs: float
    sizes: float


def binomial_p_value(counts: np.ndarray, probs: np.ndarray, draws: int) -> float:
    """The smaller of two tests, corrected for taking it: the worst single count, and all of them together."""
    tails = 2 * np.minimum(binom.cdf(counts, draws, probs), binom.sf(counts - 1, draws, probs))
    common = draws * probs * (1 - probs) > 5
    scores = (counts - draws * probs)[common] ** 2 / (draws * probs * (1 - probs))[common]
    return min(1.0, 2 * len(counts) * tails.min(), 2 * chi2.sf(scores.sum(), max(common.sum(), 1)))


def most_correlated_pairs(kernel: jndpp.Kernel, probs: np.ndarray, count: int = 50) -> np.ndarray:
    """The pairs that attract most and those that repel most, among the thousand likeliest items."""
    marginal, common = jndpp.marginal_kernel(kernel), np.argsort(-probs)[:1000]
    rows = np.asarray(marginal.features, float)[common]
    block, spread = rows @ np.asarray(marginal.inner) @ rows.T, np.sqrt(probs * (1 - probs))[common]
    first, second = np.triu_indices(len(common), 1)
    order = np.argsort((block * block.T / np.outer(spread, spread))[first, second])
    return common[np.stack([first, second], axis=1)[np.r_[order[:count], order[-count:]]]]


def agreement(kernel: jndpp.Kernel, draws: jndpp.Sample) -> Agreement:
    items, total = np.asarray(draws.items), len(draws.items)
    cells = np.nonzero(items >= 0)[0], items[items >= 0]
    masks = scipy.sparse.csc_array((np.ones(len(cells[0])), cells), shape=(total, kernel.num_items))
    probs, size_probs = np.asarray(jndpp.inclusion_probs(kernel), float), np.asarray(jndpp.size_probs(kernel), float)
    pairs = most_correlated_pairs(kernel, probs)
    together = (masks[:, pairs[:, 0]] * masks[:, pairs[:, 1]]).sum(axis=0)
    return Agreement(
        failed=int((~draws.ok).sum()),
        items=binomial_p_value(masks.sum(axis=0), probs, total),
        pairs=binomial_p_value(together, np.exp(np.asarray(jndpp.log_marginal(kernel, pairs), float)), total),
        sizes=binomial_p_value(np.bincount(draws.size, minlength=len(size_probs)), size_probs, total),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a saved Kernel or Fit, such as those that benchmarks.prediction writes")
    parser.add_argument("--draws", type=int, default=50_000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    saved = jndpp.load(arguments.file)
    kernel = saved.kernel if isinstance(saved, jndpp.Fit) else saved
    sampler = jndpp.prepare(kernel, arguments.method)
    report = agreement(kernel, jndpp.sample(jax.random.key(arguments.seed), sampler, arguments.draws))
    print(f"{arguments.draws:,} draws by {sampler.method} in {kernel.features.dtype}, {report.failed} failed")
    print(f"p-values: items {report.items:.2f}, most correlated pairs {report.pairs:.2f}, sizes {report.sizes:.2f}")
    sys.exit(int(report.failed > 0 or min(report[1:]) < 1e-3))


if __name__ == "__main__":
    main()
