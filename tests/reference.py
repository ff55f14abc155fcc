"""Dense float64 algebra and enumeration, sharing no code with the library."""

import itertools
from collections import Counter

import numpy as np
from scipy.special import logsumexp
from scipy.stats import chi2

# With a few hundred seeded tests, a correct sampler stays far above this, and a slightly wrong one far below.
SIGNIFICANCE = 1e-5


def dense(kernel):
    features, inner = np.asarray(kernel.features, np.float64), np.asarray(kernel.inner, np.float64)
    return features @ inner @ features.T


def all_subsets(num_items):
    return [y for size in range(num_items + 1) for y in itertools.combinations(range(num_items), size)]


def minor(matrix, subset):
    return np.linalg.det(matrix[np.ix_(subset, subset)]) if len(subset) else 1.0


def log_minor(matrix, subset):
    return np.linalg.slogdet(matrix[np.ix_(subset, subset)])[1] if len(subset) else 0.0


def marginal(matrix):
    return np.linalg.solve(np.eye(len(matrix)) + matrix, matrix)


def distribution(matrix, given=(), size=None, scale=1.0):
    """The probability of each subset. `scale` is applied apart, so that it cannot magnify rounding error."""
    subsets = [y for y in all_subsets(len(matrix)) if set(given) <= set(y) and size in (None, len(y))]
    minors = np.array([minor(matrix, y) for y in subsets])
    weights = np.where(minors > 1e-13, minors, 0) * scale ** np.array([len(y) for y in subsets], float)
    return dict(zip(subsets, weights / weights.sum(), strict=True))


def similarity(kernel):
    """L without its qualities."""
    return dense(kernel) + np.diag(
        np.zeros(kernel.num_items) if kernel.diagonal is None else np.asarray(kernel.diagonal)
    )


def log_weights(matrix, log_quality):
    """log det L_Y for every subset, in the order of `all_subsets`. Qualities stay in logs, so any range works."""
    subsets, log_quality = (
        all_subsets(len(matrix)),
        np.asarray(np.zeros(len(matrix)) if log_quality is None else log_quality, float),
    )
    minors = np.array([log_minor(matrix, y) if is_regular(matrix, y) else -np.inf for y in subsets])
    return minors + [log_quality[list(y)].sum() for y in subsets]


def is_regular(matrix, subset):
    return not subset or np.linalg.svd(matrix[np.ix_(subset, subset)], compute_uv=False)[-1] > 1e-12


def log_probs(kernel):
    if hasattr(kernel, "log_weights"):
        plain = logsumexp(log_joint(kernel), axis=0)
        if kernel.empty_prob is None:
            return plain
        with np.errstate(divide="ignore"):
            empty, rest = np.log([float(kernel.empty_prob), 1 - float(kernel.empty_prob)])
        return np.append(empty, plain[1:] - logsumexp(plain[1:]) + rest)
    weights = log_weights(similarity(kernel), kernel.log_quality)
    return weights - logsumexp(weights)


def log_joint(mixture):
    """log P(component, subset), `[C, subsets]`."""
    shared = 0 if mixture.kernel.log_quality is None else np.asarray(mixture.kernel.log_quality, float)
    each = np.array(
        [log_weights(similarity(mixture.kernel), shared + row) for row in np.asarray(mixture.log_quality, float)]
    )
    weights = np.asarray(mixture.log_weights, float)
    return each - logsumexp(each, axis=1, keepdims=True) + (weights - logsumexp(weights))[:, None]


def restricted(log_probs, given=(), size=None):
    """The distribution that `log_probs` over all subsets has, given some items and a size."""
    subsets = all_subsets(int(np.log2(len(log_probs))))
    kept = {
        y: value for y, value in zip(subsets, log_probs, strict=True) if set(given) <= set(y) and size in (None, len(y))
    }
    total = logsumexp(list(kept.values()))
    return {y: np.exp(value - total) for y, value in kept.items()}


def log_size_weights(eigenvalues):
    """Elementary symmetric polynomials of positive eigenvalues, in logs."""
    weights = np.concatenate([[0.0], np.full(len(eigenvalues), -np.inf)])
    for value in np.log(eigenvalues):
        weights[1:] = np.logaddexp(weights[1:], value + weights[:-1])
    return weights


def chi_square(observed, expected):
    """The p-value of counts against their expectations, with the rare outcomes pooled."""
    observed, expected = np.asarray(observed, float), np.asarray(expected, float)
    assert observed[expected < 1e-8].sum() == 0, "drew an impossible outcome"
    order = np.argsort(expected)
    num_rare = max((expected < 5).sum(), np.searchsorted(np.cumsum(expected[order]), 5) + 1)
    observed, expected = (np.append(x[order[num_rare:]], x[order[:num_rare]].sum()) for x in (observed, expected))
    return chi2.sf(((observed - expected) ** 2 / expected).sum(), max(len(expected) - 1, 1))


def p_value(items, probabilities):
    counts = Counter(tuple(row[row >= 0].tolist()) for row in np.asarray(items))
    assert set(counts) <= set(probabilities), "drew a subset that is unsorted, repeats an item or breaks the request"
    return chi_square([counts[y] for y in probabilities], len(items) * np.array(list(probabilities.values())))


def assert_exact(draws, probabilities):
    assert np.asarray(draws.ok).all()
    np.testing.assert_array_equal(draws.size, (np.asarray(draws.items) >= 0).sum(axis=-1))
    assert p_value(draws.items, probabilities) > SIGNIFICANCE


def assert_frequencies(items, probs):
    """No item's count is further from its expectation than chance allows, nor are they all together."""
    items, probs = np.asarray(items), np.clip(probs, 0, 1)
    counts = np.bincount(items[items >= 0], minlength=len(probs))
    scores = (counts - len(items) * probs) / np.sqrt(len(items) * probs * (1 - probs) + 1)
    assert np.abs(scores).max() < 5.5
    assert (scores**2).mean() < 1 + 6 * np.sqrt(2 / len(probs))
