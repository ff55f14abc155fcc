"""What `fit` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jndpp.data.catalog import Catalog, Dropped, Labelled
from jndpp.kernels.mixture import Mixture
from jndpp.numerics.pytrees import static


class Record(NamedTuple):
    """How many of the `num_baskets` hold each item, and the validation `score` of the model that was returned."""

    counts: tuple[int, ...]
    num_baskets: int
    score: float

    @classmethod
    def from_json(cls, values: Any) -> "Record | None":
        return None if values is None else cls(tuple(map(int, values[0])), int(values[1]), float(values[2]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Labelled):
    """A learned model. A frozen pytree, which `save` can write.

    `recommend`, `sample`, `log_prob`, `pair_probs` and `evaluate` take it in place of a kernel, and then take labels.
    It prepares itself at the first call that gains from that.

    Attributes:
        kernel: the `Mixture` or `Kernel` that scored best on the held-out baskets. Each such scoring is a validation.
        params: its parameters, an opaque pytree for `to_kernel` and `loss`.
        history: NumPy columns with one row a validation: `step`, `loss` (the mean since the last row), `validation`
            (the exact mean log-likelihood), `log_proposals` (the log of `expected_proposals`, or NaN for a mixture),
            and `gamma` (the weight of that log in the loss).
        catalog: the labels, or None if the baskets held item numbers.
        stopped: why training ended: `"converged"`, `"max_steps"`, `"diverged"` or `"interrupted"`.
        dropped: counts of the `missing` values and the `unknown` or rare labels that were left out.

    >>> fit = jndpp.fit(jax.random.key(0), [["tea", "jam"], ["tea"], ["egg"]], max_steps=5, progress=False)
    >>> fit.catalog.labels, fit.stopped
    (('egg', 'jam', 'tea'), 'max_steps')
    """

    kernel: Any
    params: Any
    history: dict[str, np.ndarray]
    catalog: Catalog | None = static()
    stopped: str = static()
    dropped: Dropped = static()
    _record: Record | None = static(default=None)

    def __repr__(self) -> str:
        try:
            kind = "a Mixture" if isinstance(self.kernel, Mixture) else "a Kernel"
            model = f"{self.params.model!r}, {kind} of {self.kernel.num_items:,} items"
            score = "" if self._record is None else f", validation {self._record.score:.4f}"
            training = f"{self.history['step'][-1]:,} steps{score}"
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):  # JAX fills pytrees with any leaves.
            model, training = "?", "?"
        return f"Fit(model={model},\n    stopped={self.stopped!r} after {training},\n    catalog={self.catalog!r})"
