"""Check the cost model behind `"auto"` against measurement.

python -m benchmarks.cost_model
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import jndpp
from benchmarks.timing import METHODS, drawing, duration, hardware, print_table, race
from jndpp.kernels.parts import parts_of
from jndpp.sampling.algorithms import ALGORITHMS
from jndpp.sampling.plans.canonical import canonical_form
from jndpp.sampling.steps.algorithm import PLAIN


class Case(NamedTuple):
    """`attraction` is σ as a multiple of the symmetric part's eigenvalues."""

    num_items: int
    rank: int
    size: int
    attraction: float
    orthogonal: bool = True


CASES = [
    Case(8, 4, 2, 0),
    Case(8, 4, 2, 2),
    Case(64, 16, 4, 2),
    Case(64, 64, 24, 2),
    Case(300, 32, 8, 0),
    Case(300, 32, 8, 2),
    Case(300, 200, 20, 8),
    Case(300, 200, 100, 2),
    Case(2000, 32, 8, 0.5),
    Case(2000, 32, 8, 8, orthogonal=False),
    Case(2000, 100, 50, 0),
    Case(2000, 100, 50, 2),
    Case(4000, 200, 20, 0),
    Case(4000, 200, 20, 0.05),
    Case(4000, 200, 20, 0.2),
    Case(4000, 200, 20, 8, orthogonal=False),
    Case(4000, 200, 5, 8),
    Case(4000, 200, 100, 2),
    Case(4000, 200, 180, 0),
    Case(50_000, 200, 20, 8),
    Case(50_000, 200, 100, 2),
]


def kernel_of(case: Case) -> jndpp.Kernel:
    features = np.random.default_rng(0).standard_normal((case.num_items, case.rank))
    skew = np.kron(np.eye(case.rank // 4), [[0, case.attraction], [-case.attraction, 0]])
    inner = scipy.linalg.block_diag(np.eye(case.rank // 2), skew) if case.attraction else np.eye(case.rank)
    if case.attraction < 1:  # Weak attraction alone could not fill the skew directions.
        inner = np.eye(case.rank) + (inner - inner.T) / 2
    return jndpp.rescale(
        jndpp.from_features(np.linalg.qr(features)[0] if case.orthogonal else features, inner), case.size
    )


def compare(case: Case) -> tuple[list[str], float]:
    """A row of measured (and estimated) times, and how much slower the pick is than the fastest."""
    kernel = kernel_of(case)
    picked = jndpp.prepare(kernel)
    work = canonical_form(parts_of(kernel)).work
    estimates = {
        name: cost for name, each in ALGORITHMS.items() if each.public and (cost := each.cost(work, PLAIN)) < np.inf
    }
    # The tree has no estimate. Methods expected to be a hundred times slower than the best are not worth waiting for.
    budgets = {method: estimates.get(method, 10 * estimates["leverage"]) for method in METHODS}
    jobs = {
        method: drawing(jndpp.prepare(kernel, method), max(3, int(1e5 / budget)), under_jit=True)
        for method, budget in budgets.items()
        if budget < 100 * min(budgets.values())
    }
    time = {method: timing.warm for method, timing in race(jobs, 3).items()}
    cells = [
        duration(time[method]) + (f" ({duration(estimates[method] / 1e6)})" if method in estimates else "")
        if method in time
        else ""
        for method in METHODS
    ]
    regret = time[picked.method] / min(time.values())
    return [*map(str, case), *cells, picked.method, f"{regret:.2f}"], regret


if __name__ == "__main__":
    rows, regrets = zip(*map(compare, CASES), strict=True)
    print(hardware())
    print_table([*Case._fields, *METHODS, "picked", "picked / fastest"], rows)
    print(f"The pick is the fastest in {regrets.count(1.0)} of {len(CASES)} cases, at worst {max(regrets):.2f}× slower")
