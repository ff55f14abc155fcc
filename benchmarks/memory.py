"""The peak memory of a process that prepares a kernel and samples from it. Needs Linux.

python -m benchmarks.memory 1048576
"""

import re
import sys
from pathlib import Path

import jax
import numpy as np

import jndpp
from benchmarks import kernels
from benchmarks.timing import drawing, num_bytes, print_table


def peak_bytes() -> int:
    match = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return 1024 * int(match[1])


def measure(kernel: jndpp.Kernel, method: str) -> list[str]:
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak that building the features left.
    sampler = jndpp.prepare(kernel, method)
    drawing(sampler, 1 if method == "cholesky" else 1000).run()
    sizes = num_bytes(sampler), peak_bytes()
    return [f"{size / 1e9:.2f} GB, {size / kernel.features.nbytes:.1f}×" for size in sizes]


def main() -> None:
    if not Path("/proc/self/clear_refs").exists():
        print("Peak memory is measured on Linux only.")
        return
    features = jax.device_put(kernels.orthonormal_features(int(sys.argv[1])).astype(np.float32))
    cases = [
        ("auto", kernels.hard),
        ("auto", kernels.symmetric),
        ("tree", kernels.symmetric),
        ("cholesky", kernels.hard),
    ]
    rows = [[f'`"{method}"`, {make.__name__}', *measure(make(features), method)] for method, make in cases]
    print_table([f"features of {features.nbytes / 1e9:.2f} GB", "the `Sampler`", "peak of the process"], rows)


if __name__ == "__main__":
    main()
