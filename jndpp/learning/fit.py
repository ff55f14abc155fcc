"""`fit`: the training loop, on the host."""

import math
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jndpp.data.archive import PathLike
from jndpp.data.catalog import Catalog, without_oversized
from jndpp.learning import checkpoint as checkpoints
from jndpp.learning import warm
from jndpp.learning.batching import Batches
from jndpp.learning.checkpoint import Row, Run
from jndpp.learning.data import hold_out, read_data
from jndpp.learning.loss import as_item_counts, penalties_of, settled, to_kernel
from jndpp.learning.model import DefaultFloat, DefaultInt, DefaultStr, with_counted
from jndpp.learning.models import model_named
from jndpp.learning.optimizers import Optimizer, default_optimizer
from jndpp.learning.result import Fit
from jndpp.learning.step import Problem
from jndpp.learning.trainer import Trainer
from jndpp.numerics.checks import as_count, as_key, as_real, seed_from
from jndpp.numerics.devices import require_mesh
from jndpp.numerics.memory import require_memory

# Training holds about this many copies of the parameters: gradients, optimiser state, the best so far, temporaries.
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
        alpha: as in `loss`; for a mixture by default 5 / (the number of baskets), and less below 400 items.
        beta: as in `loss`; for a mixture by default 5 / (the number of baskets).
        gamma: as in `loss`. The default improves held-out likelihood even where rejection is never used. Any excess
            over it asks for fewer proposals, and so also counts in choosing the best validation.
        batch_size: about how many baskets a step sees.
        max_steps: by default ten passes over the data, and between 200 and 2,000; for a mixture four, from 400.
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
    batch_factor = warm.batch_factor(init, batch_size)
    params_key, data_key = jax.random.split(as_key(key))
    seed, batch_size, patience = (
        seed_from(data_key),
        as_count("batch_size", batch_size, 1),
        as_count("patience", patience, 1),
    )
    if mesh is not None:
        require_mesh(mesh)
        mesh = Mesh(mesh.devices.reshape(-1), "baskets")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(0.1); got {optimizer!r}")
    if max_proposals is not None and float(as_real("max_proposals", max_proposals, 0)) < 1:
        raise ValueError(f"max_proposals must be at least 1, since every sample is a proposal; got {max_proposals}")

    model = warm.model_name(init, model)
    family = model_named(model).before_counting() if checkpoints.predates_counted(checkpoint) else model_named(model)
    chosen = family.chosen(
        rank=rank,
        components=components,
        alpha=alpha,
        beta=beta,
        gamma=gamma,
        max_proposals=max_proposals,
        max_steps=max_steps,
    )
    data = read_data(baskets, validation, num_items, catalog, min_count, errors, init)
    settings = settled(
        warm.continued(family.defaults(data.num_items, len(data.training), batch_size), init, chosen), chosen
    )
    capacity = family.capacity(data.num_items, settings.rank)
    needed = _PARAMETER_COPIES * family.num_bytes(data.num_items, settings)
    require_memory(f"fitting num_items={data.num_items:,} at rank={settings.rank:,}", needed)
    training, oversized = without_oversized("baskets", data.training, capacity)
    if data.validation is None:
        rest, held_out = hold_out(training, seed)
        # An earlier fit has seen most of them, so holding them out would only make it forget.
        training = rest if init is None else training
    else:
        held_out, more = without_oversized("validation", data.validation, capacity)
        oversized += more

    counts = np.bincount(training.items, minlength=data.num_items).astype(float)
    defaults = warm.continued(family.defaults(data.num_items, len(training), batch_size), init, chosen)
    settings = settled(defaults, chosen)
    params = family.start(params_key, settings, as_item_counts(counts, data.num_items), training.sizes)
    params = params if init is None else warm.overlaid(params, init.params)
    default = Optimizer(default_optimizer(settings.learning_rate, settings.max_steps))
    stepper = default if optimizer is None else Optimizer.of(optimizer, params)
    signature = [] if optimizer is None or checkpoint is None else stepper.signature(params, settings.max_steps)
    log_budget = None if max_proposals is None or not family.has_attraction(params) else math.log(max_proposals)
    problem = Problem(
        counts, float(len(training)), penalties_of(settings), log_budget, family.counted(data.training.sizes)
    )
    shape = settings.rank, settings.components, batch_factor * batch_size, settings.max_steps
    run_parts = vars(training), vars(held_out), problem, seed, model, *shape, optimizer is None, init and init.params
    trainer = Trainer(
        model=family,
        problem=problem,
        optimizer=stepper,
        batches=Batches(training, batch_factor * batch_size, seed, multiple_of=1 if mesh is None else mesh.size),
        validation=held_out,
        max_steps=settings.max_steps,
        patience=patience,
        proposal_cost=max(0.0, settings.gamma - defaults.gamma),
        may_keep_start=init is None or data.validation is not None,
        mesh=mesh,
        checkpoint=checkpoint,
        identity=checkpoints.Identity(checkpoints.fingerprint(*run_parts), signature),
    )
    run, stopped = trainer.train(Run(params, trainer.optimizer.init(params), params, 0, (), ()), progress)
    history = dict(zip(Row._fields, np.array(run.history, float).reshape(-1, len(Row._fields)).T, strict=True))
    history["step"] = history["step"].astype(np.int64)
    best = with_counted(run.best, problem.counted)
    return Fit(to_kernel(best), best, history, data.catalog, stopped, data.dropped._replace(oversized=oversized))
