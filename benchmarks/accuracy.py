"""The error of float32 against float64 on the same rounded kernel, by condition number.

python -m benchmarks.accuracy
"""

import numpy as np
import scipy.linalg

import jndpp
from benchmarks.timing import KEY, print_table
from jndpp.numerics.wide import enable_x64

NUM_ITEMS, WIDTH, SMALL = 500, 40, 10
INNER = scipy.linalg.block_diag(np.eye(WIDTH // 2), np.kron(np.eye(WIDTH // 4), [[0, 1], [-1, 0]]))


def errors(condition: float) -> list[str]:
    """The worst error of `log_prob` over 200 likely subsets: small ones, and ones that use every direction."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(length, WIDTH)))[0] for length in (NUM_ITEMS, WIDTH))
    features = ((left * np.geomspace(1, 1 / condition, WIDTH)) @ right).astype(np.float32)
    with enable_x64(True):
        exact = jndpp.from_features(features.astype(np.float64), INNER)
        subsets = [
            np.asarray(jndpp.sample(KEY, exact, 200, size=size, max_size=WIDTH).items) for size in (SMALL, WIDTH)
        ]
        expected = [np.asarray(jndpp.log_prob(exact, items)) for items in subsets]
    values = [np.asarray(jndpp.log_prob(jndpp.from_features(features, INNER), items)) for items in subsets]
    return [f"{np.abs(value - truth).max():.0e}" for value, truth in zip(values, expected, strict=True)]


if __name__ == "__main__":
    rows = [[f"1e{power}", f"1e{2 * power}", *errors(10.0**power)] for power in range(8)]
    print_table(["condition of Z", "of L", f"error, {SMALL} items", f"error, {WIDTH} items (the rank)"], rows)
