import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jndpp


def test_pad_and_unpad():
    baskets = [[[3, 1], []], [[2], [0, 4, 5]]]
    assert jndpp.pad(baskets).shape == (2, 2, 3) and jndpp.pad(baskets).dtype == np.int32
    assert jndpp.unpad(jndpp.pad(baskets, width=5)) == baskets
    assert jndpp.pad([{1}, (2, 3), np.array([4])]).tolist() == [[1, -1], [2, 3], [4, -1]]
    assert jndpp.pad([[-1, 2, -1, 1]], width=2).tolist() == [[2, 1]]
    assert jndpp.pad([], width=3).shape == (0, 3)


def test_to_mask():
    assert jndpp.to_mask([[-1, 0], [2, 2]], 3).tolist() == [[True, False, False], [False, False, True]]
    assert not jax.jit(lambda items: jndpp.to_mask(items, 3))(jnp.array([0, 3])).any()


def test_a_traced_int64_cannot_wrap_into_range(x64):
    assert not jax.jit(lambda items: jndpp.to_mask(items, 3))(jnp.array([2**32 + 1])).any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jndpp.pad([[1, 2, 3]], width=2), ValueError, "basket of 3 items"),
        (lambda: jndpp.pad([[2**40]]), ValueError, "Catalog"),
        (lambda: jndpp.pad([["a"]]), TypeError, "Catalog.encode"),
        (lambda: jndpp.pad([[1.5]]), TypeError, "integer item numbers"),
        (lambda: jndpp.pad([[True]]), TypeError, "integer item numbers"),
        (lambda: jndpp.pad([[1], 2]), TypeError, "list or array"),
        (lambda: jndpp.pad([[[1]], [2]]), ValueError, "innermost"),
        (lambda: jndpp.to_mask([3], 3), ValueError, "out of range"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
