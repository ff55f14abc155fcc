"""The canonical form of a kernel whose values are known, with the spectra that the prepared samplers use.

The input is L = U A Uᵀ over M items, where the basis U `[M, r]` has orthonormal columns, the core A is `[r, r]`, and r
is the rank. A need not be symmetric: it is sym A + skew A, its symmetric and skew-symmetric parts. All the r×r work is
done with NumPy on the host in float64, whatever the kernel's dtype. It serves two kinds of sampler:

- Rejection (Han et al., "Scalable Sampling for Nonsymmetric Determinantal Point Processes", 2022) draws proposals from
  the symmetric kernel L̂ = U (sym A + |skew A|) Uᵀ, where |S| = (SᵀS)^½. It needs det(I + L̂) / det(I + L) proposals on
  average. So U and A are rotated until the columns of U are the eigenvectors of L̂.
- Thinning, the exact sampler of `algorithms/thinning/`, needs sA (I + sA)⁻¹ at a new scale s in each step. That is
  elementwise once A is diagonalised, and takes an O(r³) solve otherwise. So A is diagonalised where that is accurate.

The complex eigenvalues of A come in conjugate pairs a ± ib. To keep all arrays real, "diagonal" here means the block
form Λ: a pair takes the rows and columns j and r − 1 − j, where it is the block [[a, b], [−b, a]], and the real
eigenvalues take the middle of the diagonal. Λ is stored as two vectors `[r]`: `real` is its diagonal, and `imag` its
antidiagonal from the top row down, with 0 for a real eigenvalue.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jndpp.inference.eigenvalues import log_factors, times_factor
from jndpp.kernels.orthonormal import Orthonormal
from jndpp.numerics import linalg
from jndpp.numerics.placement import constant
from jndpp.sampling.steps.form import CanonicalForm, Diagonalization, ProposalSpectrum, Workload, rotated_basis

# A is diagonalised only if the condition number of its eigenvectors is at most `_MAX_CONDITION`, and that number times
# the machine epsilon of the kernel's dtype is at most `_MAX_ERROR`. Both are round choices between accuracy and the
# solve that thinning otherwise pays in each step.
_MAX_ERROR = 5e-5
_MAX_CONDITION = 1e5
# A counts as a normal matrix if it is one to within this many times the relative rounding error of the kernel's dtype.
# A larger factor gives more kernels the block form by a rotation alone, and alters them more.
_NORMAL_WITHIN = 5
# A sample outgrows its buffer with at most this probability, and so does some proposal on the way to it. The two add up
# to the 1e-9 that `prepare` promises for the default `max_size`.
_OVERFLOW = 5e-10
# The widths of buffers are rounded up to a multiple of this, so that similar kernels share a compiled program.
_WIDTH_STEP = 4


class _Rotated(NamedTuple):
    """The kernel in the basis of the eigenvectors of L̂, as NumPy arrays.

    Attributes:
        rotation: V `[r, r]`, orthogonal, such that the columns of U V are those eigenvectors.
        core: Vᵀ A V, `[r, r]`.
        proposal_eigenvalues: `[r]`, the eigenvalues of L̂.
        diagonalization: the fields of the `Diagonalization` of `core`, or None if it has no accurate one.
        symmetric: whether A is symmetric, up to rounding.
    """

    rotation: np.ndarray
    core: np.ndarray
    proposal_eigenvalues: np.ndarray
    diagonalization: Diagonalization | None
    symmetric: bool


def concrete_form(orthonormal: Orthonormal) -> CanonicalForm:
    """Return the canonical form of a kernel that is not traced, with its arrays on the device in the kernel's dtype.

    `orthonormal` holds U and A at the width of the kernel's features, with the r directions that L uses coming first.
    The result is cut to those. Raises a ValueError if the kernel is not finite.
    """
    rank, dtype = int(orthonormal.rank), orthonormal.inner.dtype
    # A kernel of rank 0 gets the 1×1 core 0, so that no array is empty.
    num_columns = max(rank, 1)
    core = np.asarray(orthonormal.inner, np.float64)[:num_columns, :num_columns] * (rank > 0)
    if not np.isfinite(core).all():
        raise ValueError(f"kernel contains NaN or infinity, or its eigenvalues overflow {dtype}")

    # Rotate to the eigenvectors of L̂.
    log_size_normalizers = _log_size_normalizers(core)
    rotated = _rotated_if_normal(core, tolerance=_NORMAL_WITHIN * linalg.noise_level(orthonormal.inner))
    if rotated is None:
        rotated = _rotated_in_general(core, max_condition=min(_MAX_CONDITION, _MAX_ERROR / np.finfo(dtype).eps))
    core, eigenvalues, diagonalization = rotated.core, rotated.proposal_eigenvalues, rotated.diagonalization

    # Find what a draw will cost. The expected number of proposals is at least 1, but for rounding.
    identity = np.eye(num_columns)
    log_proposals = max(0.0, np.log1p(eigenvalues).sum() - np.linalg.slogdet(identity + core)[1])
    work = _workload(len(orthonormal.columns), log_size_normalizers, eigenvalues, log_proposals)

    def on_device(array: Any) -> Any:
        return None if array is None else constant(array, dtype)

    # If the features span more than L uses, an item can lie wholly outside the range of L. Its row of the basis is then
    # rounding error, which `clean_rows` sets to zero so that the item is never drawn.
    has_unused_directions = rank < int(orthonormal.span)
    return CanonicalForm(
        basis=rotated_basis(orthonormal, on_device(rotated.rotation), clean_rows=has_unused_directions),
        core=on_device(core),
        marginal=on_device(np.linalg.solve(identity + core, core)),
        rank=constant(rank, np.int32),
        log_size_normalizers=on_device(log_size_normalizers),
        proposal=ProposalSpectrum(eigenvalues=on_device(eigenvalues), log_expected=on_device(log_proposals)),
        diagonalization=None if diagonalization is None else Diagonalization(*map(on_device, diagonalization)),
        work=work._replace(symmetric=rotated.symmetric, diagonalized=diagonalization is not None),
    )


def _rotated_if_normal(core: np.ndarray, tolerance: float) -> _Rotated | None:
    """Return the rotated kernel if A = `core` is normal, A Aᵀ = Aᵀ A, within the relative `tolerance`, and else None.

    One rotation then turns A into Λ, and makes L̂ diagonal too: the block of a pair a ± ib has the symmetric part a I
    and the absolute skew part |b| I. The core is then its own diagonalisation, which needs no eigenvectors.
    """
    blocks = _block_diagonalize(core, tolerance)
    if blocks is None:
        return None
    real, imag, rotation = blocks
    return _Rotated(
        rotation=rotation,
        core=_from_blocks(real, imag),
        proposal_eigenvalues=real + np.abs(imag),
        diagonalization=Diagonalization(real=real, imag=imag, vectors=None, dual=None),
        symmetric=not imag.any(),
    )


def _rotated_in_general(core: np.ndarray, max_condition: float) -> _Rotated:
    """Return the rotated kernel for any A = `core`, normal or not. `max_condition` is as in `_diagonalize`."""
    symmetric_part, skew_part = (core + core.T) / 2, (core - core.T) / 2
    _, absolute_skew = scipy.linalg.polar(skew_part)  # The positive factor of the polar decomposition is |skew A|.
    eigenvalues, rotation = np.linalg.eigh(symmetric_part + absolute_skew)
    core = rotation.T @ core @ rotation
    if not symmetric_part.any():
        # A skew-symmetric kernel has no samples of odd size, so rounding must not give it a symmetric part.
        core = (core - core.T) / 2
    return _Rotated(
        rotation=rotation,
        core=core,
        proposal_eigenvalues=np.maximum(eigenvalues, 0),
        diagonalization=_diagonalize(core, max_condition),
        symmetric=False,
    )


def _log_size_normalizers(core: np.ndarray) -> np.ndarray:
    """Return log e_k `[r + 1]` for k = 0, ..., r, where e_k is the sum of det L_Y over the sets Y of k items.

    e_k is the coefficient of z^k in det(I + zA). That polynomial is a product of factors 1 + bz + cz², one for each
    real eigenvalue of A = `core` or conjugate pair, and they are multiplied out in logs.
    """
    log_coefficients = np.array([0.0] + [-np.inf] * len(core))  # The polynomial 1.
    has_symmetric_part = (core + core.T).any()
    with np.errstate(divide="ignore"):
        factors = log_factors(np, np.linalg.eigvals(core), has_symmetric_part)
    for log_b, log_c in zip(*factors, strict=True):
        log_coefficients = times_factor(np, log_coefficients, log_b, log_c)
    return log_coefficients


def _workload(
    num_items: int, log_size_normalizers: np.ndarray, proposal_eigenvalues: np.ndarray, log_proposals: float
) -> Workload:
    """Return the mean sizes of samples and of proposals, and the widths of the buffers that they need.

    Both come from the exact distributions of the sizes. A sample has k items with a probability in proportion to e_k,
    whose logs are `log_size_normalizers` `[r + 1]`. A proposal gets an item for each of the `proposal_eigenvalues` λ
    `[r]` independently, with probability λ / (1 + λ). `log_proposals` is the log of the expected number of proposals.
    """
    rank = len(proposal_eigenvalues)
    sample_probs = np.exp(log_size_normalizers - np.logaddexp.reduce(log_size_normalizers))
    bernoullis = ([1 / (1 + value), value / (1 + value)] for value in proposal_eigenvalues)
    proposal_probs = functools.reduce(np.convolve, bernoullis, np.ones(1))

    def width(size_probs: np.ndarray, overflow: float) -> int:
        """Return a width that a size with the distribution `size_probs` exceeds with probability `overflow` at most."""
        tail_probs = np.cumsum(size_probs[::-1])  # P(size ≥ k), for k from r down to 0.
        needed = int(np.count_nonzero(tail_probs > overflow)) - 1
        return min(rank, _WIDTH_STEP * max(1, math.ceil(needed / _WIDTH_STEP)))

    return Workload(
        num_items=num_items,
        rank=rank,
        size=float(sample_probs @ np.arange(rank + 1)),
        width=width(sample_probs, _OVERFLOW),
        proposal_size=float(proposal_probs @ np.arange(rank + 1)),
        # Every proposal on the way to a sample must fit, so the chance of overflow is divided among them.
        proposal_width=width(proposal_probs, _OVERFLOW * np.exp(-log_proposals)),
        log_proposals=log_proposals,
    )


def _from_blocks(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Return the block form Λ `[r, r]`, whose eigenvalues are `real` + i · `imag`."""
    return np.diag(real) + np.diag(imag)[:, ::-1]


