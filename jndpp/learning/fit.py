"""`fit`: learning a kernel, or a mixture of kernels, from baskets Y₁ … Yₙ by penalised maximum likelihood.

    minimise  −(1/n) Σᵢ log P(Yᵢ)  +  penalties,    where for one kernel P(Y) = det L_Y / det(L + I)

This is Eq. 14 of Han et al. (2022). Each model in `models/` states its own P and penalties. This file checks the
arguments and sets the run up, and `trainer.py` runs it.

The paper's kernel over M items is L = V Vᵀ + B (D − Dᵀ) Bᵀ, with V and B `[M, K]`. It is an NDPP, an "orthogonal" NDPP
(ONDPP) if VᵀB = 0, and symmetric without B. α and β weigh penalties on the rows of V and B, and γ one on the number of
proposals that the paper's rejection sampler needs. A mixture's components share their features, which β penalises, and
differ in their qualities, whose parameters α penalises.

A default such as `DefaultInt(100)` is that number, marked so that `fit` can tell it from one that the caller chose. A
model may then use a default of its own, and refuse a setting that does not apply to it. `warm` serves `init=`.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jndpp import migrations
from jndpp.archive import PathLike
from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog
from jndpp.learning import checkpoint as checkpoints
from jndpp.learning import warm
from jndpp.learning.batching import Batches
from jndpp.learning.checkpoint import HistoryRow, Run
from jndpp.learning.data import Data, Split, read_data, split_baskets
from jndpp.learning.loss import as_item_counts, penalties_of, to_kernel, with_chosen
from jndpp.learning.model import DefaultFloat, DefaultInt, DefaultStr, Model, Settings, with_counted
from jndpp.learning.models import model_named
from jndpp.learning.optimizers import Optimizer, default_optimizer
from jndpp.learning.result import Fit
from jndpp.learning.step import Problem
from jndpp.learning.trainer import Trainer
from jndpp.numerics.checks import as_count, as_key, as_real, require_mesh, seed_from
from jndpp.numerics.memory import require_memory

# Training holds about this many copies of the parameters: gradients, optimiser state, the best so far, temporaries.
# It is a round estimate. A larger one refuses fits that would have had room, and a smaller lets memory run out.
_PARAMETER_COPIES = 10


def fit(
    key: jax.Array,
    baskets: Any,
    *,
    num_items: int | None = None,
    catalog: Catalog | None = None,
    rank: int = DefaultInt(100),
    model: str = DefaultStr("ondpp"),
    validation: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_proposals: float | None = None,
    alpha: float = DefaultFloat(0.01),
    beta: float = DefaultFloat(0.01),
    gamma: float = DefaultFloat(0.15),
    batch_size: int = DefaultInt(800),
    max_steps: int | None = None,
    patience: int = 5,
    min_count: int = 1,
    errors: str = "raise",
    checkpoint: PathLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    components: int | None = None,
    init: Fit | None = None,
) -> Fit:
    """Learn a kernel or a mixture from baskets by minimising `loss`. On a CPU, one key gives one result.

    A step costs O(MK²), and O(size² K) a basket. A mixture gets the share of empty baskets as its `empty_prob`, and for
    the other models they count like any other. A basket of more items than the rank allows (2K, or K for
    `"symmetric"`) has probability zero, and is left out with a warning. If training diverges or is interrupted, `fit`
    warns and returns the best parameters so far.

    Args:
        key: a PRNG key.
        baskets: what `read_baskets` returns, lists of item numbers or labels, a padded array, a basket-by-item matrix
            (scipy.sparse, or a boolean array), a pandas, polars or Arrow table whose layout is clear, or a tuple of
            two series. An item repeated in a basket counts once.
        num_items: M, for item numbers; by default the largest number plus one.
        catalog: the labels. It is built from the data for strings and tables, and must be passed for lists of integer
            labels.
        rank: K. For a mixture it is the width of the shared features, and by default follows from the data's size.
        model: `"ondpp"`, `"ndpp"`, `"symmetric"` or `"mixture"`, as in `init_params`. The last fits real baskets best.
            A setting that does not apply to the model is an error.
        validation: baskets to stop early on. By default a tenth of `baskets` is held out, and at most 1,000.
        optimizer: an Optax optimiser that works from mean gradients; by default Adam with cosine decay, from 0.1
            or for a mixture 0.05.
        max_proposals: raise γ as far as needed for `expected_proposals` to be at most this.
        alpha: as in `loss`. For a mixture the default is that of `beta`, and less below 400 items.
        beta: as in `loss`. For a mixture the default is 5 / (the number of training baskets), and at most 0.005.
        gamma: as in `loss`. The default improves held-out likelihood even where rejection is never used. Any excess
            over it asks for fewer proposals, and so also counts in choosing the best validation.
        batch_size: about how many baskets a step sees.
        max_steps: by default ten passes over the data, but between 200 and 2,000 steps. For a mixture it is four
            passes, but between 400 and 2,000 steps, or 200 steps for fewer than 1,000 baskets.
        patience: stop after this many validations without a new best. There is one every 20 steps, or for a
            mixture about 20 in all.
        min_count: cut the labels that are in fewer baskets.
        errors: `"drop"` drops missing values and unknown labels, and counts them, instead of raising.
        checkpoint: a file to keep the run in. Calling `fit` again with the same arguments resumes from it.
        mesh: split each batch across this mesh's devices.
        progress: show a progress bar.
        components: C, for a mixture; by default it follows from the data's size.
        init: an earlier fit to go on from, with its model and rank. Its labels keep their numbers, and new ones are
            appended. Pass all the baskets, old and new. By default it takes 0.3 of the steps, on larger batches, and
            holds none out: to stop early, pass a `validation` that the earlier fit was not trained on.

    >>> fit = jndpp.fit(jax.random.key(0), [[0, 1], [0, 1, 2], [3]], rank=2, max_steps=5, progress=False)
    >>> fit.kernel.features.shape
    (4, 4)
    """
    model_settings = {
        "rank": rank,
        "components": components,
        "alpha": alpha,
        "beta": beta,
        "gamma": gamma,
        "max_proposals": max_proposals,
        "max_steps": max_steps,
    }
    options = _checked_options(
        key,
        model,
        model_settings,
        init=init,
        optimizer=optimizer,
        batch_size=batch_size,
        patience=patience,
        mesh=mesh,
        checkpoint=checkpoint,
    )
    data = read_data(baskets, validation, num_items, catalog, min_count, errors, init)
    split = _split_for_model(options, data)
    params = _starting_params(options, data, split)
    trainer = _trainer_for(options, data, split, params)
    start = Run(
        params=params, optimizer_state=trainer.optimizer.init(params), best=params, step=0, recent=(), history=()
    )
    run, stopped = trainer.train(start, progress)
    best = with_counted(run.best, trainer.problem.counted)
    return Fit(
        kernel=to_kernel(best),
        params=best,
        history=_as_columns(run.history),
        catalog=data.catalog,
        stopped=stopped,
        dropped=data.dropped._replace(oversized=split.num_oversized),
    )


class _Options(NamedTuple):
    """The checked arguments of `fit` that do not describe the data. `fit` describes those not listed here.

    Attributes:
        params_key: the key of the starting parameters.
        seed: decides which baskets are held out, and the order of the batches.
        model: the name of the model, which for a warm start is that of `init`.
        family: the `Model` of that name.
        chosen: the settings that the caller passed, by name, without those that were left at their defaults.
        baskets_per_step: `batch_size`, or a multiple of it for a warm start.
    """

    params_key: jax.Array
    seed: int
    model: str
    family: Model
    chosen: Mapping[str, Any]
    init: Fit | None
    optimizer: optax.GradientTransformation | None
    batch_size: int
    baskets_per_step: int
    patience: int
    mesh: Mesh | None
    checkpoint: PathLike | None

    def defaults(self, num_items: int, training: Baskets) -> Settings:
        """Return the settings that the model would choose for these `training` baskets."""
        return warm.defaults(self.family.defaults(num_items, len(training), self.batch_size), self.init, self.chosen)

    def settings(self, num_items: int, training: Baskets) -> Settings:
        """Return the `defaults`, with the caller's choices in their place."""
        return with_chosen(self.defaults(num_items, training), self.chosen)


