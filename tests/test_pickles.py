"""Pickles, as joblib, MLflow and Ray write them."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from tests.test_storage import assert_identical

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def released():
    return pickle.loads((FIXTURES / "release-1.pickle").read_bytes())


def test_pickles_of_the_first_release_load(released):
    assert_identical(released["kernel"], jndpp.load(FIXTURES / "kernel-v1.npz"))
    assert_identical(released["fit"], jndpp.load(FIXTURES / "fit-v1.npz"))
    assert_identical(released["symmetric fit"], jndpp.load(FIXTURES / "fit-symmetric-v1.npz"))
    assert_allclose(jndpp.to_dense(released["marginal"])[0], [0.75, 0.25, 0], atol=1e-6)
    assert released["catalog"].encode(["NA", 7]).tolist() == [3, 0]
    assert released["function"] is jndpp.recommend and released["sample"].ok
    assert np.isfinite(released["metrics"].log_likelihood)


def test_they_load_before_jndpp_is_imported():
    script = "import pickle, sys; assert pickle.load(open(sys.argv[1], 'rb'))['kernel'].num_items == 3"
    subprocess.run([sys.executable, "-c", script, FIXTURES / "release-1.pickle"], check=True, cwd=FIXTURES.parents[1])


def test_new_pickles_name_no_private_module(released):
    pickled = pickle.dumps(released)
    strings = [argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)]
    assert {text for text in strings if text.startswith("jndpp")} == {"jndpp"}
    assert_identical(pickle.loads(pickled)["fit"], released["fit"])
    assert jax.tree.structure(pickle.loads(pickled)["marginal"]) == jax.tree.structure(released["marginal"])
