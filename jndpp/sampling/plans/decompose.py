"""The canonical form of a concrete kernel. The r×r work is done on the host in float64, whatever the kernel's dtype.

L = U A Uᵀ is rotated so that U holds the eigenvectors of the proposal L̂ = U (sym A + |skew A|) Uᵀ. Rejection then
needs det(I + L̂) / det(I + L) proposals on average (Han et al. 2022). A is also diagonalised where that is accurate,
which spares thinning a solve at each step.
"""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from jndpp.inference.eigenvalues import log_factors, times_factor
from jndpp.kernels.orthonormal import Orthonormal
from jndpp.numerics import linalg
from jndpp.numerics.placement import constant
from jndpp.sampling.steps.form import CanonicalForm, Diagonalization, ProposalSpectrum, Workload, rotated_basis

# A's eigenvectors are used while their condition number, times the machine epsilon, is below the first, and is itself
# below the second. Both are round choices between accuracy and the O(r³) that thinning otherwise pays a step.
_MAX_ERROR = 5e-5
_MAX_CONDITION = 1e5
# The default `max_size` is exceeded with a probability below this.
_OVERFLOW = 5e-10


def concrete_form(orthonormal: Orthonormal) -> CanonicalForm:
    """Return the canonical form with all its optional spectra. Raises a ValueError if the kernel is not finite."""
    rank, dtype = int(orthonormal.rank), orthonormal.inner.dtype
    width = max(rank, 1)
    core = np.asarray(orthonormal.inner, np.float64)[:width, :width] * (rank > 0)
    if not np.isfinite(core).all():
        raise ValueError(f"kernel contains NaN or infinity, or its eigenvalues overflow {dtype}")

    def on_device(array: Any) -> Any:
        return None if array is None else constant(array, dtype)

    log_e = _log_size_normalizers(core)
    normal_blocks = _block_diagonalize(core, tolerance=5 * linalg.noise_level(orthonormal.inner))
    if normal_blocks is not None:  # One rotation makes A block diagonal and L̂ diagonal.
        real, imag, rotation = normal_blocks
        core, eigenvalues = _from_blocks(real, imag), real + np.abs(imag)
        diagonalization: tuple[Any, ...] | None = (real, imag, None, None)
    else:  # The positive factor of the polar decomposition is |skew A|.
        symmetric, skew = (core + core.T) / 2, (core - core.T) / 2
        eigenvalues, rotation = np.linalg.eigh(symmetric + scipy.linalg.polar(skew)[1])
        core, eigenvalues = rotation.T @ core @ rotation, np.maximum(eigenvalues, 0)
        core = core if symmetric.any() else (core - core.T) / 2
        diagonalization = _diagonalize(core, min(_MAX_CONDITION, _MAX_ERROR / np.finfo(dtype).eps))

    identity = np.eye(width)
    log_expected = max(0.0, np.log1p(eigenvalues).sum() - np.linalg.slogdet(identity + core)[1])
    symmetric_kernel = normal_blocks is not None and not normal_blocks[1].any()
    work = _workload(len(orthonormal.columns), log_e, eigenvalues, log_expected)
    return CanonicalForm(
        basis=rotated_basis(orthonormal, on_device(rotation), clean_rows=rank < int(orthonormal.span)),
        core=on_device(core),
        marginal=on_device(np.linalg.solve(identity + core, core)),
        rank=constant(rank, np.int32),
        log_size_normalizers=on_device(log_e),
        proposal=ProposalSpectrum(eigenvalues=on_device(eigenvalues), log_expected=on_device(log_expected)),
        diagonalization=None if diagonalization is None else Diagonalization(*map(on_device, diagonalization)),
        work=work._replace(symmetric=symmetric_kernel, diagonalized=diagonalization is not None),
    )


def _log_size_normalizers(core: np.ndarray) -> np.ndarray:
    """Return log e_k `[r + 1]`, the log of det L_Y summed over each size k: the coefficients of det(I + zA)."""
    logs = np.array([0.0] + [-np.inf] * len(core))
    with np.errstate(divide="ignore"):
        factors = log_factors(np, np.linalg.eigvals(core), (core + core.T).any())
    for log_b, log_c in zip(*factors, strict=True):
        logs = times_factor(np, logs, log_b, log_c)
    return logs


