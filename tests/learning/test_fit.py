import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jndpp
from jndpp.learning.trainer import Trainer
from tests import reference
from tests.cases import planted_baskets

BASKETS = [basket for basket in planted_baskets(1500) if basket]
NAMES = [f"item {number:02}" for number in range(24)]


def fit(baskets=BASKETS, **settings):
    return jndpp.fit(
        jax.random.key(0), baskets, **{"model": "ondpp", "rank": 10, "num_items": 24, "progress": False, **settings}
    )


@pytest.fixture(scope="module")
def fitted():
    return fit()


def assert_same(first, second):
    chex.assert_trees_all_equal((first.kernel, first.params), (second.kernel, second.params))
    np.testing.assert_equal(first.history, second.history)


def test_it_learns_attraction_and_keeps_unseen_items_possible(key, fitted):
    probs = jndpp.inclusion_probs(fitted.kernel)
    assert np.exp(jndpp.log_marginal(fitted.kernel, [0, 1])) > 1.8 * probs[0] * probs[1]
    assert jndpp.recommend(fitted.kernel, [2], 1).tolist() == [3]
    assert 1e-5 < probs[23] < 2e-3


@pytest.mark.slow
def test_attraction_explains_baskets_better_than_a_symmetric_kernel(fitted):
    symmetric, test = fit(model="symmetric", max_proposals=2), planted_baskets(500, seed=1)
    assert symmetric.kernel.features.shape == (24, 10)
    assert jndpp.log_prob(fitted.kernel, test).mean() > jndpp.log_prob(symmetric.kernel, test).mean() + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ondpp", "ndpp"])
def test_max_proposals(fitted, model):
    limited = fit(model=model, max_proposals=2.5)
    assert jndpp.expected_proposals(fitted.kernel) > 4
    assert 2 < jndpp.expected_proposals(limited.kernel) <= 2.5
    assert limited.history["gamma"][-1] > fitted.history["gamma"][-1]


@pytest.mark.slow
def test_a_large_gamma_is_not_undone_by_returning_the_start():
    result = fit(validation=[[23, 22], [21, 23]], gamma=20)
    assert result.history["validation"].argmax() == 0 and jndpp.expected_proposals(result.kernel) < 1.5


@pytest.mark.slow
def test_every_input_form_gives_the_same_kernel(fitted):
    labels = [[NAMES[item] for item in basket] for basket in BASKETS]
    rows = [(f"order {order}", label) for order, basket in enumerate(labels) for label in basket * 2]
    table = pd.DataFrame(rows, columns=["order", "item"]).sample(frac=1, random_state=0)
    masks, catalog = np.asarray(jndpp.to_mask(BASKETS, 24)), jndpp.Catalog(NAMES)
    for form in (BASKETS[::-1], jndpp.pad(BASKETS), masks, scipy.sparse.csr_matrix(masks * 3)):
        assert_same(fit(form), fitted)
    for form in (labels, table, (table["order"], table["item"]), pl.DataFrame(rows, orient="row")):
        assert_same(fit(form, catalog=catalog), fitted)
    skus = [[10**12 + item for item in basket] for basket in BASKETS]
    assert_same(fit(skus, catalog=jndpp.Catalog(10**12 + np.arange(24))), fitted)


@pytest.mark.slow
def test_it_stops_early_and_returns_the_best():
    validation = [[23, 22], [21, 23]]  # Training can only make these less likely.
    result = fit(validation=validation, patience=2)
    assert result.stopped == "converged" and result.history["step"][-1] < 200
    exact = np.mean([np.log(reference.minor(reference.dense(result.kernel), y)) for y in validation])
    np.testing.assert_allclose(
        exact - jndpp.log_normalizer(result.kernel), result.history["validation"].max(), rtol=1e-4
    )


@pytest.mark.slow
def test_large_empty_rare_and_missing(capsys):
    baskets = [["a", "b"], [], ["a", "rare", None], ["c", "d"], ["e"], list("abcde")]
    with pytest.warns(UserWarning, match="dropped"):
        result = fit(baskets, model="mixture", rank=2, num_items=None, min_count=2, errors="drop", progress=True)
    assert result.catalog.labels == tuple("abcde") and result.dropped == (1, 1, 0)
    assert np.isfinite(result.history["validation"]).all()
    assert "validation=" in capsys.readouterr().err


