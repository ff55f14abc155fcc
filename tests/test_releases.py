"""What an earlier release stored opens whole, and gives the values that it gave then."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jndpp
import jndpp.flax
from tests import stored
from tests.test_storage import FIXTURES

with np.load(FIXTURES / "release-4-values.npz") as file:
    VALUES = dict(file)
FITS = [name for name in VALUES if name.endswith("fit")]
KERNELS = [name for name in VALUES if name not in (*FITS, "metrics", "mixture parameters")]
STATES = serialization.msgpack_restore((FIXTURES / "release-4.msgpack").read_bytes())


def unpickled(name):
    return pickle.loads(pickle.loads((FIXTURES / "release-4.pickle").read_bytes())[name])


def assert_as_released(found, name):
    assert_allclose(stored.values(found), VALUES[name], rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="module")
def templates():
    return stored.kernels(shift=0.125)


@pytest.mark.parametrize("name", KERNELS + FITS)
def test_pickles(name):
    assert_as_released(found := unpickled(name), name)
    assert_as_released(pickle.loads(pickle.dumps(found)), name)


@pytest.mark.parametrize("name", KERNELS)
def test_flax_states_of_kernels(templates, name):
    assert_as_released(serialization.from_state_dict(templates[name], STATES[name]), name)


@pytest.mark.parametrize(("template", "name"), [("mixture", "conditioned mixture"), ("hurdle", "mixture")])
def test_a_flax_state_decides_whether_there_is_an_empty_prob(templates, template, name):
    assert_as_released(serialization.from_state_dict(templates[template], STATES[name]), name)


@pytest.mark.parametrize("name", FITS)
def test_flax_states_of_fits(name):
    template = dataclasses.replace(jax.tree.map(np.zeros_like, unpickled(name)), catalog=None, stopped="")
    fit = serialization.from_state_dict(template, STATES[name])
    assert fit.catalog.labels == ("egg", "ham", "jam", "tea") and fit.stopped == "max_steps"
    assert fit.history["step"].tolist() == [0, 2]
    assert_as_released(fit, name)
    assert_as_released(jndpp.to_kernel(fit.params), name)


def test_parameters_with_no_empty_prob(key):
    name, template = "mixture parameters", jndpp.init_params(key, 4, 2, model="mixture", components=2)
    for params in (unpickled(name), serialization.from_state_dict(jax.tree.map(np.zeros_like, template), STATES[name])):
        assert jax.tree.structure(params) == jax.tree.structure(dataclasses.replace(template, repulsion=None))
        assert_as_released(jndpp.to_kernel(params), name)


def test_metrics():
    found = unpickled("metrics")
    assert_allclose([found.mpr, found.auc, found.log_likelihood, found.recall, *found.ndcg_interval], VALUES["metrics"])
    assert found.dropped.unknown == 0 and pickle.loads(pickle.dumps(found)) == found
