import jax
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import mixtures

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
