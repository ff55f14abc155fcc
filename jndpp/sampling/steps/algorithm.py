"""The one shape that every sampling algorithm has. The front door knows nothing else about them."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax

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

    # Whether to draw in a buffer no wider than a known size, which is faster. A buffer's width never changes a draw.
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
