"""The cost model behind `"auto"`: microseconds a sample on a CPU. `benchmarks/cost_model.py` checks it."""

import math
from typing import NamedTuple


class Workload(NamedTuple):
    """What the time depends on. `proposal_size` is the mean size of a proposal, and `width` the room for a sample."""

    num_items: int
    rank: int
    size: float
    width: int
    proposal_size: float
    log_proposals: float
    symmetric: bool
    diagonalized: bool


def estimates(work: Workload) -> dict[str, float]:
    """The tree sampler has no entry: it does all that the leverage sampler does, and a descent besides."""
    return {"cholesky": _cholesky(work), "leverage": _leverage(work), "thinning": _thinning(work)}


def _cholesky(work: Workload) -> float:
    return work.num_items * (1.25 + 9e-5 * work.rank**2)


def _leverage(work: Workload) -> float:
    size, width = work.proposal_size, work.width * max(1, work.proposal_size / max(work.size, 1))
    proposal = 10 + 1.5 * width + size * (1.5 + 2e-3 * width**2)
    acceptance = 0 if work.symmetric else 10 + 0.05 * width**2 + 7e-4 * width**2 * work.rank
    return (proposal + acceptance) * math.exp(min(work.log_proposals, 100))


def _thinning(work: Workload) -> float:
    steps = work.size + 2 + 2.5 * math.log1p(work.size)
    step = 13 + 0.08 * work.rank + 0.015 * work.size**2 + 2e-4 * work.size**2 * work.rank
    solve = 0 if work.diagonalized else 5 + 0.01 * work.rank**2 + 8e-5 * work.rank**3
    return steps * (step + solve)