@pytest.mark.slow
def test_a_diverging_fit_says_so_and_returns_its_best():
    with pytest.warns(UserWarning, match="diverged"):
        result = fit([[0, 1], [2]], optimizer=optax.sgd(1e6))
    assert result.stopped == "diverged" and np.isfinite(jndpp.log_prob(result.kernel, [0, 1]))


@pytest.mark.parametrize(("step", "signal"), [(0, KeyboardInterrupt), (45, KeyboardInterrupt), (45, SystemExit)])
def test_a_resumed_run_equals_an_uninterrupted_one(fitted, tmp_path, monkeypatch, step, signal):
    path, stepped, steps_taken = tmp_path / "run.npz", Trainer._stepped, []

    def stop_once(self, run, count):
        steps_taken.append(run.step)
        if run.step == step and steps_taken.count(step) == 1:
            raise signal
        return stepped(self, run, count)

    monkeypatch.setattr(Trainer, "_stepped", stop_once)
    if signal is KeyboardInterrupt:
        with pytest.warns(UserWarning, match="interrupted"):
            partial = fit(checkpoint=path)
        assert partial.stopped == "interrupted" and partial.history["step"][-1] == step
    else:
        with pytest.raises(SystemExit):
            fit(checkpoint=path)
    assert_same(fit(checkpoint=path), fitted)
    assert steps_taken[steps_taken.index(step) + 1] == (step if signal is KeyboardInterrupt else 40)
    assert_same(fit(checkpoint=path), fitted)
    with pytest.raises(ValueError, match=r"run\.npz.*another key, data"):
        fit(BASKETS[1:], checkpoint=path)
    with pytest.raises(ValueError, match="training checkpoint"):
        jndpp.load(path)


@pytest.mark.slow
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "checkpoint-v1.npz", tmp_path)
    result = fit([[0, 1], [2], [1, 3]], model=None, num_items=4, rank=2, max_steps=30, checkpoint=path)
    assert result.history["step"].tolist() == [0, 20, 30]


@pytest.mark.parametrize(
    ("baskets", "settings", "error", "message"),
    [
        ([], {}, ValueError, "baskets holds no baskets"),
        ([[]], {"num_items": None}, ValueError, "no items"),
        ([[10**12, 5]], {"num_items": None}, ValueError, "Catalog"),
        ([[101, 102], [103]], {"num_items": None}, ValueError, "look like SKUs"),
        ([[0], [1]], {"rank": 1, "model": "symmetric", "validation": [[0, 1]]}, ValueError, "validation holds 1 of"),
        ([[0]], {"model": None, "gamma": 1.0}, ValueError, 'gamma does not apply.*model="ondpp"'),
        ([[24]], {}, ValueError, "item 24, which is out of range"),
        ([[0], [0, 1, 2]], {"rank": 1, "model": "symmetric"}, ValueError, "higher rank"),
        (np.eye(3, dtype=int), {}, ValueError, "basket-by-item"),
        (-scipy.sparse.eye_array(24), {}, ValueError, "negative"),
        (scipy.sparse.eye_array(3), {}, ValueError, "3 columns"),
        ("orders.csv", {}, TypeError, "baskets must be"),
        ([[0]], {"validation": []}, ValueError, "validation holds no baskets"),
        ([[0]], {"model": "dpp"}, ValueError, "model must be one of"),
        ([[0]], {"rank": 0}, ValueError, "rank must be at least 1"),
        ([[0]], {"max_proposals": 0.5}, ValueError, "max_proposals"),
        ([[0]], {"optimizer": "adam"}, TypeError, "optimizer"),
        ([[0]], {"catalog": ["a"]}, TypeError, "catalog must be a Catalog"),
        ([[0]], {"num_items": 10**9}, ValueError, "GB of memory"),
    ],
)
def test_bad_input(baskets, settings, error, message):
    with pytest.raises(error, match=message):
        fit(baskets, **settings)
