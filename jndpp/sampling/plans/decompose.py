"""The canonical form of a concrete kernel. The r×r work is done on the host in float64, whatever the kernel's dtype."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from jndpp.inference.eigenvalues import log_factors, times_factor
from jndpp.kernels.orthonormal import Orthonormal
from jndpp.numerics import linalg
from jndpp.numerics.placement import constant
from jndpp.sampling.steps.form import CanonicalForm, Diagonalization, ProposalSpectrum, Workload, rotated_basis

# Eigenvectors are used while the rounding error that they amplify stays below this, and their condition below that.
_MAX_ERROR = 5e-5
_MAX_CONDITION = 1e5
# The default `max_size` is exceeded with a probability below this.
_OVERFLOW = 5e-10


def concrete_form(orthonormal: Orthonormal) -> CanonicalForm:
    rank, dtype = int(orthonormal.rank), orthonormal.inner.dtype
    width = max(rank, 1)
    core = np.asarray(orthonormal.inner, np.float64)[:width, :width] * (rank > 0)
    if not np.isfinite(core).all():
        raise ValueError(f"kernel contains NaN or infinity, or its eigenvalues overflow {dtype}")

    def on_device(array: Any) -> Any:
        return None if array is None else constant(array, dtype)

    log_e = _log_size_normalizers(core)
    normal = _block_diagonalize(core, tolerance=5 * linalg.noise_level(orthonormal.inner))
    if normal is not None:
        real, imag, turn = normal
        core, eigenvalues = _from_blocks(real, imag), real + np.abs(imag)
        diagonalization: tuple[Any, ...] | None = (real, imag, None, None)
    else:
        symmetric, skew = (core + core.T) / 2, (core - core.T) / 2
        eigenvalues, turn = np.linalg.eigh(symmetric + scipy.linalg.polar(skew)[1])
        core, eigenvalues = turn.T @ core @ turn, np.maximum(eigenvalues, 0)
        core = core if symmetric.any() else (core - core.T) / 2
        diagonalization = _diagonalize(core, min(_MAX_CONDITION, _MAX_ERROR / np.finfo(dtype).eps))

    identity = np.eye(width)
    log_expected = max(0.0, np.log1p(eigenvalues).sum() - np.linalg.slogdet(identity + core)[1])
    symmetric_kernel = normal is not None and not normal[1].any()
    work = _workload(len(orthonormal.columns), log_e, eigenvalues, log_expected)
    return CanonicalForm(
        basis=rotated_basis(orthonormal, on_device(turn), clean_rows=rank < int(orthonormal.span)),
        core=on_device(core),
        marginal=on_device(np.linalg.solve(identity + core, core)),
        rank=constant(rank, np.int32),
        log_size_normalizers=on_device(log_e),
        proposal=ProposalSpectrum(on_device(eigenvalues), on_device(log_expected)),
        diagonalization=None if diagonalization is None else Diagonalization(*map(on_device, diagonalization)),
        work=work._replace(symmetric=symmetric_kernel, diagonalized=diagonalization is not None),
    )


def _log_size_normalizers(core: np.ndarray) -> np.ndarray:
    """log e_k for k = 0..r, as the coefficients of det(I + zA)."""
    logs = np.array([0.0] + [-np.inf] * len(core))
    with np.errstate(divide="ignore"):
        factors = log_factors(np, np.linalg.eigvals(core), (core + core.T).any())
    for log_b, log_c in zip(*factors, strict=True):
        logs = times_factor(np, logs, log_b, log_c)
    return logs


def _workload(num_items: int, log_e: np.ndarray, proposal_eigenvalues: np.ndarray, log_expected: float) -> Workload:
    rank, sample_probs = len(proposal_eigenvalues), np.exp(log_e - np.logaddexp.reduce(log_e))
    coins = ([1 / (1 + value), value / (1 + value)] for value in proposal_eigenvalues)
    proposal_probs = functools.reduce(np.convolve, coins, np.ones(1))

    def width(size_probs: np.ndarray, overflow: float) -> int:
        """Multiples of 4 let similar kernels share a compiled program."""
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
    return np.diag(real) + np.diag(imag)[:, ::-1]


def _real_parts(core: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rounding must not make them negative, nor positive where there is no symmetric part."""
    return np.maximum(values, 0) * (core + core.T).any()


def _block_diagonalize(core: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Blocks and an orthogonal matrix, if `core` is normal up to rounding, as for symmetric kernels and ONDPPs.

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
    """Blocks, real eigenvectors and their dual basis, unless the eigenvectors are ill conditioned."""
    values, vectors = np.linalg.eig(core)
    pairs, singles = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    values = np.concatenate([values[pairs], values[singles], values[pairs[::-1]].conj()])
    vectors = np.hstack([vectors[:, pairs].real, vectors[:, singles].real, vectors[:, pairs[::-1]].imag])
    strengths = np.linalg.svd(vectors, compute_uv=False)
    if strengths[0] > max_condition * strengths[-1]:
        return None
    return _real_parts(core, values.real), values.imag, vectors, np.linalg.inv(vectors).T
