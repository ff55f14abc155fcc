"""Each kind of request against enumeration, once. The other modules go through many kinds of kernel."""

import jax
import numpy as np
import pytest

import jndpp
from tests import reference
from tests.cases import KINDS, SIMILARITIES, general, hurdles, mixtures, slow_except

DRAWS = 4000
KERNELS = {
    "general": general,
    "symmetric": KINDS["symmetric"],
    "diagonal": SIMILARITIES["tall with a diagonal"],
    "mixture": lambda: next(mixtures("tall identity with a diagonal")),
    "hurdle": lambda: next(hurdles()),
}


@pytest.mark.parametrize(
    ("kind", "method", "given", "size"),
    [
        ("general", "thinning", [3], None),
        ("general", "thinning", [3], 3),
        ("general", "leverage", None, 2),
        ("symmetric", "auto", [3], 3),
        ("diagonal", "auto", None, None),
        ("diagonal", "auto", [5, 1], None),
        ("general", None, None, None),
        ("general", None, [3], 3),
        pytest.param("mixture", "auto", [3], None, marks=pytest.mark.slow),
        pytest.param("mixture", None, None, 2, marks=pytest.mark.slow),
        ("hurdle", None, None, None),
    ],
)
def test_draws_follow_the_enumerated_distribution(key, kind, method, given, size):
    kernel = KERNELS[kind]()
    draws = jndpp.sample(
        key, kernel if method is None else jndpp.prepare(kernel, method), DRAWS, given=given, size=size
    )
    reference.assert_exact(draws, reference.restricted(reference.log_probs(kernel), given or (), size))


@pytest.mark.parametrize(
    ("name", "given", "size"),
    [
        ("tall identity", [3], None),
        pytest.param("tall with a diagonal", None, 3, marks=pytest.mark.slow),
        ("points", None, 3),
    ],
)
def test_the_routes_for_large_catalogues(key, name, given, size):
    """Seven items among 1,100, of which the others are banned. The bare points are drawn by the walk."""
    bans = np.where(np.arange(1100) < 7, 0, -np.inf)
    if name == "points":
        points = np.random.default_rng(0).normal(size=(1100, 4))
        small = jndpp.from_dense(jndpp.to_dense(jndpp.from_points(points[:7], length_scale=2.0)))
        large = jndpp.reweight(jndpp.from_points(points, length_scale=2.0), bans)
    else:
        small = SIMILARITIES[name]()
        diagonal = None if small.diagonal is None else np.resize(small.diagonal, 1100)
        large = jndpp.prepare(jndpp.Kernel(np.resize(small.features, (1100, 4)), small.inner, diagonal, bans))
    draws = jndpp.sample(key, large, DRAWS, given=given, size=size)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(small), given or (), size))


@pytest.mark.parametrize(
    ("name", "size"),
    slow_except([("tall", None), ("tall", 2), ("tall identity", None)], ("tall", None), ("tall identity", None)),
)
def test_the_programs_for_accelerators_are_exact(key, as_an_accelerator, name, size):
    """Seven items among 200, for which an accelerator takes thinning, and makes draws side by side."""
    small = SIMILARITIES[name]()
    kernel = jndpp.Kernel(np.pad(small.features, ((0, 193), (0, 0))), small.inner)
    draws = jndpp.sample(key, kernel, DRAWS, size=size)
    reference.assert_exact(draws, reference.restricted(reference.log_probs(small), size=size))


@pytest.mark.slow
def test_a_program_for_an_accelerator_holds_no_long_scan(key):
    def draw(V, B, D):
        return jndpp.sample(key, jndpp.from_factors(V, B, D), size=10)

    traced = jax.jit(draw).trace(*np.ones((2, 1000, 50), np.float32), np.ones((50, 50), np.float32))
    scan = "sample_cholesky"
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(name,)).as_text(debug_info=True) for name in ("cpu", "cuda"))
    assert scan in on_cpu and scan not in on_gpu
