"""`fit`: learning a kernel, or a mixture of kernels, from baskets Y₁ … Yₙ by penalised maximum likelihood.

    minimise  −(1/n) Σᵢ log P(Yᵢ)  +  penalties,    where for one kernel P(Y) = det L_Y / det(L + I)

This is Eq. 14 of Han et al. (2022). Each model in `models/` states its own P and penalties. This file checks the
arguments and sets the run up, and `trainer.py` runs it.

The paper's kernel over M items is L = V Vᵀ + B (D − Dᵀ) Bᵀ, with V and B `[M, K]`. It is an NDPP, an "orthogonal" NDPP
(ONDPP) if VᵀB = 0, and symmetric without B. α and β weigh penalties on the rows of V and B, and γ one on the number of
proposals that the paper's rejection sampler needs.

A default such as `DefaultInt(100)` is that number, marked so that `fit` can tell it from one that the caller chose. A
model may then use a default of its own, and refuse a setting that does not apply to it. `warm` serves `init=`.
"""

import math
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jndpp.data.archive import PathLike
from jndpp.data.baskets import Baskets
from jndpp.data.catalog import Catalog
from jndpp.learning import checkpoint as checkpoints
from jndpp.learning import warm
from jndpp.learning.batching import Batches
from jndpp.learning.checkpoint import HistoryRow, Run
from jndpp.learning.data import Split, read_data, split_baskets
from jndpp.learning.loss import as_item_counts, penalties_of, to_kernel, with_chosen
from jndpp.learning.model import DefaultFloat, DefaultInt, DefaultStr, Model, Settings, with_counted
from jndpp.learning.models import model_named
from jndpp.learning.optimizers import Optimizer, default_optimizer
from jndpp.learning.result import Fit
from jndpp.learning.step import Problem
from jndpp.learning.trainer import Trainer
from jndpp.numerics.checks import as_count, as_key, as_real, seed_from
from jndpp.numerics.devices import require_mesh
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
    """Learn a kernel or a mixture from baskets by minimising `loss`. The same key gives the same result.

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
    # 1. Check the arguments that do not depend on the data.
    batch_factor = warm.batch_factor(init, batch_size)
    params_key, data_key = jax.random.split(as_key(key))
    seed = seed_from(data_key)
    batch_size = as_count("batch_size", batch_size, 1)
    patience = as_count("patience", patience, 1)
    mesh = _with_one_axis(mesh)
    _check_optimizer(optimizer)
    _check_max_proposals(max_proposals)
    model = warm.model_name(init, model)
    family = _family_for(model, checkpoint)
    chosen = family.chosen(
        rank=rank,
        components=components,
        alpha=alpha,
        beta=beta,
        gamma=gamma,
        max_proposals=max_proposals,
        max_steps=max_steps,
    )

    # 2. Read the baskets and split them. The rank decides which are too large, so it is needed before the split.
    data = read_data(baskets, validation, num_items, catalog, min_count, errors, init)

    def defaults_for(training: Baskets) -> Settings:
        return warm.defaults(family.defaults(data.num_items, len(training), batch_size), init, chosen)

    provisional = with_chosen(defaults_for(data.training), chosen)
    capacity = family.capacity(data.num_items, provisional.rank)
    needed = _PARAMETER_COPIES * family.num_bytes(data.num_items, provisional)
    require_memory(f"fitting num_items={data.num_items:,} at rank={provisional.rank:,}", needed)
    split = split_baskets(data, capacity, seed, warm_start=init is not None)

    # 3. Choose the settings for the baskets that are left to train on, and make the starting parameters.
    defaults = defaults_for(split.training)
    settings = with_chosen(defaults, chosen)
    counts = np.bincount(split.training.items, minlength=data.num_items).astype(float)
    params = family.start(params_key, settings, as_item_counts(counts, data.num_items), split.training.sizes)
    if init is not None:
        params = warm.overlaid(params, init.params)

    # 4. Set up the optimiser and the problem that it solves.
    wrapped = _wrap_optimizer(optimizer, params, settings)
    signature = [] if optimizer is None or checkpoint is None else wrapped.signature(params, settings.max_steps)
    # The limit on proposals matters only if L has a skew part. A mixture's P(∅) is counted and not trained. It is
    # counted before the split, so that baskets held out at random do not change it.
    problem = Problem(
        counts=counts,
        num_baskets=float(len(split.training)),
        penalties=penalties_of(settings),
        log_budget=math.log(max_proposals) if max_proposals is not None and family.has_attraction(params) else None,
        counted=family.counted(data.training.sizes),
    )
    baskets_per_step = batch_factor * batch_size
    digest = _run_digest(split, problem, seed, model, settings, baskets_per_step, optimizer is None, init)

    # 5. Train, and return the parameters of the best validation.
    trainer = Trainer(
        family=family,
        problem=problem,
        optimizer=wrapped,
        batches=Batches(split.training, baskets_per_step, seed, multiple_of=1 if mesh is None else mesh.size),
        validation=split.validation,
        max_steps=settings.max_steps,
        patience=patience,
        proposal_cost=max(0.0, settings.gamma - defaults.gamma),
        may_keep_start=init is None or data.validation is not None,
        mesh=mesh,
        checkpoint=checkpoint,
        identity=checkpoints.Identity(run=digest, optimizer=signature),
    )
    start = Run(params=params, optimizer_state=wrapped.init(params), best=params, step=0, recent=(), history=())
    run, stopped = trainer.train(start, progress)
    best = with_counted(run.best, problem.counted)
    return Fit(
        kernel=to_kernel(best),
        params=best,
        history=_as_columns(run.history),
        catalog=data.catalog,
        stopped=stopped,
        dropped=data.dropped._replace(oversized=split.num_oversized),
    )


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


def _family_for(model: str, checkpoint: PathLike | None) -> Model:
    """Return the `Model` of this name.

    A checkpoint in an older format holds a mixture that does not set P(∅) separately, and is resumed as that model.
    """
    if checkpoints.predates_counted(checkpoint):
        return model_named(model).before_counting()
    return model_named(model)


def _wrap_optimizer(optimizer: optax.GradientTransformation | None, params: Any, settings: Settings) -> Optimizer:
    if optimizer is None:
        return Optimizer(default_optimizer(settings.learning_rate, settings.max_steps))
    return Optimizer.of(optimizer, params)


def _run_digest(
    split: Split,
    problem: Problem,
    seed: int,
    model: str,
    settings: Settings,
    baskets_per_step: int,
    has_default_optimizer: bool,
    init: Fit | None,
) -> str:
    """Return the digest by which a checkpoint is matched to its run.

    Checkpoints on disk hold it, so adding, removing or reordering a part would make `fit` refuse them.
    """
    return checkpoints.fingerprint(
        vars(split.training),
        vars(split.validation),
        problem,
        seed,
        model,
        settings.rank,
        settings.components,
        baskets_per_step,
        settings.max_steps,
        has_default_optimizer,
        init and init.params,
    )


def _as_columns(history: tuple[HistoryRow, ...]) -> dict[str, np.ndarray]:
    """Return `Fit.history`: an array for each field of `HistoryRow`, with one entry a validation."""
    table = np.array(history, float).reshape(-1, len(HistoryRow._fields))
    columns = dict(zip(HistoryRow._fields, table.T, strict=True))
    columns["step"] = columns["step"].astype(np.int64)
    return columns
