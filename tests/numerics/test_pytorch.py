"""Real PyTorch tensors. PyTorch is no dependency, so these are skipped without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jndpp

pytestmark = pytest.mark.slow
ROWS = np.float32(np.random.default_rng(0).normal(size=(40, 64)))


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


def test_a_bfloat16_matrix_is_judged_by_its_own_rounding(torch):
    tokens, relevance = torch.nn.functional.normalize(torch.tensor(ROWS + 1), dim=1), torch.linspace(0.3, 1, 40)
    coarse = relevance.bfloat16()[:, None] * (tokens.bfloat16() @ tokens.bfloat16().T) * relevance.bfloat16()
    exact = jndpp.log_det(jndpp.from_similarity(relevance[:, None] * (tokens @ tokens.T) * relevance), np.arange(8))
    assert_allclose(jndpp.log_det(jndpp.from_similarity(coarse), np.arange(8)), exact, atol=0.1)


def test_lists_of_tensors_and_sparse_ones(torch):
    rows = torch.tensor(ROWS).bfloat16()
    for form in (list(rows), [list(row) for row in rows], rows.float().to_sparse()):
        assert_array_equal(jndpp.from_features(form).features, rows.float())
    huge = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**7), check_invariants=True)
    with pytest.raises(ValueError, match="GB of memory"):
        jndpp.from_features(huge)
    with pytest.raises(TypeError, match="meta device"):
        jndpp.from_features(torch.empty(3, 2, device="meta"))


def test_a_tensor_that_needs_a_gradient(torch):
    rows = torch.tensor(ROWS, requires_grad=True)
    with pytest.warns(UserWarning, match="Z is a PyTorch tensor that needs a gradient"):
        jndpp.from_features(rows)
    with torch.no_grad():
        assert_array_equal(jndpp.from_features(rows).features, ROWS)
