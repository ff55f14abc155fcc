"""The paper's timing table, for kernels learned from real baskets."""

import functools
import math
from pathlib import Path

import jndpp
from benchmarks.timing import METHODS, Job, drawing, duration, num_bytes, print_table, race


def print_samplers(fits: Path, draws: int, rounds: int) -> None:
    rows = []
    for name in ("limited", "ondpp"):
        kernel = jndpp.load(fits / f"{name}.npz").kernel
        proposals = float(jndpp.expected_proposals(kernel))
        print(f"{name}: {float(jndpp.expected_size(kernel)):.1f} items and {proposals:.3g} proposals a sample")
        for method in METHODS:
            hopeless = method in ("tree", "leverage") and proposals > 1e4
            prepare = functools.partial(jndpp.prepare, jndpp.proposal_kernel(kernel) if hopeless else kernel, method)
            count = draws if hopeless or method == "thinning" else math.ceil(draws / 10)
            preparing, sampling = race({"prepare": Job(prepare), "sample": drawing(prepare(), count)}, rounds).values()
            time = f"too many proposals, {duration(sampling.warm)} each" if hopeless else duration(sampling.warm)
            rows.append([name, f'`"{method}"`', duration(preparing.warm), time, f"{num_bytes(prepare()) / 1e6:.1f} MB"])
    print_table(["kernel", "method", "`prepare`", "a sample", "memory"], rows)