def _checked_options(
    key: jax.Array,
    model: str,
    model_settings: Mapping[str, Any],
    *,
    init: Fit | None,
    optimizer: optax.GradientTransformation | None,
    batch_size: int,
    patience: int,
    mesh: Mesh | None,
    checkpoint: PathLike | None,
) -> _Options:
    """Return these arguments of `fit` as `_Options`, or raise. It comes first, since reading the data can be slow."""
    batch_factor = warm.batch_factor(init, batch_size)
    params_key, data_key = jax.random.split(as_key(key))
    seed = seed_from(data_key)
    batch_size = as_count("batch_size", batch_size, 1)
    patience = as_count("patience", patience, 1)
    mesh = _with_one_axis(mesh)
    _check_optimizer(optimizer)
    _check_max_proposals(model_settings["max_proposals"])
    model = warm.model_name(init, model)
    family = model_named(model)
    return _Options(
        params_key=params_key,
        seed=seed,
        model=model,
        family=family,
        chosen=family.chosen(**model_settings),
        init=init,
        optimizer=optimizer,
        batch_size=batch_size,
        baskets_per_step=batch_factor * batch_size,
        patience=patience,
        mesh=mesh,
        checkpoint=checkpoint,
    )


def _split_for_model(options: _Options, data: Data) -> Split:
    """Return the baskets to train on and to validate on. Raise if the model would not fit in memory.

    The rank decides which baskets are too large, so it is needed before the split. Here it comes from the settings for
    all the baskets. The later steps use the settings for those that are left to train on.
    """
    family, provisional = options.family, options.settings(data.num_items, data.training)
    largest_basket = family.capacity(data.num_items, provisional.rank)
    needed = _PARAMETER_COPIES * family.num_bytes(data.num_items, provisional)
    require_memory(f"fitting num_items={data.num_items:,} at rank={provisional.rank:,}", needed)
    return split_baskets(data, largest_basket, options.seed, warm_start=options.init is not None)