def _workload(num_items: int, log_e: np.ndarray, proposal_eigenvalues: np.ndarray, log_expected: float) -> Workload:
    """Return the mean sizes and the widths of samples and proposals, from the exact distributions of their sizes.

    A sample has size k in proportion to exp(`log_e[k]`). A proposal's size is a sum of independent Bernoulli variables,
    one for each of `proposal_eigenvalues` `[r]`.
    """
    rank, sample_probs = len(proposal_eigenvalues), np.exp(log_e - np.logaddexp.reduce(log_e))
    bernoullis = ([1 / (1 + value), value / (1 + value)] for value in proposal_eigenvalues)
    proposal_probs = functools.reduce(np.convolve, bernoullis, np.ones(1))

    def width(size_probs: np.ndarray, overflow: float) -> int:
        """Return a width that is exceeded with a probability of at most `overflow`.

        It is rounded up to a multiple of 4, within the rank, so that similar kernels share a compiled program.
        """
        needed = int(np.count_nonzero(np.cumsum(size_probs[::-1]) > overflow)) - 1
        return min(rank, max(4, -(-needed // 4) * 4))

    return Workload(
        num_items=num_items,
        rank=rank,
        size=float(sample_probs @ np.arange(rank + 1)),
        width=width(sample_probs, _OVERFLOW),
        proposal_size=float(proposal_probs @ np.arange(rank + 1)),
        # Every proposal on the way to a sample must fit.
        proposal_width=width(proposal_probs, _OVERFLOW * np.exp(-log_expected)),
        log_proposals=log_expected,
    )


def _from_blocks(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Return the real matrix `[r, r]` with the eigenvalues `real` + i·`imag`, laid out as in `Diagonalization`."""
    return np.diag(real) + np.diag(imag)[:, ::-1]


def _real_parts(core: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return `values`, the real parts of the eigenvalues of `core`, clipped at 0, or all 0 if `core` is skew."""
    return np.maximum(values, 0) * (core + core.T).any()


def _block_diagonalize(core: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return `real`, `imag` and an orthogonal V with `core` = V · `_from_blocks(real, imag)` · Vᵀ, or else None.

    They exist if `core` is normal within the relative `tolerance`, as for symmetric kernels and ONDPPs.

    They come from the real Schur form, since eigenvectors are nearly dependent where eigenvalues repeat.
    """
    if (core == core.T).all():
        values, vectors = np.linalg.eigh(core)
        return _real_parts(core, values), np.zeros_like(values), vectors
    triangle, vectors = scipy.linalg.schur(core)
    firsts = np.flatnonzero(np.diagonal(triangle, -1))
    singles = np.setdiff1d(np.arange(len(core)), [firsts, firsts + 1])
    order = np.concatenate([firsts, singles, firsts[::-1] + 1])
    triangle = triangle[order][:, order]
    real, imag = _real_parts(core, np.diagonal(triangle)), np.diagonal((triangle - triangle.T)[:, ::-1]) / 2
    imag = np.where(np.isin(order, singles) | (np.abs(imag) <= tolerance * real), 0, imag)
    # Each entry is judged against its own eigenvalues, so that weak directions are not altered either.
    roots = np.sqrt(np.hypot(real, imag))
    is_normal = (np.abs(triangle - _from_blocks(real, imag)) <= tolerance * np.outer(roots, roots)).all()
    return (real, imag, vectors[:, order]) if is_normal else None


def _diagonalize(core: np.ndarray, max_condition: float) -> tuple[np.ndarray, ...] | None:
    """Return the fields of `Diagonalization`, or None if the eigenvectors' condition number is over `max_condition`."""
    values, vectors = np.linalg.eig(core)
    pairs, singles = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    values = np.concatenate([values[pairs], values[singles], values[pairs[::-1]].conj()])
    vectors = np.hstack([vectors[:, pairs].real, vectors[:, singles].real, vectors[:, pairs[::-1]].imag])
    singular_values = np.linalg.svd(vectors, compute_uv=False)
    if singular_values[0] > max_condition * singular_values[-1]:
        return None
    return _real_parts(core, values.real), values.imag, vectors, np.linalg.inv(vectors).T
