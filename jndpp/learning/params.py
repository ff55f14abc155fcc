"""Unconstrained parameters, and the kernel they stand for."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jndpp.kernels.kernel import Kernel, from_factors
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_count, as_key, as_real, is_traced, require_choice, require_memory
from jndpp.numerics.devices import compiled, while_loop

MODELS = ("ondpp", "ndpp", "symmetric")

# The share of all directions that a first sample uses, when the data's mean size is not known.
_START_OCCUPANCY = 0.1
# Added to every item's count, so that an item never seen starts with a row that is not zero.
PSEUDO_COUNT = 0.5
_ANCHOR = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Params:
    """An opaque pytree of floating-point arrays, any value of which is valid.

    Attributes:
        log_lengths: `[M]`, a scale for each item, which lets an optimiser move rare and common items at one pace.
        symmetric: `[M, K]`, the directions of the rows of V.
        skew: `[M, J]`, the directions of the rows of B. J is 0 for the symmetric model.
        log_sigma: `[J // 2]`.
        model: one of `MODELS`.
    """

    log_lengths: jax.Array
    symmetric: jax.Array
    skew: jax.Array
    log_sigma: jax.Array
    model: str = dataclasses.field(metadata={"static": True})

    @property
    def num_items(self) -> int:
        return len(self.log_lengths)

    @property
    def capacity(self) -> int:
        """The size of the largest basket that can have a positive probability."""
        return capacity_of(self.num_items, self.symmetric.shape[1], self.model)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Factors:
    """L = V Vᵀ + B (D − Dᵀ) Bᵀ, where D links columns j and j + len(sigma) of B with weight `sigma[j]`."""

    V: jax.Array
    B: jax.Array
    sigma: jax.Array
    # Whether VᵀB = 0.
    orthogonal: bool = dataclasses.field(metadata={"static": True})

    def kernel(self) -> Kernel:
        width, num_pairs = self.B.shape[1], len(self.sigma)
        if not width:
            return from_factors(self.V)
        return from_factors(self.V, self.B, jnp.diag(jnp.pad(self.sigma, (0, width % 2)), num_pairs))


class _Conditioning(NamedTuple):
    triangle: jax.Array
    done: jax.Array
    passes: jax.Array


def init_params(
    key: jax.Array, num_items: int, rank: int, *, model: str = "ondpp", item_counts: ArrayLike | None = None
) -> Params:
    """Random parameters to start training from: an opaque pytree for `to_kernel`, `loss` and Optax. Costs O(MK).

    Args:
        key: a PRNG key.
        num_items: M.
        rank: K, the width of V and of B. Where K > 3M/4, B is narrowed to about M/2 columns to leave room for V.
        model: `"ondpp"` (V ⊥ B), `"ndpp"` (no such constraint) or `"symmetric"` (no B).
        item_counts: `[M]`, how many baskets hold each item. Starting from them makes training much faster.

    >>> params = jndpp.init_params(jax.random.key(0), num_items=30, rank=4)
    >>> jndpp.to_kernel(params).features.shape
    (30, 8)
    """
    return start_params(key, num_items, rank, model, item_counts, mean_size=None)


def start_params(key: jax.Array, num_items: int, rank: int, model: str, item_counts: Any, mean_size: Any) -> Params:
    """`init_params`, scaled so that samples have about `mean_size` items."""
    key, capacity = as_key(key), capacity_of(num_items, rank, model)
    num_items, rank = int(num_items), int(rank)
    require_memory(f"a model of num_items={num_items:,} and rank={rank:,}", 8 * rank * (num_items + 2 * rank))
    occupancy = _START_OCCUPANCY if mean_size is None else mean_size / capacity
    counts = as_item_counts(item_counts, num_items)
    return _start(key, counts, occupancy, rank=rank, skew_width=_skew_width(num_items, rank, model), model=model)


def to_kernel(params: Params) -> Kernel:
    """The kernel that `params` stand for, with features [V, B]. Differentiable; costs O(MK²).

    BᵀB = I holds for any value of `params`, and so does VᵀB = 0 for `"ondpp"`.

    >>> Z = jndpp.to_kernel(jndpp.init_params(jax.random.key(0), 30, 4)).features
    >>> bool(jnp.abs(Z[:, :4].T @ Z[:, 4:]).max() < 1e-5)
    True
    """
    require_params(params)
    return _to_kernel(params)


def capacity_of(num_items: int, rank: int, model: str) -> int:
    """The highest rank that the kernel of such a model can have."""
    num_items, rank = as_count("num_items", num_items, 1), as_count("rank", rank, 1)
    require_choice("model", model, MODELS)
    width = _skew_width(num_items, rank, model)
    room = num_items - width if model == "ondpp" else num_items
    return min(num_items, min(rank, room) + width // 2 * 2)


def _skew_width(num_items: int, rank: int, model: str) -> int:
    if model == "symmetric" or num_items < 3:
        return 0
    # V must be left some room beside the orthonormal columns of B.
    return rank if rank <= 0.75 * num_items else max(2, num_items // 4 * 2)


def require_params(params: Any) -> None:
    if not isinstance(params, Params):
        raise TypeError(f"params must come from init_params or Fit.params, got {type(params).__name__}")


def as_item_counts(item_counts: Any, num_items: int) -> jax.Array:
    if item_counts is None:
        return jnp.ones(num_items)
    counts = as_real("item_counts", item_counts, 1)
    if counts.shape != (num_items,):
        raise ValueError(f"item_counts must have shape {(num_items,)}, one count an item; got {counts.shape}")
    return non_negative("item_counts", counts)


def non_negative(name: str, values: jax.Array) -> jax.Array:
    """Raise on a negative value, or turn it into NaN if it is traced."""
    if is_traced(values):
        return jnp.where(values >= 0, values, jnp.nan)
    with jax.core.eval_context():
        if (values < 0).any():
            raise ValueError(f"{name} must not be negative, got {float(values.min()):g}")
    return values


def factors_of(params: Params) -> Factors:
    lengths = jnp.exp(params.log_lengths)[:, None]
    V = lengths * params.symmetric
    if not params.skew.size:
        return Factors(V, params.skew, params.log_sigma, orthogonal=True)
    B = _orthonormalize(lengths * params.skew)
    if params.model == "ondpp":
        V -= B @ (B.T @ V)
        V -= lax.stop_gradient(B @ (B.T @ V))  # What rounding left, which matters where V was nearly in B's span.
    return Factors(V, B, jnp.exp(params.log_sigma), orthogonal=params.model == "ondpp")


@compiled
def _to_kernel(params: Params) -> Kernel:
    return factors_of(params).kernel()


@compiled
def _start(key: jax.Array, counts: jax.Array, occupancy: Any, *, rank: int, skew_width: int, model: str) -> Params:
    symmetric_key, skew_key = jax.random.split(key)
    occupancy = jnp.clip(occupancy, 1e-3, 0.9)
    odds = occupancy / (1 - occupancy)
    shares = (counts + PSEUDO_COUNT) / (counts + PSEUDO_COUNT).sum()
    dtype = jnp.result_type(float)
    return Params(
        log_lengths=(jnp.log(odds * shares * min(1, len(counts) / rank)) / 2).astype(dtype),
        symmetric=jax.random.normal(symmetric_key, (len(counts), rank), dtype),
        skew=jax.random.normal(skew_key, (len(counts), skew_width), dtype),
        log_sigma=jnp.full(skew_width // 2, jnp.log(odds) / 2, dtype),
        model=model,
    )


def _orthonormalize(matrix: jax.Array) -> jax.Array:
    """The Q of a QR factorisation, through Gram matrices, which are faster than QR and do not gather sharded rows."""
    # A small matrix of full rank is added, so that there is a Q even for columns that are equal or zero.
    matrix = matrix / linalg.positive_or_one(jnp.abs(matrix).max())
    matrix += _ANCHOR * jnp.sqrt(1 + (matrix**2).sum()) * jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype)
    constant = lax.stop_gradient(matrix)

    def improve(state: _Conditioning) -> _Conditioning:
        columns = constant @ state.triangle
        gram = columns.T @ columns
        factor = linalg.inverse_cholesky(gram + linalg.noise_level(gram) * jnp.trace(gram) * linalg.identity_like(gram))
        spread = jnp.trace(gram) * (factor**2).sum() / len(gram) ** 2
        return _Conditioning(state.triangle @ factor.T, spread < 100, state.passes + 1)

    # Q is the same after any upper triangular change of columns, so a constant one can make them well conditioned.
    start = improve(_Conditioning(jnp.eye(matrix.shape[1], dtype=matrix.dtype), jnp.array(False), jnp.array(0)))
    columns = matrix @ while_loop(lambda state: ~state.done & (state.passes < 4), improve, start).triangle
    return columns @ linalg.inverse_cholesky(linalg.gram(columns.T)).T
