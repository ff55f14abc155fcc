"""Any L-ensemble as the arrays that `marginal` factorises, on its smaller side."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.nystrom import nystrom
from jndpp.kernels.arguments import tolerance
from jndpp.kernels.kernel import Ensemble, Kernel
from jndpp.kernels.similarity import SimilarityKernel
from jndpp.kernels.sources import MAX_ASYMMETRY, Cosine
from jndpp.kernels.subsets import PADDING, membership, take
from jndpp.numerics import linalg
from jndpp.numerics.loops import in_any_lane, only_if
from jndpp.numerics.memory import fits_in_memory
from jndpp.numerics.pytrees import Frozen, pytree, static
from jndpp.numerics.status import Fault, Status, fault, first_of
from jndpp.numerics.wide import wide_eps, widen

Answer = TypeVar("Answer")

# Up to this many features are kept even for fewer items, since the M×M matrix has only half of their digits.
_FEW_FEATURES = 64
# A similarity of more items is first tried from its rows.
ALWAYS_SQUARE = 2048
_MAX_FEATURE_ELEMENTS = 2**27
# The rows of a larger array than this are worked through in chunks, so that it is never held in float64.
_MAX_WHOLE, _CHUNK = 2**24, 2**20
# A matrix is refused if its eigenvalues show errors of this share of the diagonal in its entries.
_MAX_ENTRY_ERROR = 0.01


@pytree
class Factors(Frozen):
    """L = Q^½ (diag(δ) + Z X Zᵀ) Q^½, where either factor may be the identity. All but Z is wide.

    Attributes:
        features: Z `[M, d]`, or None on the M×M side, where d = M.
        inner: X `[d, d]`, or None.
        scales: constants `[d]` that bring X to entries of at most 1.
        noise: the error of an entry of X at that scale.
        unexplained: `[M]`, the part of each S_ii that the features leave out, or None.
        symmetric: whether X is declared to be.
    """

    features: jax.Array | None
    inner: jax.Array | None
    diagonal: jax.Array | None
    log_quality: jax.Array
    scales: jax.Array
    noise: jax.Array
    unexplained: jax.Array | None
    fault: Fault
    symmetric: bool = static()

    @property
    def num_items(self) -> int:
        return len(self.log_quality)

    @property
    def width(self) -> int:
        return len(self.scales)

    @property
    def size_bound(self) -> int:
        return min(self.width, self.num_items) if self.diagonal is None else self.num_items

    def rows(self, items: jax.Array | None) -> jax.Array:
        return widen(take(self.features, items))

    def squared_lengths(self) -> jax.Array:
        """Return the scale `[M]` of each item's row of Z X Zᵀ, as a constant."""
        if self.features is None:
            return self.scales**2
        return ((lax.stop_gradient(widen(self.features)) * self.scales) ** 2).sum(axis=1)

    def log_lengths(self) -> jax.Array:
        """Return the log of that with δ, which for X = I is log L_ii without the qualities."""
        return jnp.log(self.squared_lengths() + (0 if self.diagonal is None else lax.stop_gradient(self.diagonal)))

    def tilted(self, logs: Any) -> "Factors":
        return self._replace(log_quality=self.log_quality + logs)

    def given(self, items: jax.Array | None) -> "Factors":
        """Return the kernel in which `items` outweigh all others, so that every sample holds them if any can."""
        if items is None:
            return self
        log_lengths = linalg.finite_or_zero(self.log_lengths())
        logs, is_given = lax.stop_gradient(self.log_quality) + log_lengths, membership(items, self.num_items)
        others = jnp.where(is_given, 0, linalg.finite_or_zero(logs))
        # In a nonsymmetric kernel an item may need a partner, and has to make up for that one's weight too.
        partner = 0 if self.symmetric else jnp.clip(-others.min(), 0, 400)
        heavy = jnp.maximum(others.max(), 0) * (1 + 1e-6) + partner - 2 * jnp.log(wide_eps())
        return self._replace(log_quality=jnp.where(is_given & (logs > -jnp.inf), heavy - log_lengths, self.log_quality))

    def folded(self) -> "Factors":
        """Return the same kernel on the M×M side, with the diagonal inside X."""
        assert self.diagonal is not None
        matrix: Any = self.inner
        if self.features is not None:
            matrix = (self.rows(None) if self.inner is None else self.rows(None) @ self.inner) @ self.rows(None).T
        scales = linalg.positive_or_one(jnp.exp(self.log_lengths() / 2))
        return self._replace(features=None, inner=matrix + jnp.diag(self.diagonal), diagonal=None, scales=scales)


