"""Which similarity functions get booleans and narrow integers as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp

BITS = np.random.default_rng(0).random((6, 320)) < 0.6
SHARED, EITHER = (BITS[:, None] & BITS).sum(axis=-1), (BITS[:, None] | BITS).sum(axis=-1)


def count(words):
    return jax.lax.population_count(words).sum()


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int16, np.uint32])
def test_packed_words_keep_their_width(dtype):
    def dense(words):
        return jndpp.to_dense(jndpp.from_points(words, lambda x, y: count(~(x ^ y)) / 320))

    for route in (dense, jax.jit(dense)):
        assert_allclose(route(np.packbits(BITS, axis=1).view(dtype)), 1 - (EITHER - SHARED) / 320, rtol=1e-6)


@pytest.mark.parametrize(
    "tanimoto",
    [
        lambda x, y: (x & y).sum() / (~(~x & ~y)).sum(),
        lambda x, y: (x * y).sum() / (x + y - x * y).sum(),
        lambda x, y: x @ y / ((x > 0) | (y > 0)).sum(),
    ],
)
@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_arithmetic_and_logic_on_comparisons_are_no_bit_operations(tanimoto, dtype):
    points = BITS if dtype is bool else np.uint8(BITS)
    assert_allclose(jndpp.to_dense(jndpp.from_points(points, tanimoto)), SHARED / EITHER, rtol=1e-6)


def test_words_that_jax_would_cut_are_refused():
    with pytest.raises(ValueError, match=r"64-bit words.*view\(np.uint32\)"):
        jndpp.from_points(np.packbits(BITS, axis=1).view(np.uint64), lambda x, y: jnp.exp(-0.01 * count(x ^ y)))
