"""The one shape that every sampling algorithm has. The front door knows nothing else about them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jndpp.kernels.kernel import MarginalKernel
from jndpp.kernels.parts import Parts
from jndpp.kernels.rounding import in_round_shapes
from jndpp.numerics.checks import positions
from jndpp.numerics.exporting import exportable
from jndpp.sampling.form import CanonicalForm, Workload
from jndpp.sampling.result import Sample

Class = TypeVar("Class", bound=type)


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
    """Something that draws: a pytree, declared with `@state`."""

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
    # Whether `prepare` reads `CanonicalForm.proposal`, which a traced kernel computes only on demand.
    needs_proposal: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """The work that all draws share."""

    @classmethod
    def prepare_marginal(cls, marginal: MarginalKernel) -> Self | None:
        """The same from a marginal kernel, or None if the algorithm needs an L."""
        return None

    @classmethod
    def without_preparing(cls, parts: Parts) -> Self | None:
        """The same from the kernel as it is, or None if the algorithm needs its canonical form."""
        return None

    @staticmethod
    @abc.abstractmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Microseconds a draw on a CPU, by which `"auto"` chooses. `benchmarks/cost_model.py` checks it."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def state(cls: Class) -> Class:
    """Make an algorithm a frozen dataclass and a pytree."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(cls))


def odd_size_error(size: int) -> ValueError:
    return ValueError(
        f"size {size} has probability zero: the kernel has only a skew part, so no sample has an odd size"
    )


def require_given(can_contain: Callable[[Any, Any], jax.Array], context: Any, given: np.ndarray) -> None:
    possible = in_round_shapes(can_contain, context, given)
    if not np.asarray(possible).all():
        subset = given[~np.asarray(possible)][0]
        raise ValueError(
            f"given items {subset[subset >= 0].tolist()} have probability zero of appearing together"
            f"{positions('given', ~np.asarray(possible))}: an item is repeated or has probability zero, some are "
            "identical or linearly dependent, or they outnumber the rank"
        )
