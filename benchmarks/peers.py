"""What jndpp is timed against."""

import contextlib
import io

import numpy as np
from dppy.finite_dpps import FiniteDPP

import jndpp
from benchmarks.timing import Job


def dppy_draws(eigenvalues: np.ndarray, eigenvectors: np.ndarray, count: int) -> Job:
    """DPPy's default exact sampler. It gets float64, since it refuses vectors that are orthonormal only in float32."""
    with contextlib.redirect_stdout(io.StringIO()):
        process = FiniteDPP("likelihood", L_eig_dec=(eigenvalues, eigenvectors))

    def run() -> None:
        rng = np.random.RandomState(0)
        for _ in range(count):
            process.sample_exact(random_state=rng)
        process.flush_samples()

    return Job(run, count)


def numpy_cholesky_draw(kernel: jndpp.Kernel) -> Job:
    """The right side of the paper's Algorithm 1 as a plain NumPy loop, in the kernel's own precision."""
    marginal = jndpp.marginal_kernel(kernel)
    features, woodbury = np.asarray(marginal.features), np.asarray(marginal.inner)

    def run() -> list[int]:
        inner, items = woodbury.copy(), []
        thresholds = np.random.default_rng(0).random(len(features))
        for item, row in enumerate(features):
            column = inner @ row
            pivot = row @ column
            if thresholds[item] <= pivot:
                items.append(item)
            else:
                pivot -= 1
            inner -= np.outer(column, row @ inner / pivot)
        return items

    return Job(run)
