"""Going on from a fit or a checkpoint, and optimisers of every kind."""

import dataclasses
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import jndpp
from jndpp.learning.loss import MODELS

FIXTURES = Path(__file__).parents[1] / "fixtures"
BASKETS, SLOW = [[0, 1], [2], [1, 3]], pytest.mark.slow


def fit(baskets=BASKETS, **settings):
    return jndpp.fit(jax.random.key(0), baskets, **{"rank": 2, "max_steps": 30, "progress": False, **settings})


@SLOW
@pytest.mark.parametrize("model", ["mixture", "ondpp"])
def test_old_labels_keep_their_numbers_and_what_they_learned(tmp_path, model):
    orders = [["jam", "tea"], ["egg"], ["ham", "tea"]]
    jndpp.save(tmp_path / "old.npz", fit(orders, model=model))
    old = jndpp.load(tmp_path / "old.npz")
    new = fit([*orders, ["bun", "egg"]], init=old, validation=orders, optimizer=optax.sgd(0.0), max_steps=1)
    assert new.catalog.labels == ("egg", "ham", "jam", "tea", "bun") and new.params.model == model
    if model == "mixture":  # The empty baskets are counted anew, and four that are not empty make them rarer.
        assert_allclose(new.kernel.empty_prob, 0.01 / 4.02, rtol=1e-5)
        new = dataclasses.replace(new, params=dataclasses.replace(new.params, empty_log_odds=old.params.empty_log_odds))
    for kept, grown in zip(jax.tree.leaves(old.params), jax.tree.leaves(new.params), strict=True):
        assert_allclose(grown[tuple(map(slice, kept.shape))], kept)
    for settings, message in [({"rank": 3}, "init has rank=2"), ({"model": "ndpp"}, "init is a fit of model")]:
        with pytest.raises(ValueError, match=message):
            fit(orders, init=old, **settings)
    with pytest.raises(ValueError, match="catalog must start with"):
        fit(orders, init=old, catalog=jndpp.Catalog(["tea", "jam", "ham", "egg"]))


@pytest.mark.slow
def test_a_checkpoint_of_another_optimizer_or_rate_is_refused(tmp_path):
    settings = {"model": "symmetric", "checkpoint": tmp_path / "run.npz"}
    first = fit(optimizer=ADAM, **settings)
    assert_allclose(fit(optimizer=optax.adam(0.05), **settings).kernel.features, first.kernel.features)
    for other in (optax.adam(0.051), optax.adam(0.05, b2=0.9), optax.sgd(0.05)):
        with pytest.raises(ValueError, match="another optimizer, or another learning rate"):
            fit(optimizer=other, **settings)


ADAM = optax.adam(0.05)


@pytest.mark.parametrize(("name", "settings"), [("symmetric", {"model": "symmetric"}), ("adam", {"optimizer": ADAM})])
def test_checkpoints_of_format_1_with_empty_leaves_or_no_signature_resume(tmp_path, name, settings):
    path = shutil.copy(FIXTURES / f"checkpoint-{name}-v1.npz", tmp_path)
    assert fit(num_items=4, checkpoint=path, **settings).history["step"].tolist() == [0, 20, 30]


OPTIMIZERS = {
    "sm3": optax.sm3(0.1),
    "lookahead": optax.lookahead(ADAM, 5, 0.5),
    "sam": contrib.sam(ADAM, optax.chain(contrib.normalize(), optax.sgd(0.01))),
    "opaque sam": contrib.sam(ADAM, optax.chain(contrib.normalize(), optax.sgd(0.01)), opaque_mode=True),
    "sophia": contrib.sophia(0.05),
    "lbfgs": optax.lbfgs(),
    "accumulating": optax.MultiSteps(optax.chain(ADAM, contrib.reduce_on_plateau()), 2),
}


@SLOW
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers_with_their_own_conventions(name):
    history = fit(model="symmetric", optimizer=OPTIMIZERS[name]).history
    assert history["validation"].max() > history["validation"][0]


