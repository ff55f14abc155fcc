"""`fit`: check the arguments, choose the settings, and set up the `Trainer`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from jndpp import migrations
from jndpp.archive import PathLike
from jndpp.data.catalog import Catalog
from jndpp.learning.batching import Batches
from jndpp.learning.checkpoint import HistoryRow, Identity, digest, stored_digest
from jndpp.learning.data import Data, read_data
from jndpp.learning.loss import model_named, to_kernel
from jndpp.learning.model import Model, Settings, with_counted
from jndpp.learning.optimizers import Optimizer, default_optimizer
from jndpp.learning.result import Fit, Record
from jndpp.learning.trainer import Problem, Trainer
from jndpp.numerics.checks import as_count, as_key, as_real, require_mesh, seed_from
from jndpp.numerics.memory import require_memory


def fit(
    key: jax.Array,
    baskets: Any,
    *,
    num_items: int | None = None,
    catalog: Catalog | None = None,
    rank: int | None = None,
    model: str | None = None,
    validation: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_proposals: float | None = None,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    batch_size: int | None = None,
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
    """Learn a mixture or a kernel from baskets by minimising `loss`. On a CPU, one key gives one result.

    A step costs O(CM + CK³) for a mixture and O(MK²) otherwise, and O(size² K) a basket. If training diverges or is
    interrupted, `fit` warns and returns the best parameters so far. docs/learning.md has the defaults of each model.

    Args:
        key: a PRNG key.
        baskets: what `read_baskets` returns, lists of item numbers or labels, a padded array, a basket-by-item matrix
            (scipy.sparse, or a boolean array), a pandas, polars or Arrow table whose layout is clear, or a tuple of
            two series. An item repeated in a basket counts once.
        num_items: M, for item numbers; by default the largest number plus one, unless most are unused.
        catalog: the labels. It is built from the data for strings and tables, and must be passed for lists of integer
            labels.
        rank: K, as in `init_params`. In the paper's models a basket of over 2K items, or K for `"symmetric"`, would
            have probability zero, and is refused.
        model: `"mixture"`, the default, or the paper's `"ondpp"`, `"ndpp"` or `"symmetric"`. A setting that does not
            apply to the model is an error.
        validation: baskets to stop early on. By default a tenth of `baskets` is held out, and at most 1,000.
        optimizer: an Optax optimiser that works from mean gradients; by default Adam with cosine decay.
        max_proposals: for the paper's models, raise γ as far as needed for `expected_proposals` to be at most this.
        alpha: as in `loss`.
        beta: as in `loss`.
        gamma: as in `loss`, but 0.15 by default, which curbs overfitting. Any excess over that asks for fewer
            proposals, and so also counts in choosing the best validation.
        batch_size: about how many baskets a step sees; by default 800.
        max_steps: by default it follows from the number of baskets.
        patience: stop after this many validations without a new best.
        min_count: cut the labels that are in fewer baskets.
        errors: `"drop"` drops missing values and unknown labels, and counts them, instead of raising.
        checkpoint: a file to keep the run in. Calling `fit` again with the same arguments resumes from it.
        mesh: split each batch across this mesh's devices.
        progress: show a progress bar.
        components: C, for a mixture; by default it follows from the number of baskets.
        init: an earlier fit to go on from, with its model and rank. Its labels keep their numbers, and new ones are
            appended. Pass all the baskets, old and new. By default it takes 0.3 of the steps, on larger batches, and
            trains on all of them: for an honest score, pass a `validation` that neither fit is trained on.

    >>> fit = jndpp.fit(jax.random.key(0), [["tea", "jam"], ["egg", "ham"]] * 10, progress=False)
    >>> jndpp.recommend(fit, ["egg"], 1)
    ['ham']
    """
    start_key, data_key = jax.random.split(as_key(key))
    seed, patience = seed_from(data_key), as_count("patience", patience, 1)
    usual_batch = 800 if batch_size is None else as_count("batch_size", batch_size, 1)
    # A warm start begins near a good fit, where the noise of a batch is what limits progress.
    batch_size = usual_batch * (5 if init is not None and batch_size is None else 1)
    _require_valid(init, model, optimizer, max_proposals, mesh)
    asked = {"rank": rank, "components": components, "alpha": alpha, "beta": beta, "gamma": gamma}
    asked |= {"max_proposals": max_proposals, "max_steps": max_steps}
    data = read_data(baskets, validation, seed, num_items, catalog, min_count, errors, init)

    def digest_of(plan: _Plan) -> str:
        """Checkpoints hold this, so no part may be added, removed or moved unless it is None for earlier runs."""
        own = plan.settings
        shape = plan.family.name, own.rank, own.components, own.repulsion, batch_size, own.max_steps
        parts = vars(data.training), vars(data.validation), plan.problem, seed, shape
        return digest(parts, optimizer is None, init and init.params)

    # A checkpoint of an earlier release goes on with the defaults of that release.
    named, stored = model if init is None else init.params.model, stored_digest(checkpoint)
    former = migrations.former_defaults(named, asked, data.num_items, len(data.training), usual_batch) if stored else []
    plans = (_plan(name, asked, data, usual_batch, init, *changes) for name, *changes in former)
    plan = next((each for each in plans if digest_of(each) == stored), None)
    plan = plan or _plan("mixture" if named is None else named, asked, data, usual_batch, init)
    family, settings, problem, proposal_cost = plan
    _require_room(family, settings, data)

    params = family.start(start_key, settings, jnp.asarray(problem.counts, float), data.training)
    params = params if init is None else family.overlaid(params, init.params)
    own = (
        Optimizer.of(optimizer, params) if optimizer else default_optimizer(settings.learning_rate, settings.max_steps)
    )
    signature = own.signature(params, settings.max_steps) if optimizer and checkpoint is not None else []
    trainer = Trainer(
        family=family,
        problem=problem._replace(counted=family.counted(data.baskets)),
        optimizer=own,
        batches=Batches(data.training, batch_size, seed, multiple_of=1 if mesh is None else mesh.size),
        key=jax.random.key(seed % 2**31, impl="threefry2x32"),
        validation=data.validation,
        max_steps=settings.max_steps,
        patience=patience,
        proposal_cost=proposal_cost,
        may_keep_start=init is None or validation is not None,
        mesh=None if mesh is None else Mesh(mesh.devices.reshape(-1), "baskets"),
        checkpoint=checkpoint,
        identity=Identity(digest_of(plan), signature),
    )
    run, stopped = trainer.train(params, progress)

    best = with_counted(run.best, trainer.problem.counted)
    history = dict(zip(HistoryRow._fields, np.array(run.history).T, strict=True))
    history["step"] = history["step"].astype(np.int64)
    record = Record(tuple(map(int, problem.counts)), len(data.training), trainer.kept_row(run.history).validation)
    return Fit(to_kernel(best), best, history, data.catalog, stopped, data.dropped, record)


class _Plan(NamedTuple):
    family: Model
    settings: Settings
    problem: Problem
    proposal_cost: float


def _plan(
    name: str,
    asked: dict[str, Any],
    data: Data,
    batch_size: int,
    init: Fit | None,
    other_defaults: dict[str, Any] | None = None,
    counts_empty: bool = True,
) -> _Plan:
    """Settings come from the model or `other_defaults`, then `init`, then the caller. `counts_empty` is for digests."""
    family = model_named(name)
    chosen, inherited = family.chosen(**asked), {} if init is None else family.shape_of(init.params)
    for setting, value in inherited.items():
        if chosen.get(setting, value) != value:
            raise ValueError(f"{setting} is {chosen[setting]}, but init has {setting}={value}; leave it out to keep it")
    defaults = family.defaults(data.num_items, len(data.training), batch_size, {**inherited, **chosen}.get("rank"))
    defaults = defaults._replace(**other_defaults or {})._replace(**inherited)
    if init is not None:
        defaults = defaults._replace(max_steps=round(0.3 * defaults.max_steps), learning_rate=0.05)
    settings = defaults._replace(**chosen)
    # Training holds about ten copies of the parameters: gradients, the optimiser's state, the best, temporaries.
    needed = 10 * family.num_bytes(data.num_items, settings)
    require_memory(f"fitting num_items={data.num_items:,} at rank={settings.rank:,}", needed)
    has_skew_part = name in ("ondpp", "ndpp") and data.num_items > 2 and settings.rank > 1
    problem = Problem(
        counts=np.bincount(data.training.items, minlength=data.num_items).astype(float),
        num_baskets=float(len(data.training)),
        penalties=settings.penalties,
        log_budget=math.log(settings.max_proposals) if settings.max_proposals and has_skew_part else None,
        counted=family.counted(data.baskets) if counts_empty else {},
    )
    return _Plan(family, settings, problem, max(0.0, settings.gamma - defaults.gamma))


def _require_valid(init: Any, model: Any, optimizer: Any, max_proposals: Any, mesh: Any) -> None:
    if model is not None:
        model_named(model)
    if init is not None and not isinstance(init, Fit):
        raise TypeError(f"init must be a Fit, from fit or load; got {type(init).__name__}")
    if init is not None and model not in (None, init.params.model):
        raise ValueError(f"model is {model!r}, but init is a fit of model={init.params.model!r}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(0.1); got {optimizer!r}")
    if max_proposals is not None and float(as_real("max_proposals", max_proposals, 0)) < 1:
        raise ValueError(f"max_proposals must be at least 1, since every sample is a proposal; got {max_proposals}")
    if mesh is not None:
        require_mesh(mesh)


def _require_room(family: Model, settings: Settings, data: Data) -> None:
    capacity = family.capacity(data.num_items, settings.rank)
    for name, baskets in (("baskets", data.baskets), ("validation", data.validation)):
        if count := (baskets.sizes > capacity).sum():
            raise ValueError(
                f"{name} holds {count:,} of more than the {capacity} items that rank={settings.rank} allows, and the "
                f'largest has {baskets.sizes.max():,}. Pass a higher rank, or model="mixture", or leave them out.'
            )
