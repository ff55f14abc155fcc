"""The samplers' interfaces: a `Drawer` draws one sample, and an `Algorithm` is a drawer that `prepare` can make.

A `Request` asks for a draw Y with P(Y) ∝ det L_Y, among the subsets that contain its given items and have its size.
Subsets are arrays of item numbers with a fixed length, their `width`, which the padding −1 fills up. `spread.py` turns
one drawer into a batch of draws.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax

from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.result import Sample


class Kind(NamedTuple):
    """Whether a request has given items, and whether it has a size. A plain request has neither."""

    given: bool
    size: bool


KINDS = tuple(Kind(given=given, size=size) for given in (False, True) for size in (False, True))
PLAIN = KINDS[0]


class Request(NamedTuple):
    """What the draws must satisfy.

    Attributes:
        given: `[..., w]`, padded subsets that the draws must contain, or None.
        size: `[...]`, how many items the draws must have, given ones included, or None.
    """

    given: Any
    size: Any

    @property
    def kind(self) -> Kind:
        return Kind(given=self.given is not None, size=self.size is not None)


class Drawer(abc.ABC):
    """Something that draws one sample from a key. A subclass is a `@frozen_pytree` of the arrays that it needs."""

    # Whether a caller who knows the request's size should pass that as the `width`, since this drawer is faster in a
    # narrow buffer. The width never changes a sample that fits in it.
    narrows_to_size: ClassVar[bool] = False

    @abc.abstractmethod
    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one draw with `items` `[width]`, for a request with no batch axes.

        A sample of more than `width` items is returned as a failure, with `ok` False.
        """

    @abc.abstractmethod
    def working_elements(self, width: int) -> int:
        """Return about how many array elements a draw needs, which limits how many are made side by side."""

    def specialize(self, request: Request, width: int) -> "Drawer":
        """Return a drawer that has done the work that all draws with this request share. Call `draw` on that."""
        return self

    def gains_from_threads(self, kind: Kind, width: int) -> bool:
        """Return whether a batch of draws on a CPU is faster when it is split between Python threads.

        It is not if the draws call LAPACK, since OpenBLAS then starts threads of its own, which compete with those.
        """
        return False


class Algorithm(Drawer):
    """A sampling algorithm. An instance holds what the algorithm has computed in advance for one kernel.

    Attributes:
        name: the key of the class in `ALGORITHMS`.
        serves: the kinds of request that it can draw for.
        public: whether `jndpp.prepare` takes its name as `method`. Otherwise only `method="auto"` picks it.
    """

    name: ClassVar[str]
    serves: ClassVar[tuple[Kind, ...]] = (PLAIN,)
    public: ClassVar[bool] = True

    @classmethod
    @abc.abstractmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """Return the state that all draws from the kernel `form` share."""

    @staticmethod
    @abc.abstractmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Return the estimated microseconds of a draw on a CPU, or infinity if `"auto"` must not choose it.

        `"auto"` takes the algorithm with the least. `benchmarks/cost_model.py` checks the estimates.
        """