def test_schedule_free_returns_its_evaluation_iterate(tmp_path):
    result = fit(
        model="symmetric", optimizer=contrib.schedule_free_sgd(0.02), max_steps=10, checkpoint=tmp_path / "run.npz"
    )
    with np.load(tmp_path / "run.npz") as file:
        y, z, _ = (file[name] for name in file if name.startswith("state.") and file[name].shape == (4,))
    assert np.abs(y - z).max() > 1e-3
    assert_allclose(result.params.log_lengths, (y - 0.1 * z) / 0.9, atol=1e-5)


def test_an_optimizer_that_needs_more_is_refused_at_once():
    def update(updates, state, params=None, *, hessian):
        return updates, state

    with pytest.raises(TypeError, match="optimizer cannot be used by fit"):
        fit(optimizer=optax.GradientTransformationExtraArgs(lambda _: (), update))


def test_a_log_file_gets_a_line_a_validation(capsys):
    history = fit(model="symmetric", optimizer=ADAM, progress=True).history
    assert len(capsys.readouterr().err.splitlines()) == len(history["step"])


@SLOW
def test_an_update_is_kept_although_the_earlier_fit_has_seen_most_baskets():
    rng = np.random.default_rng(0)
    orders = [rng.choice(40, 4, replace=False).tolist() for _ in range(100)]
    settings = {"model": "mixture", "components": 32, "alpha": 0, "beta": 0, "max_steps": 100, "progress": False}
    old = jndpp.fit(jax.random.key(0), orders, num_items=42, validation=orders, rank=8, **settings)
    new = jndpp.fit(jax.random.key(1), [*orders, *[[40, 41]] * 3], init=old, **settings)
    assert jndpp.log_prob(new.kernel, [40, 41]) > jndpp.log_prob(old.kernel, [40, 41]) + 2
    # Even an update that scores a little worse than its start is returned.
    uphill = jndpp.fit(jax.random.key(1), orders, init=old, optimizer=optax.scale(1e-2), **settings)
    assert uphill.history["validation"].argmax() == 0
    assert not np.array_equal(uphill.params.popularity, old.params.popularity)


@pytest.mark.parametrize("num_items", [12, 14])
def test_a_warm_start_keeps_the_pairs_of_b_when_b_widens(num_items):
    """At rank 10, B has 4 columns for 8 items, 6 for 12 and 10 for 14."""
    old = jndpp.init_params(jax.random.key(0), 8, 10)
    # The new items are so rare that their rows hardly change the columns of B.
    counts = np.where(np.arange(num_items) < 8, 1e8, 0)
    fresh = jndpp.init_params(jax.random.key(1), num_items, 10, item_counts=counts)
    grown = MODELS["ondpp"].overlaid(fresh, old)
    before, after = (np.asarray(jndpp.to_kernel(params).features)[:8, 10:] for params in (old, grown))
    num_pairs = len(grown.log_sigma)
    assert num_pairs > len(old.log_sigma) == 2
    assert_allclose(grown.log_sigma[:2], old.log_sigma)
    assert_allclose(after[:, [0, 1, num_pairs, num_pairs + 1]], before, atol=5e-3)


@SLOW
def test_a_warm_start_prints_the_score_of_what_it_returns():
    new = fit(init=fit(), optimizer=optax.scale(1e-2), max_steps=5)
    scores = new.history["validation"]
    assert scores[0] > scores[-1] + 1e-3 and f"validation {scores[-1]:.4f}" in repr(new)


@pytest.mark.parametrize("model", [pytest.param(None, marks=SLOW), "mixture"])
def test_a_checkpoint_with_the_defaults_of_the_fourth_release_goes_on_with_them(tmp_path, model):
    path = shutil.copy(FIXTURES / "mixture-checkpoint-v4.npz", tmp_path)
    resumed = jndpp.fit(jax.random.key(0), BASKETS * 10, model=model, checkpoint=path, progress=False)
    with np.load(FIXTURES / "mixture-checkpoint-v4-history.npz") as file:
        assert_allclose(resumed.history["validation"], file["validation"], rtol=1e-3)
