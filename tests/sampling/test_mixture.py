import dataclasses

import jax
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import mixtures, slow_except

DRAWS, SLOW = 4000, pytest.mark.slow


@SLOW
@pytest.mark.parametrize(("given", "size"), [(None, None), ([3], None), (None, 2), ([6, 0], 4)])
def test_draws_follow_the_enumerated_distribution(key, given, size):
    for mixture in mixtures():
        draws = jndpp.sample(key, jndpp.prepare(mixture), DRAWS, given=given, size=size)
        reference.assert_exact(draws, reference.restricted(reference.log_probs(mixture), given or (), size))


@SLOW
def test_a_traced_mixture_with_a_method_of_its_own(key):
    mixture = next(mixtures())
    draws = jax.jit(lambda mixture: jndpp.sample(key, jndpp.prepare(mixture, "cholesky"), DRAWS))(mixture)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(mixture)))


@pytest.mark.slow
def test_items_that_no_component_holds_together(key):
    mixture = jndpp.Mixture(jndpp.from_features(np.eye(2)), [[0, -np.inf], [-np.inf, 0], [0, 0]], [0, 0, -np.inf])
    with pytest.raises(ValueError, match=r"given items \[0, 1\] have probability zero"):
        jndpp.sample(key, mixture, given=[0, 1])


@pytest.mark.parametrize(
    ("given", "size"), slow_except([(None, None), ([3], None), (None, 2), ([6, 0], 4), (None, 7)], ([3], None))
)
def test_the_model_that_fit_learns_is_drawn_from_by_thinning(key, given, size):
    params = jndpp.init_params(key, 7, 4, model="mixture", components=3)
    params = dataclasses.replace(params, repulsion=8 * params.repulsion, sizes=np.float32([-6, -1, 0]))
    mixture = jndpp.to_kernel(dataclasses.replace(params, empty_log_odds=np.float32(-2)))
    sampler = jndpp.prepare(mixture)
    assert sampler.method == "thinning"
    draws = jndpp.sample(key, sampler, DRAWS, given=given, size=size)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(mixture), given or (), size))


@SLOW
@pytest.mark.parametrize("name", ["tall, skew only", "tall, dependent features", "tall identity, twins"])
@pytest.mark.parametrize(("given", "size"), [(None, None), ([3], None), (None, 2)])
def test_components_with_no_diagonal(key, name, given, size):
    mild = next(mixtures(name))
    mixture = jndpp.Mixture(mild.kernel, mild.log_quality - np.float32([[9], [0], [2], [0]]), empty_prob=0.25)
    draws = jndpp.sample(key, jndpp.prepare(mixture), DRAWS, given=given, size=size)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(mixture), given or (), size))
