"""What `fit` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jndpp.data.catalog import Catalog, Dropped, Labelled
from jndpp.kernels.mixture import Mixture


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Labelled):
    """A learned model. A frozen pytree, which `save` can write.

    `recommend` and `sample` take it in place of a kernel, and then take labels in place of item numbers.

    Attributes:
        kernel: the `Kernel` or `Mixture` that scored best on the held-out baskets. Each such scoring is a validation.
        params: its parameters, an opaque pytree for `to_kernel` and `loss`.
        history: NumPy columns with one row a validation: `step`, `loss` (the mean since the last row), `validation`
            (the exact mean log-likelihood), `log_proposals` (the log of `expected_proposals`, the tries that rejection
            needs for one sample; NaN for a mixture), and `gamma` (the weight of that log in the loss).
        catalog: the labels, or None if the baskets held item numbers.
        stopped: why training ended: `"converged"`, `"max_steps"`, `"diverged"` or `"interrupted"`.
        dropped: counts of the `missing` values, `unknown` or rare labels and `oversized` baskets left out.

    >>> fit = jndpp.fit(jax.random.key(0), [["tea", "jam"], ["tea"], ["egg"]], max_steps=5, progress=False)
    >>> fit.catalog.labels, fit.stopped
    (('egg', 'jam', 'tea'), 'max_steps')
    """

    kernel: Any
    params: Any
    history: dict[str, np.ndarray]
    catalog: Catalog | None = dataclasses.field(metadata={"static": True})
    stopped: str = dataclasses.field(metadata={"static": True})
    dropped: Dropped = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        try:
            kind = "a Mixture" if isinstance(self.kernel, Mixture) else "a Kernel"
            model = f"{self.params.model!r}, {kind} of {self.kernel.num_items:,} items"
            training = f"{self.history['step'][-1]:,} steps, best validation {np.max(self.history['validation']):.4g}"
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):  # JAX fills pytrees with any leaves.
            model, training = "?", "?"
        return f"Fit(model={model},\n    stopped={self.stopped!r} after {training},\n    catalog={self.catalog!r})"
