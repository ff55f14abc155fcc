import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jndpp
from tests import reference
from tests.cases import KINDS, MARKED_KINDS, blocks

RNG = np.random.default_rng(0)
ORTHONORMAL = np.linalg.qr(RNG.normal(size=(9, 6)))[0]


@pytest.mark.parametrize(
    ("B", "D"),
    [
        (RNG.normal(size=(9, 6)), RNG.normal(size=(6, 6))),
        (RNG.normal(size=(9, 5)), RNG.normal(size=(5, 5))),
        (RNG.normal(size=(3, 6)), RNG.normal(size=(6, 6))),
        (ORTHONORMAL, blocks(2.0, 2.0, 2.0)),
        (ORTHONORMAL, blocks(0.0, 1.0, 0.0)),
        (ORTHONORMAL, np.zeros((6, 6))),
        (np.ones((9, 6)), RNG.normal(size=(6, 6))),
    ],
)
def test_youla_gives_orthonormal_vectors_that_rebuild_the_matrix(B, D):
    sigma, vectors = map(np.asarray, jndpp.youla(B, D))
    assert sigma.shape == (min(B.shape) // 2,) and (sigma >= 0).all() and (np.diff(sigma) <= 0).all()
    assert_allclose(vectors.T @ vectors, np.eye(2 * len(sigma)), atol=1e-5)
    assert_allclose(vectors @ (blocks(*sigma) - blocks(*sigma).T) @ vectors.T, B @ (D - D.T) @ B.T, atol=1e-4)


@pytest.mark.parametrize("kind", MARKED_KINDS)
def test_theorem_1(x64, kind):
    kernel = KINDS[kind]()
    matrix, proposal = reference.dense(kernel), reference.dense(jndpp.proposal_kernel(kernel))
    assert_allclose(proposal, (matrix + matrix.T) / 2 + scipy.linalg.polar((matrix - matrix.T) / 2)[1], atol=1e-11)
    rank = np.linalg.matrix_rank(matrix, tol=1e-9)
    for subset in reference.all_subsets(7):
        assert reference.minor(matrix, subset) <= reference.minor(proposal, subset) + 1e-10
        if len(subset) == rank and kind in ("general", "orthogonal with repeated sigma", "skew only"):
            assert_allclose(reference.minor(matrix, subset), reference.minor(proposal, subset), atol=1e-10)
    ratio = np.linalg.det(np.eye(7) + proposal) / np.linalg.det(np.eye(7) + matrix)
    assert_allclose(jndpp.expected_proposals(kernel), ratio, rtol=1e-10)


def test_theorem_2():
    sigma = np.array([0.3, 2.5])
    kernel = jndpp.from_factors(ORTHONORMAL[:, :2] @ RNG.normal(size=(2, 2)), ORTHONORMAL[:, 2:], blocks(*sigma))
    terms = 2 * sigma / (sigma**2 + 1)
    assert_allclose(jndpp.expected_proposals(kernel), np.prod(1 + terms), rtol=1e-5)
    assert jndpp.expected_proposals(kernel) <= (1 + terms.mean()) ** len(sigma)
