import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.cases import KINDS, SIMILARITIES, general, hurdles, mixtures, slow_except, weighted_kernels

POINTS = np.random.default_rng(0).normal(size=(7, 2))
MODELS = {
    "general": lambda: [general()],
    "mixtures": mixtures,
    "hurdles": hurdles,
    "points": lambda: [jndpp.from_points(POINTS, diagonal=0.1)],
    **{name: lambda name=name: weighted_kernels(name) for name in ("tall identity, twins", "wide with a diagonal")},
}
MASKS = np.array([[item in subset for item in range(7)] for subset in reference.all_subsets(7)], float)


def enumerated(model, size):
    model = jndpp.from_dense(jndpp.to_dense(model)) if isinstance(model, jndpp.SimilarityKernel) else model
    logs = np.where(size is None or MASKS.sum(axis=1) == size, reference.log_probs(model), -np.inf)
    probs = np.exp(logs - logs.max())
    return MASKS.T * probs @ MASKS / probs.sum()


@pytest.mark.parametrize(
    ("name", "size"),
    slow_except([(name, size) for name in MODELS for size in (None, 1, 3)], ("hurdles", None), ("general", 3)),
)
def test_pairs_match_enumeration(name, size):
    for model in MODELS[name]():
        assert_allclose(jndpp.pair_probs(model, size=size), enumerated(model, size), rtol=1e-4, atol=1e-6)


def test_some_items_in_their_own_order():
    kernel, items = SIMILARITIES["tall with a diagonal"](), [5, 2, -1, 5]
    expected = np.pad(enumerated(kernel, None), (0, 1))[np.ix_(items, items)]
    for each in (kernel, jndpp.marginal_kernel(kernel)):
        assert_allclose(jndpp.pair_probs(each, items), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 2])
def test_the_gradient_under_vmap(x64, size):
    mixture, direction = next(hurdles()), np.arange(7.0)

    def prob(step):
        return jndpp.pair_probs(jndpp.reweight(mixture, step * direction), [1, 4], size=size)[0, 1]

    ahead, behind = (enumerated(jndpp.reweight(mixture, step * direction), size)[1, 4] for step in (1e-6, -1e-6))
    assert_allclose(jax.vmap(jax.grad(prob))(np.zeros(2)), (ahead - behind) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_bad_input():
    skew = KINDS["skew only"]()
    with pytest.raises(ValueError, match="size 3 has probability zero"):
        jndpp.pair_probs(skew, size=3)
    assert np.isnan(jax.jit(lambda size: jndpp.pair_probs(skew, size=size))(5)).all()
    assert not jndpp.pair_probs(skew, size=0).any()
    with pytest.raises(ValueError, match="one list of items"):
        jndpp.pair_probs(skew, [[0, 1]])
    with pytest.raises(ValueError, match="pairs of 1,000,000 items needs"):
        jndpp.pair_probs(jndpp.from_features(np.ones((10**6, 1))))