def sum_over_items(
    function: Callable[[jax.Array | None], jax.Array], num_items: int, width: int, least_chunks: int = 1
) -> jax.Array:
    """Return the sum of `function` over chunks of the items. A chunk is a subset, or None for all."""
    if (chunks := _chunks(num_items, width, least_chunks)) is None:
        return function(None)
    add = jax.checkpoint(lambda total, chunk: (total + function(chunk), None), prevent_cse=False)
    return lax.scan(add, jnp.zeros_like(jax.eval_shape(function, chunks[0])), chunks)[0]


def map_over_items(function: Callable[[jax.Array | None], jax.Array], num_items: int, width: int) -> jax.Array:
    """Return the rows `[M, ...]` that `function` gives for chunks of the items."""
    if (chunks := _chunks(num_items, width)) is None:
        return function(None)
    starts = jnp.minimum(chunks[:, 0], num_items - chunks.shape[1])  # The last overlaps, so that nothing is copied.

    def write(rows: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        return lax.dynamic_update_slice_in_dim(rows, jax.checkpoint(function)(start + chunks[0]), start, 0), None

    like = jax.eval_shape(function, chunks[0])
    return lax.scan(write, jnp.zeros((num_items, *like.shape[1:]), like.dtype), starts)[0]


def is_chunked(num_items: int, width: int) -> bool:
    return num_items * width > _MAX_WHOLE and not _is_on_mesh()


def _is_on_mesh() -> bool:
    """There the items may be sharded, and a chunk would gather them."""
    return bool(jax.sharding.get_abstract_mesh().auto_axes)


def _chunks(num_items: int, width: int, least: int = 1) -> jax.Array | None:
    if not is_chunked(num_items, width) and (least == 1 or num_items < 16 * least or _is_on_mesh()):
        return None
    length = min(max(_CHUNK // width, 8), -(-num_items // least))
    items = jnp.arange(-(-num_items // length) * length, dtype=jnp.int32)
    return jnp.where(items < num_items, items, PADDING).reshape(-1, length)


def features_of(kernel: Ensemble) -> tuple[Callable[[jax.Array | None], jax.Array], jax.Array | None] | None:
    """Return a function that gives rows of Z, and X; or None for a kernel that is known only by its entries."""
    if isinstance(kernel, Kernel):
        inner = kernel.stored_inner
        return functools.partial(take, kernel.features), None if inner is None else widen(inner)
    assert isinstance(kernel, SimilarityKernel)
    return (kernel.source.at, None) if isinstance(kernel.source, Cosine) else None


def equilibrating(inner: jax.Array) -> jax.Array:
    """Return constants s for which no |X_ab| is above s_a s_b. A row and column of zeros gets the largest."""
    magnitudes = jnp.abs(lax.stop_gradient(inner))
    largest = jnp.maximum(magnitudes.max(axis=0), magnitudes.max(axis=1))
    return jnp.sqrt(jnp.where(largest > 0, largest, linalg.positive_or_one(largest.max())))


def exact_noise(kernel: Ensemble) -> float:
    """Return the error of an entry of S, if stored floats are taken as exact. Only a `Split` has visibly lost any."""
    return min(kernel.noise, 16 * wide_eps())


def ranks_to_try(kernel: Ensemble, frugal: bool = False) -> list[int | None]:
    """Return the ranks at which to factorise a similarity from its rows, in turn. None stands for the whole of it."""
    num_items = kernel.num_items
    if features_of_declared(kernel) or num_items <= ALWAYS_SQUARE:
        return [None]
    most = 2 ** (max(min(num_items // 8, _MAX_FEATURE_ELEMENTS // num_items), 1).bit_length() - 1)
    if num_items <= 2 * ALWAYS_SQUARE or (not frugal and fits_in_memory(96 * num_items**2)):
        return [most, None]
    return [*sorted({min(most, 256), most})]


def features_of_declared(kernel: Ensemble) -> bool:
    return not isinstance(kernel, SimilarityKernel) or isinstance(kernel.source, Cosine)


def with_factors(
    kernel: Ensemble, question: Callable[[Factors], Answer], frugal: bool = False, symmetric: bool = False
) -> Answer:
    """Return `question(factors)`, for the first of `ranks_to_try` that holds the kernel."""

    def ask(ranks: list[int | None]) -> Answer:
        factors = factors_of(kernel, ranks[0], symmetric)
        if len(ranks) == 1:
            return question(factors)
        is_short = in_any_lane(factors.fault.is_(Status.HIGH_RANK))
        return lax.cond(is_short, jax.checkpoint(lambda: ask(ranks[1:])), jax.checkpoint(lambda: question(factors)))

    return ask(ranks_to_try(kernel, frugal))


def factors_of(kernel: Ensemble, rank: int | None = None, symmetric: bool = False) -> Factors:
    """Return the kernel's factors. `symmetric` declares that a stored X is."""
    diagonal, log_quality = None if kernel.diagonal is None else kernel.added(None), kernel.log_qualities()
    is_valid = (log_quality < jnp.inf).all() & (True if diagonal is None else (diagonal >= 0).all())
    noise, unexplained, found = jnp.asarray(exact_noise(kernel)), None, fault()
    features: Any
    if (declared := features_of(kernel)) is not None:
        features, inner = declared[0](None), declared[1]
        scales = jnp.ones(features.shape[1]) if inner is None else equilibrating(inner)
        symmetric |= inner is None
        if inner is not None:  # An optimiser may have moved it since it was checked.
            is_valid &= linalg.is_semidefinite(inner, tolerance(kernel.dtype))
        if features.shape[1] > max(kernel.num_items, _FEW_FEATURES):
            rows = widen(features)
            scales = linalg.positive_or_one(jnp.linalg.norm(lax.stop_gradient(rows) * scales, axis=1))
            features, inner = None, linalg.gram(rows) if inner is None else rows @ inner @ rows.T
    elif rank is not None:
        (features, unexplained, found), inner, scales, symmetric = nystrom(kernel, rank), None, jnp.ones(rank), True
    else:
        features, symmetric, (inner, scales, noise, found) = None, True, _nearest_semidefinite(kernel, noise)
    found = first_of(fault(~is_valid, Status.INVALID), found)
    return Factors(features, inner, diagonal, log_quality, scales, noise, unexplained, found, symmetric)


def _nearest_semidefinite(kernel: Any, noise: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, Fault]:
    """Return the matrix of a similarity with any negative eigenvalues raised to zero, its scales, noise and fault."""
    matrix = kernel.between(None, None)
    scales = jnp.sqrt(linalg.positive_or_one(lax.stop_gradient(kernel.source.magnitudes(None))))
    unit, is_finite = lax.stop_gradient(matrix) / jnp.outer(scales, scales), jnp.isfinite(matrix)
    culprit = jnp.argmin(is_finite.sum(axis=1))
    not_finite = fault(~is_finite[culprit].all(), Status.NOT_FINITE, culprit)
    if kernel.source.is_valid:
        return matrix, scales, noise, not_finite

    def clipped(_: Any) -> tuple[jax.Array, jax.Array]:
        # Errors of size σ in the entries give eigenvalues down to about −2σ√M.
        values, vectors = linalg.eigh(linalg.symmetric_part(unit))
        return linalg.gram(vectors * jnp.sqrt(jnp.maximum(-values, 0))), jnp.maximum(noise, -values[0] / 2 / root)

    root, shifted = len(unit) ** 0.5, linalg.symmetric_part(unit) + 4 * noise * len(unit) * linalg.identity_like(unit)
    is_indefinite = not_finite.ok & jnp.isnan(linalg.cholesky(shifted)[-1, -1])
    lift, noise = only_if(is_indefinite, clipped, (jnp.zeros_like(unit), noise))
    is_wrong = (noise > _MAX_ENTRY_ERROR) | (jnp.abs(unit - unit.T).max() > 2 * MAX_ASYMMETRY)
    matrix = linalg.symmetric_part(matrix) + lift * jnp.outer(scales, scales)
    return matrix, scales, noise, first_of(not_finite, fault(is_wrong, Status.INDEFINITE))