def _starting_params(options: _Options, data: Data, split: Split) -> Any:
    """Return random parameters with about the right item frequencies, overlaid with those of `init` if there is one."""
    settings = options.settings(data.num_items, split.training)
    counts = as_item_counts(_item_counts(data, split), data.num_items)
    params = options.family.start(options.params_key, settings, counts, split.training.sizes)
    return params if options.init is None else warm.overlaid(params, options.init.params)


def _trainer_for(options: _Options, data: Data, split: Split, params: Any) -> Trainer:
    """Return the training loop that starts from `params`: its objective, optimiser, batches and stopping rule."""
    settings = options.settings(data.num_items, split.training)
    optimizer = _wrap_optimizer(options.optimizer, params, settings)
    # A checkpoint must tell one optimiser of the caller's from another. The default one follows from the settings.
    needs_signature = options.optimizer is not None and options.checkpoint is not None
    signature = optimizer.signature(params, settings.max_steps) if needs_signature else []
    problem = _problem_of(options, data, split, settings, params)
    defaults = options.defaults(data.num_items, split.training)
    problems = problem, *migrations.former_problems(problem, options.chosen.get("alpha"), penalties_of(defaults).beta)
    digests = [_run_digest(options, split, each, settings) for each in problems]
    num_devices = 1 if options.mesh is None else options.mesh.size
    return Trainer(
        family=options.family,
        problem=problem,
        optimizer=optimizer,
        batches=Batches(split.training, options.baskets_per_step, options.seed, multiple_of=num_devices),
        validation=split.validation,
        max_steps=settings.max_steps,
        patience=options.patience,
        # A γ above the default asks for few proposals, so the excess also counts in choosing the best validation.
        proposal_cost=max(0.0, settings.gamma - defaults.gamma),
        # An earlier fit would win on baskets that it was trained on, so only the caller's validation may choose it.
        may_keep_start=options.init is None or data.validation is not None,
        mesh=options.mesh,
        checkpoint=options.checkpoint,
        identity=checkpoints.Identity(runs=digests, optimizer=signature),
    )


def _problem_of(options: _Options, data: Data, split: Split, settings: Settings, params: Any) -> Problem:
    """Return what the objective needs besides the parameters and a batch.

    `max_proposals` matters only if L has a skew part. A mixture's P(∅) is counted and not trained. It is counted before
    the split, so that baskets held out at random do not change it.
    """
    max_proposals = options.chosen.get("max_proposals")
    has_skew_part = options.family.has_attraction(params)
    return Problem(
        counts=_item_counts(data, split),
        num_baskets=float(len(split.training)),
        penalties=penalties_of(settings),
        log_budget=math.log(max_proposals) if max_proposals is not None and has_skew_part else None,
        counted=options.family.counted(data.training.sizes),
    )


def _item_counts(data: Data, split: Split) -> np.ndarray:
    """Return how many of the baskets to train on hold each item, as floats `[M]`."""
    return np.bincount(split.training.items, minlength=data.num_items).astype(float)


def _with_one_axis(mesh: Mesh | None) -> Mesh | None:
    """Return the same devices as a mesh with one axis, along which the baskets of a batch are split."""
    if mesh is None:
        return None
    require_mesh(mesh)
    return Mesh(mesh.devices.reshape(-1), "baskets")


def _check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(0.1); got {optimizer!r}")


def _check_max_proposals(max_proposals: float | None) -> None:
    if max_proposals is not None and float(as_real("max_proposals", max_proposals, 0)) < 1:
        raise ValueError(f"max_proposals must be at least 1, since every sample is a proposal; got {max_proposals}")


def _wrap_optimizer(optimizer: optax.GradientTransformation | None, params: Any, settings: Settings) -> Optimizer:
    if optimizer is None:
        return Optimizer(default_optimizer(settings.learning_rate, settings.max_steps))
    return Optimizer.of(optimizer, params)


def _run_digest(options: _Options, split: Split, problem: Problem, settings: Settings) -> str:
    """Return the digest by which a checkpoint is matched to its run.

    Checkpoints on disk hold it, so adding, removing or reordering a part would make `fit` refuse them.
    """
    return checkpoints.fingerprint(
        vars(split.training),
        vars(split.validation),
        problem,
        options.seed,
        options.model,
        settings.rank,
        settings.components,
        options.baskets_per_step,
        settings.max_steps,
        options.optimizer is None,
        options.init and options.init.params,
    )


def _as_columns(history: tuple[HistoryRow, ...]) -> dict[str, np.ndarray]:
    """Return `Fit.history`: an array for each field of `HistoryRow`, with one entry a validation."""
    table = np.array(history, float).reshape(-1, len(HistoryRow._fields))
    columns = dict(zip(HistoryRow._fields, table.T, strict=True))
    columns["step"] = columns["step"].astype(np.int64)
    return columns
