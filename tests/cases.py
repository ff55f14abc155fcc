"""Every kind of kernel that the library must serve, on seven items."""

import numpy as np
import pytest

import jndpp

NUM_ITEMS = 7
METHODS = ["cholesky", "tree", "leverage", "thinning"]


def slow_except(cases, *quick):
    """Parameters for a test, of which plain `pytest` runs only the quick ones."""
    values = lambda case: case if isinstance(case, tuple) else (case,)  # noqa: E731
    return [pytest.param(*values(case), marks=[] if case in quick else [pytest.mark.slow]) for case in cases]


def _normal(seed, *shape):
    # Multiples of 1/64 are exact in float32, so that both precisions see the same kernel.
    return np.round(0.7 * 64 * np.random.default_rng(seed).normal(size=shape)) / 64


def blocks(*sigma):
    return np.kron(np.diag(sigma), [[0, 1], [0, 0]])


def _orthogonal():
    basis = np.linalg.qr(_normal(1, 7, 6))[0]
    return jndpp.from_factors(basis[:, :2] * [1.5, 0.7], basis[:, 2:], blocks(1.2, 1.2))


def _zero_and_duplicate_rows():
    features = _normal(2, 7, 4)
    features[1], features[5] = 0, features[2]
    return jndpp.from_factors(features[:, :2], features[:, 2:], _normal(3, 2, 2) + blocks(1.0))


def _defective(nudge):
    return jndpp.from_features(np.linalg.qr(_normal(4, 7, 2))[0], [[2, 1], [-1, nudge]])


KINDS = {
    "general": lambda: jndpp.from_factors(_normal(5, 7, 2), _normal(6, 7, 2), 3 * _normal(7, 2, 2)),
    "orthogonal with repeated sigma": _orthogonal,
    "B = V": lambda: jndpp.from_factors(_normal(8, 7, 4), _normal(8, 7, 4), _normal(9, 4, 4)),
    "odd widths": lambda: jndpp.from_factors(_normal(10, 7, 1), _normal(11, 7, 3), _normal(12, 3, 3)),
    "symmetric": lambda: jndpp.from_factors(_normal(13, 7, 4)),
    "skew only": lambda: jndpp.from_factors(None, _normal(14, 7, 4), _normal(15, 4, 4)),
    "zero sigma": lambda: jndpp.from_factors(_normal(16, 7, 2), _normal(17, 7, 4), blocks(1.5, 0.0)),
    "zero and duplicate rows": _zero_and_duplicate_rows,
    "d > M": lambda: jndpp.from_factors(_normal(18, 7, 5) / 2, _normal(19, 7, 5) / 2, _normal(20, 5, 5)),
    "skew only with d > M": lambda: jndpp.from_factors(None, _normal(21, 7, 10) / 2, _normal(22, 10, 10)),
    "defective": lambda: _defective(0.0),
    "nearly defective": lambda: _defective(2.0**-10),
}

# Each new shape compiles every program again, so plain `pytest` takes only a few kinds.
MARKED_KINDS = slow_except(KINDS, "general", "symmetric", "zero and duplicate rows")


def general():
    return KINDS["general"]()


def spread_features(num_items, width, condition, seed=0):
    """Features with singular values from 1 down to 1 / condition, in no special basis."""
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.normal(size=(num_items, width)))[0], np.linalg.qr(rng.normal(size=(width, width)))[0]
    return (left * np.geomspace(1, 1 / condition, width)) @ right


def attracting_inner(width):
    """The identity beside skew blocks, as `from_factors` builds."""
    inner, skew = np.eye(width), blocks(*[1.0] * (width // 4))
    inner[-len(skew) :, -len(skew) :] = skew - skew.T
    return inner


def planted_baskets(count, seed=0):
    """Baskets over 24 items in which 0 goes with 1, and 2 with 3. Item 23 never appears."""
    rng = np.random.default_rng(seed)
    masks = rng.random((count, 23)) < np.geomspace(0.3, 0.03, 23)
    masks[:, [1, 3]] = masks[:, [0, 2]] ^ (rng.random((count, 2)) < 0.03)
    return [np.flatnonzero(mask).tolist() for mask in masks if mask.sum() <= 10]


def _similar(width, seed, symmetric=False, twins=False, diagonal=None):
    features, mixing = _normal(seed, 7, width) * (1 if width < 7 else 0.5), _normal(seed + 1, width, width)
    if twins:
        features[5] = features[2]
    return jndpp.from_features(features, None if symmetric else np.eye(width) + mixing - mixing.T, diagonal=diagonal)


_UNEVEN_DIAGONAL = np.array([0.5, 0, 0.25, 2, 0, 0.125, 1])
# Kernels to reweight, on both sides of M = d. Those of one group share their compiled programs.
SIMILARITIES = {
    "tall": lambda: _similar(4, 30),
    "tall, singular X": KINDS["odd widths"],
    "tall, skew only": KINDS["skew only"],
    "tall, zero and duplicate rows": KINDS["zero and duplicate rows"],
    "tall, dependent features": lambda: jndpp.from_factors(_normal(8, 7, 2), _normal(8, 7, 2), 2 * _normal(9, 2, 2)),
    "tall identity": lambda: _similar(4, 32, symmetric=True),
    "tall identity, twins": lambda: _similar(4, 34, symmetric=True, twins=True),
    "tall with a diagonal": lambda: _similar(4, 36, diagonal=_UNEVEN_DIAGONAL),
    "tall identity with a diagonal": lambda: _similar(4, 38, symmetric=True, diagonal=0.25),
    "wide": lambda: _similar(10, 40),
    "wide, twins": lambda: _similar(10, 42, twins=True),
    "wide, skew only": KINDS["skew only with d > M"],
    "wide identity": lambda: _similar(10, 44, symmetric=True),
    "wide identity, twins": lambda: _similar(10, 46, symmetric=True, twins=True),
    "wide with a diagonal": lambda: _similar(10, 48, diagonal=_UNEVEN_DIAGONAL),
}
# Items 2 and 5 are the twins.
QUALITIES = {
    "mild": [0.5, -1, 1, 0, -0.5, 0.25, -2],
    "spread": [0.5, -200, 200, 0, -np.inf, 199.5, -0.5],
    "more heavy items than the rank": [200, 60.5, 120, 60, 61, 119, -200],
    "all light": [-200, -201, -120, -199.5, -200.5, -121, -202],
}


def weighted_kernels(name):
    for log_quality in QUALITIES.values():
        yield jndpp.reweight(SIMILARITIES[name](), log_quality)


def mixtures(name="tall with a diagonal"):
    """A mild one and a wild one. Each has a component that bans items, and one with no weight."""
    mild = _normal(50, 4, 7)
    mild[1, [3, 6]] = -np.inf
    for log_quality in (mild, mild + np.array(list(QUALITIES.values()))):
        yield jndpp.Mixture(SIMILARITIES[name](), log_quality, [0.5, 0, -1, -np.inf])


def hurdles():
    """A mild mixture, one with a component that is nearly always empty, and one in which all are."""
    mild = next(mixtures())
    for shifts in ([0, 0, -2, 0], [-14, 0, -3, 0], [-120, -121, -119, 0]):
        log_quality = np.asarray(mild.log_quality) + np.array(shifts)[:, None]
        yield jndpp.Mixture(mild.kernel, log_quality, mild.log_weights, empty_prob=0.125)