def _without_rounding(core: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Return the real parts `real` of the eigenvalues of `core`, less the rounding error that is plain to see.

    They cannot be negative, since sym A is positive semidefinite, and they are all 0 if sym A is.
    """
    return np.maximum(real, 0) * (core + core.T).any()


def _block_diagonalize(core: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return `real`, `imag` and an orthogonal V with `core` = V Λ Vᵀ within the relative `tolerance`, or else None.

    They exist if `core` is normal. It is for a symmetric kernel, and for an ONDPP of Han et al., whose symmetric and
    skew parts act on orthogonal subspaces.

    They come from the real Schur form `core` = V T Vᵀ, in which T is upper triangular but for a 2×2 block for each
    conjugate pair. For a normal matrix, T is zero outside its blocks. Computed eigenvectors would not do, since they
    can be nearly dependent where eigenvalues repeat.
    """
    if (core == core.T).all():
        values, vectors = np.linalg.eigh(core)
        return _without_rounding(core, values), np.zeros_like(values), vectors
    schur_form, vectors = scipy.linalg.schur(core)

    # Reorder T into the layout of Λ. An entry below the diagonal marks the first row of a pair's block.
    pair_starts = np.flatnonzero(np.diagonal(schur_form, -1))
    singles = np.setdiff1d(np.arange(len(core)), [pair_starts, pair_starts + 1])
    order = np.concatenate([pair_starts, singles, pair_starts[::-1] + 1])
    schur_form = schur_form[order][:, order]

    # Read Λ off its diagonal and the antidiagonal of its skew part. An imaginary part within the tolerance is dropped.
    real = _without_rounding(core, np.diagonal(schur_form))
    imag = np.diagonal((schur_form - schur_form.T)[:, ::-1]) / 2
    imag = np.where(np.isin(order, singles) | (np.abs(imag) <= tolerance * real), 0, imag)

    # Check that T is Λ. Entry (i, j) is judged against √(|λᵢ| |λⱼ|) for the eigenvalues λ, and not against the largest
    # of them, so that replacing T by Λ does not alter the directions with small eigenvalues either.
    roots = np.sqrt(np.hypot(real, imag))
    is_normal = (np.abs(schur_form - _from_blocks(real, imag)) <= tolerance * np.outer(roots, roots)).all()
    return (real, imag, vectors[:, order]) if is_normal else None


def _diagonalize(core: np.ndarray, max_condition: float) -> Diagonalization | None:
    """Return `core` as P Λ P⁻¹ for a real matrix P `[r, r]`, in NumPy arrays.

    The result is None if the condition number of P is over `max_condition`.
    """
    values, vectors = np.linalg.eig(core)
    pairs, singles = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    values = np.concatenate([values[pairs], values[singles], values[pairs[::-1]].conj()])
    # A pair's two columns of P are the real and the imaginary part of the eigenvector of a + ib.
    vectors = np.hstack([vectors[:, pairs].real, vectors[:, singles].real, vectors[:, pairs[::-1]].imag])
    singular_values = np.linalg.svd(vectors, compute_uv=False)
    if singular_values[0] > max_condition * singular_values[-1]:
        return None
    real = _without_rounding(core, values.real)
    return Diagonalization(real=real, imag=values.imag, vectors=vectors, dual=np.linalg.inv(vectors).T)
