"""`from_features`, `from_factors` and `reweight`: building a kernel from factors, and weighing its items.

A `Kernel` over M items is L = Q^½ (diag(δ) + Z X Zᵀ) Q^½, with features Z `[M, d]`, an inner matrix X `[d, d]`, an
optional diagonal δ, and optional qualities on the diagonal of Q. "The paper" is Han et al., "Scalable Sampling for
Nonsymmetric Determinantal Point Processes" (ICLR 2022).

Where X is built here as an identity, alone or followed by a skew block, the kernel notes that in `_built`. Later
computations read the note to skip work.
"""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jndpp.kernels.kernel import WIDEST_STORED, Kernel
from jndpp.kernels.mixture import Mixture, Process, shared_kernel, table_of
from jndpp.kernels.similarity.kernel import SimilarityKernel, pairwise_of
from jndpp.kernels.validity import (
    checked_diagonal,
    checked_factors,
    checked_inner,
    checked_log_quality,
    require_usable_shape,
    summed_logs,
)
from jndpp.numerics import linalg
from jndpp.numerics.checks import as_real
from jndpp.numerics.devices import compiled
from jndpp.numerics.memory import require_memory
from jndpp.numerics.placement import constant, light_work, on_input_device


@on_input_device
def from_features(Z: ArrayLike, X: ArrayLike | None = None, *, diagonal: ArrayLike | None = None) -> Kernel:
    """The kernel L = diag(δ) + Z X Zᵀ. Costs O(Md), and O(d³) to check an X.

    Args:
        Z: `[M, d]`, one row an item. Longer rows are likelier, and parallel rows exclude each other.
        X: `[d, d]` with a positive semidefinite symmetric part; the identity by default. A traced X that has none
            gives a kernel of NaN.
        diagonal: δ ≥ 0, a scalar or `[M]`. Without it, no sample has more than d items.

    >>> jndpp.to_dense(jndpp.from_features([[1, 0], [1, 1]], diagonal=0.5)).tolist()
    [[1.5, 1.0], [1.0, 2.5]]
    """
    if X is None:
        return _with_identity("Z", as_real("Z", Z, 2), diagonal)
    features, inner = checked_factors(Z, X, "Z", "X")
    return _assembled(features, checked_inner("X", inner), diagonal)


@on_input_device
def from_factors(
    V: ArrayLike | None, B: ArrayLike | None = None, D: ArrayLike | None = None, *, diagonal: ArrayLike | None = None
) -> Kernel:
    """The paper's kernel L = V Vᵀ + B (D − Dᵀ) Bᵀ, with features [V, B]. Costs O(Md + d²).

    Args:
        V: `[M, K]`, the symmetric part, through which items repel. May be None.
        B: `[M, J]`, the features of the skew part, through which items attract. May be None.
        D: `[J, J]`, given exactly when B is.
        diagonal: a scalar or `[M]` to add to the diagonal, as in `from_features`.

    >>> jndpp.to_dense(jndpp.from_factors(None, jnp.eye(2), [[0, 3], [0, 0]])).tolist()
    [[0.0, 3.0], [-3.0, 0.0]]
    """
    if (B is None) != (D is None):
        raise ValueError(f"B and D must be given together, but {'B' if B is None else 'D'} is None")
    symmetric = None if V is None else as_real("V", V, 2)
    if B is None:
        if symmetric is None:
            raise ValueError("V and B are both None; a kernel needs at least one of them")
        return _with_identity("V", symmetric, diagonal)
    skew, mixing = checked_factors(B, D, "B", "D")
    if symmetric is not None and len(symmetric) != len(skew):
        raise ValueError(f"V and B must both have one row an item, got shapes {symmetric.shape} and {skew.shape}")
    width = skew.shape[1] + (0 if symmetric is None else symmetric.shape[1])
    require_memory(f"the inner matrix for V and B of {width:,} columns", width**2 * skew.itemsize, (symmetric, skew))
    features = skew
    if symmetric is not None:
        features = light_work(lambda xp, *halves: xp.concatenate(halves, axis=1), symmetric, skew)
    inner, skew_block = _inner_of(mixing, width=width, dtype=features.dtype)
    kernel = _assembled(features, inner, diagonal)
    has_both_blocks = 0 < len(skew_block) < len(inner)
    return kernel._replace(_built=(inner, skew_block)) if has_both_blocks else kernel


@on_input_device
def reweight(kernel: Process, log_quality: ArrayLike) -> Process:
    """The kernel in which P(Y) ∝ exp(Σ log_quality over Y) · det(L_Y). Costs O(M), and is differentiable.

    Args:
        kernel: a kernel, or a mixture, whose weights stay as they are. Any quality that it has is added to. In a
            mixture the formula holds within each component, so there even a constant changes the sets of a fixed size.
        log_quality: `[M]`, of any finite range, since it is never exponentiated. −inf bans an item.

    >>> similar = jndpp.from_features([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]])
    >>> jndpp.greedy_map(jndpp.reweight(similar, [200.0, 201.0, 199.0]), 2).tolist()
    [1, 2]
    """
    if isinstance(kernel, Mixture):
        return kernel._replace(kernel=reweight(kernel.kernel, log_quality))
    added = checked_log_quality(log_quality, shared_kernel(kernel).num_items, table_of(kernel)[1])
    if isinstance(kernel, SimilarityKernel):
        return kernel._with(log_quality=summed_logs(pairwise_of(kernel).log_quality, added))
    return kernel._replace(log_quality=summed_logs(kernel.log_quality, added))


def _assembled(features: jax.Array, inner: jax.Array | None, diagonal: Any) -> Kernel:
    """Return the `Kernel` of these factors, which have been checked already. Only `diagonal` is checked here."""
    return Kernel._unchecked(features, inner, checked_diagonal(diagonal, features))


def _with_identity(name: str, features: jax.Array, diagonal: Any) -> Kernel:
    """Return the kernel diag(δ) + Z Zᵀ of Z = `features`, which error messages call `name`.

    Its identity X is made as a concrete array even inside `jit`, so that later steps can recognise it and skip it.
    Above `WIDEST_STORED` features it is not stored at all.
    """
    require_usable_shape(name, features)
    if (width := features.shape[1]) > WIDEST_STORED:
        return _assembled(features, None, diagonal)
    identity = constant(np.eye(width, dtype=features.dtype), features.dtype)
    if not width:
        return _assembled(*checked_factors(features, identity, name, name), diagonal)
    return _assembled(features, identity, diagonal)._replace(_built=(identity, None))


@compiled
def _inner_of(D: jax.Array, *, width: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """Return X `[width, width]`, which is block diagonal with an identity and then D − Dᵀ, and that skew block."""
    skew_block = (D - D.T).astype(dtype)
    return linalg.after_identity(skew_block, width), skew_block
