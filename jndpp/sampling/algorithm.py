"""The one shape that every sampling algorithm has. The front door knows nothing else about them."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax

from jndpp.kernels.kernel import MarginalKernel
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


class Algorithm(abc.ABC):
    """An algorithm and, as an instance, its prepared state: a pytree, declared with `@state`."""

    name: ClassVar[str]
    serves: ClassVar[tuple[Kind, ...]] = (PLAIN,)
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

    @staticmethod
    @abc.abstractmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Microseconds a draw on a CPU, by which `"auto"` chooses. `benchmarks/cost_model.py` checks it."""

    @abc.abstractmethod
    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """One draw, for a request with no leading axes."""

    @abc.abstractmethod
    def working_elements(self, width: int) -> int:
        """About how many array elements a draw needs."""

    def require_possible(self, request: Request) -> None:
        """Raise if the request has probability zero. Its traced parts have been taken out."""
        return

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Whether a draw leaves OpenBLAS on one thread, so that host threads would not compete with it."""
        return False


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def state(cls: Class) -> Class:
    """Make an algorithm a frozen dataclass and a pytree."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(cls)


def odd_size_error(size: int) -> ValueError:
    return ValueError(
        f"size {size} has probability zero: the kernel has only a skew part, so no sample has an odd size"
    )
