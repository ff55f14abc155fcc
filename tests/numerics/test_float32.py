"""What a TPU computes, which has no float64. docs/numerics.md states these tolerances."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import log_softmax

import jndpp
from tests import reference
from tests.cases import METHODS, SIMILARITIES, general, mixtures, slow_except

pytestmark = pytest.mark.usefixtures("as_a_tpu")
SUBSETS = list(reference.all_subsets(7))
STEEP = np.float32([12, -12, 6, 0, -6, 9, 3])
POINTS = np.float32(np.random.default_rng(0).normal(size=(7, 3)))
MODELS = {
    "general": general,
    "steep": lambda: jndpp.reweight(SIMILARITIES["tall"](), STEEP),
    "steep with a diagonal": lambda: jndpp.reweight(SIMILARITIES["tall with a diagonal"](), STEEP),
    "wide": SIMILARITIES["wide identity"],
    "points": lambda: jndpp.from_points(POINTS, length_scale=2.0),
    "mixture": lambda: next(mixtures()),
}


def enumerated(name):
    if name != "points":
        return reference.log_probs(MODELS[name]())
    return log_softmax(reference.log_weights(np.exp(-cdist(POINTS, POINTS, "sqeuclidean") / 8), None))


def test_it_holds_no_float64():
    assert "f64" not in jax.jit(jndpp.log_normalizer).lower(general()).as_text()


@pytest.mark.parametrize("name", slow_except(MODELS, "steep"))
def test_probabilities_have_three_digits(name):
    model = MODELS[name]()
    probs, masks = np.exp(enumerated(name)), np.asarray(jndpp.to_mask(SUBSETS, 7))
    assert_allclose(np.exp(jndpp.log_prob(model, SUBSETS)), probs, rtol=1e-3, atol=1e-6)
    assert_allclose(jndpp.inclusion_probs(model), probs @ masks, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general", "steep with a diagonal", "wide"])
def test_sizes_have_three_digits(name):
    probs, sizes = np.exp(reference.log_probs(model := MODELS[name]())), np.array(list(map(len, SUBSETS)))
    found = np.exp(jndpp.log_prob(model, [each for each in SUBSETS if len(each) == 2], fixed_size=True))
    assert_allclose(found, probs[sizes == 2] / probs[sizes == 2].sum(), rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "given", "size"),
    [
        *(("general", method, None, None) for method in METHODS),
        ("general", None, [3], 3),
        ("mixture", "auto", [3], None),
        ("points", "walk", None, 3),
    ],
)
def test_draws_match_enumeration(key, name, method, given, size):
    model = MODELS[name]()
    draws = jndpp.sample(key, jndpp.prepare(model, method) if method else model, 4000, given=given, size=size)
    reference.assert_exact(draws, reference.restricted(enumerated(name), given or (), size))


@pytest.mark.slow
def test_greedy_selection_picks_the_same():
    log_probs, chosen = dict(zip(SUBSETS, enumerated("steep with a diagonal"), strict=True)), []
    for _ in range(4):
        chosen.append(max(set(range(7)) - set(chosen), key=lambda item: log_probs[tuple(sorted([*chosen, item]))]))
    assert jndpp.greedy_map(MODELS["steep with a diagonal"](), 4).tolist() == chosen
