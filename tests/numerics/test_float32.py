"""What a TPU computes, which has no float64. docs/numerics.md states these tolerances."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.cases import METHODS, SIMILARITIES, general, mixtures, slow_except

pytestmark = pytest.mark.usefixtures("as_a_tpu")
SUBSETS = list(reference.all_subsets(7))
STEEP = np.float32([12, -12, 6, 0, -6, 9, 3])
MODELS = {
    "general": general,
    "steep": lambda: jndpp.reweight(SIMILARITIES["tall"](), STEEP),
    "steep with a diagonal": lambda: jndpp.reweight(SIMILARITIES["tall with a diagonal"](), STEEP),
    "wide": SIMILARITIES["wide identity"],
    "points": lambda: jndpp.from_points(np.float32(np.random.default_rng(0).normal(size=(7, 3)))),
    "mixture": lambda: next(mixtures()),
}


def test_it_holds_no_float64():
    assert "f64" not in jax.jit(jndpp.log_normalizer).lower(general()).as_text()


@pytest.mark.parametrize("name", slow_except(MODELS, "steep"))
def test_probabilities_have_three_digits(name):
    model = MODELS[name]()
    probs, masks = np.exp(reference.log_probs(model)), np.asarray(jndpp.to_mask(SUBSETS, 7))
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
    reference.assert_exact(draws, reference.restricted(reference.log_probs(model), given or (), size))


@pytest.mark.slow
def test_greedy_selection_picks_the_same():
    kernel = MODELS["steep with a diagonal"]()
    matrix, chosen = reference.dense(kernel), []
    for _ in range(4):
        chosen.append(max(set(range(7)) - set(chosen), key=lambda item: reference.minor(matrix, [*chosen, item])))
    assert jndpp.greedy_map(kernel, 4).tolist() == chosen
