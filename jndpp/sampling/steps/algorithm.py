"""The one shape that every sampling algorithm has. The front door knows nothing else about them."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jndpp.inference.components import ComponentFactors
from jndpp.kernels.minors import block_elements, can_contain
from jndpp.kernels.parts import Parts
from jndpp.kernels.rounding import in_round_shapes
from jndpp.numerics.checks import positions
from jndpp.numerics.devices import compiled
from jndpp.numerics.loops import map_in_chunks
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.result import Sample


class Kind(NamedTuple):
    """Which of the two arguments a request has."""

    given: bool
    size: bool


KINDS = tuple(Kind(given, size) for given in (False, True) for size in (False, True))
PLAIN = KINDS[0]


class Request(NamedTuple):
    """What the draws must satisfy: `given` `[..., w]` or None, and `size` `[...]` or None."""

    given: Any
    size: Any

    @property
    def kind(self) -> Kind:
        return Kind(self.given is not None, self.size is not None)


class Drawer(abc.ABC):
    """Something that draws: a `@frozen_pytree`."""

    # Whether to draw in a buffer no wider than a known size, which is faster and compiles once for each such width.
    narrows: ClassVar[bool] = False

    @abc.abstractmethod
    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """One draw, for a request with no leading axes."""

    @abc.abstractmethod
    def working_elements(self, width: int) -> int:
        """About how many array elements a draw needs."""

    def specialize(self, request: Request, width: int) -> "Drawer":
        """Do the work that all draws with this request share. `draw` is called on the result."""
        return self

    def require_possible(self, request: Request) -> None:
        """Raise if the request has probability zero. Its traced parts have been taken out."""
        return

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Whether a draw leaves OpenBLAS on one thread, so that host threads would not compete with it."""
        return False


class Algorithm(Drawer):
    """An algorithm and, as an instance, its prepared state."""

    name: ClassVar[str]
    serves: ClassVar[tuple[Kind, ...]] = (PLAIN,)
    # Whether `prepare` takes its name as `method`. Otherwise only `"auto"` picks it.
    public: ClassVar[bool] = True

    @classmethod
    @abc.abstractmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """The work that all draws share."""

    @staticmethod
    @abc.abstractmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Microseconds a draw on a CPU, by which `"auto"` chooses. `benchmarks/cost_model.py` checks it."""


def odd_size_error(size: int) -> ValueError:
    return ValueError(
        f"size {size} has probability zero: the kernel has only a skew part, so no sample has an odd size"
    )


@compiled
def _can_contain(context: tuple[Parts, ComponentFactors | None], given: jax.Array) -> jax.Array:
    (parts, factors), width = context, given.shape[-1]

    def possible(subset: jax.Array) -> jax.Array:
        return can_contain(parts, subset) & (factors is None or factors.log_posterior(subset)[1])

    elements = block_elements(parts, width) + (0 if factors is None else width * len(factors.offsets))
    return map_in_chunks(possible, given, given.shape[:-1], elements)


def require_given(parts: Parts, given: np.ndarray | None, factors: ComponentFactors | None = None) -> None:
    """Raise unless each of the subsets can be part of a sample."""
    if given is None:
        return
    possible = in_round_shapes(_can_contain, (parts, factors), given)
    if not np.asarray(possible).all():
        subset = given[~np.asarray(possible)][0]
        raise ValueError(
            f"given items {subset[subset >= 0].tolist()} have probability zero of appearing together"
            f"{positions('given', ~np.asarray(possible))}: an item is repeated or has probability zero, some are "
            "identical or linearly dependent, or they outnumber the rank"
        )
