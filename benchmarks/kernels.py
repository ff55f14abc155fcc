"""The kernels that speed is measured on, in float32 with d = 200."""

import numpy as np
import scipy.linalg

import jndpp

WIDTH = 200
SYMMETRIC_INNER = np.eye(WIDTH) / 9
HARD_INNER = scipy.linalg.block_diag(0.05 * np.eye(100), np.kron(np.eye(50), [[0, 0.42], [-0.42, 0]]))


def orthonormal_features(num_items: int) -> np.ndarray:
    """float64 `[M, 200]` with orthonormal columns and uneven row norms."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((num_items, WIDTH))
    features *= rng.lognormal(0, 0.7, (num_items, 1))
    return features @ np.linalg.inv(np.linalg.cholesky(features.T @ features)).T


def symmetric(features: np.ndarray) -> jndpp.Kernel:
    """Samples have 20 items on average."""
    return jndpp.from_features(features.astype(np.float32, copy=False), SYMMETRIC_INNER.astype(np.float32))


def hard(features: np.ndarray) -> jndpp.Kernel:
    """Samples have about 20 items, and rejection needs more than 10¹⁰ proposals for each."""
    return jndpp.from_features(features.astype(np.float32, copy=False), HARD_INNER.astype(np.float32))


def clustered(num_items: int) -> jndpp.Kernel:
    """The synthetic kernel of the paper's section 6.2: features around 100 centres, and a Gaussian D."""
    rng = np.random.default_rng(0)
    centres, shares = rng.standard_normal((100, WIDTH), np.float32) / WIDTH**0.5, rng.poisson(5, 100)
    features = rng.standard_normal((num_items, WIDTH), np.float32)
    features += centres[np.searchsorted(np.cumsum(shares) / shares.sum(), np.arange(num_items) / num_items, "right")]
    return jndpp.from_factors(*np.split(features, 2, axis=1), rng.standard_normal((100, 100), np.float32))
