"""A kernel of a user's function in the checkpoints of Flax and Orbax."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jndpp
import jndpp.flax

POINTS = np.float32([[0, 1], [2, 0], [1, 3], [4, 4]])


def plain(x, y):
    return jnp.exp(-jnp.abs(x - y).sum())


def weighted(weights, x, y):
    return plain(weights * x, weights * y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnknownToFlax:
    weights: jax.Array

    def __call__(self, x, y):
        return weighted(self.weights, x, y)


FUNCTIONS = {
    "plain": lambda weights: plain,
    "closure": lambda weights: lambda x, y: weighted(weights, x, y),
    "partial": lambda weights: Partial(weighted, weights),
    "own pytree": UnknownToFlax,
}


def through_flax(state, template, folder):
    return serialization.from_bytes(template, serialization.to_bytes(state))


def through_orbax(state, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", template)


@pytest.mark.parametrize("through", [through_flax, through_orbax])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arrays_come_from_the_file_and_the_function_from_the_template(tmp_path, name, through):
    def state(points, weights):
        kernel = jndpp.from_points(points, FUNCTIONS[name](jnp.asarray(weights)), diagonal=0.1)
        given = jndpp.condition(kernel, include=[0])
        return {"kernel": kernel, "given": given, "mixture": jndpp.Mixture(kernel, points.T)}

    saved = state(POINTS, np.float32([0.5, 0.25]))
    restored = through(saved, state(np.ones_like(POINTS), np.float32([1, 1])), tmp_path)
    for found, expected in zip(jax.tree.leaves(restored), jax.tree.leaves(saved), strict=True):
        assert found.dtype == expected.dtype and np.array_equal(found, expected)
    assert_allclose(jndpp.to_dense(restored["kernel"]), jndpp.to_dense(saved["kernel"]))


def test_a_template_whose_function_has_other_arrays_is_refused():
    saved = serialization.to_bytes(jndpp.from_points(POINTS, Partial(weighted, jnp.ones(2))))
    with pytest.raises(ValueError, match=r"has 2 arrays, but the target has 1.*same function"):
        serialization.from_bytes(jndpp.from_points(POINTS, plain), saved)


def test_a_template_that_lacks_a_part_is_refused(key):
    saved = serialization.to_bytes(jndpp.init_params(key, 6, 2, model="ondpp"))
    with pytest.raises(ValueError, match=r"the saved Params has .*'skew'.*but the target"):
        serialization.from_bytes(jndpp.init_params(key, 6, 2, model="symmetric"), saved)


def test_importing_the_package_leaves_flax_and_the_import_system_alone():
    script = """
import sys, jndpp
assert "flax" not in sys.modules and not any("jndpp" in type(finder).__module__ for finder in sys.meta_path)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])
