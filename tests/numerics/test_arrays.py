"""The arrays of other libraries."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from flax import serialization
from numpy.testing import assert_array_equal

import jndpp
import jndpp.flax
from tests.test_storage import FIXTURES

Z, MASK = np.arange(12, dtype=np.float32).reshape(4, 3) % 5, [True, False, True, False]


class Tensor:
    """As PyTorch's is: with a dtype that NumPy does not know, and no conversion while it needs a gradient."""

    dtype = "torch"

    def __init__(self, values, needs_gradient=True):
        self.values, self.needs_gradient = values, needs_gradient

    def detach(self):
        return Tensor(self.values, needs_gradient=False)

    def __array__(self, dtype=None, copy=None):
        assert not self.needs_gradient
        return np.asarray(self.values, dtype)


@pytest.mark.parametrize(
    "convert",
    [
        Tensor,
        scipy.sparse.csr_array,
        lambda z: scipy.sparse.coo_matrix((np.tile(z.ravel() / 2, 2), np.tile(np.indices(z.shape).reshape(2, -1), 2))),
        lambda z: pd.DataFrame(z).astype("Float32"),
        lambda z: pd.DataFrame(z).convert_dtypes(dtype_backend="pyarrow"),
        lambda z: pd.Series(list(z)),
        lambda z: pa.array(z.tolist()),
        lambda z: pa.table(dict(zip("abc", z.T, strict=True))),
        lambda z: pl.Series(z.tolist()),
        np.ma.masked_array,
    ],
)
def test_features(convert):
    assert_array_equal(jndpp.from_features(convert(Z)).features, Z)


@pytest.mark.parametrize(
    "convert", [Tensor, pa.array, pl.Series, lambda x: pa.chunked_array([x]), lambda x: pd.Series(x).convert_dtypes()]
)
def test_masks_and_subsets(convert):
    kernel = jndpp.from_features(Z)
    assert sorted(jndpp.recommend(kernel, convert([1]), 2, candidates=convert(MASK)).tolist()) == [0, 2]


def test_baskets():
    assert jndpp.read_baskets(Tensor([[0, 1], [2, -1]])) == [[0, 1], [2]]
    returned = scipy.sparse.coo_array(([2, -2, 1, 3, -1], ([0, 0, 0, 1, 1], [0, 0, 1, 2, 2])))
    assert jndpp.read_baskets(returned) == [[1], [2]] and returned.nnz == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jndpp.from_features(np.ma.masked_array(Z, Z > 3)), r"Z has a masked or missing entry at \[1, 1\]"),
        (lambda: jndpp.from_features(np.ma.masked_array(Z, Z > 3, object)), r"masked or missing entry at \[1, 1\]"),
        (lambda: jndpp.from_features(pd.DataFrame({"a": [1, None], "b": 2}, dtype="Int64")), "masked or missing"),
        (lambda: jndpp.from_features(scipy.sparse.coo_array((10**6, 10**7))), "GB of memory"),
        (lambda: jndpp.log_prob(jndpp.from_features(np.eye(8)), [0, 1] * 4), r"np\.flatnonzero"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_flax_restores_the_labels_of_a_fit():
    saved = jndpp.load(FIXTURES / "mixture-fit-v2.npz")
    template = jax.tree.map(np.zeros_like, saved)
    vars(template)["catalog"] = jndpp.Catalog(["x", "y", "z"])
    assert serialization.from_bytes(template, serialization.to_bytes(saved)).catalog == saved.catalog
    state = serialization.to_state_dict(saved)
    del state["static"]
    with pytest.warns(UserWarning, match="template's"):
        serialization.from_state_dict(template, state)
