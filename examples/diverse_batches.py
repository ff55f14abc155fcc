"""Diverse minibatches from a data set whose similarity matrix would not fit in memory.

The data is synthetic: points in clusters of very unequal sizes. A uniform batch holds mostly the large clusters, and a
batch from a k-DPP covers more of them. That also makes it a biased sample, which favours rare kinds of points.
"""

import argparse

import jax
import numpy as np

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=200_000)
parser.add_argument("--size", type=int, default=64, help="of a batch")
parser.add_argument("--batches", type=int, default=50)
arguments = parser.parse_args()

rng, shares = np.random.default_rng(0), 1 / np.arange(1, 201) ** 1.2
clusters = rng.choice(len(shares), arguments.points, p=shares / shares.sum())
points = rng.normal(size=(len(shares), 32))[clusters] + 0.2 * rng.normal(size=(arguments.points, 32))
print(f"{len(points):,} points, whose matrix would take {4 * len(points) ** 2 / 1e9:,.0f} GB")

walker = jndpp.prepare(jndpp.from_points(points, length_scale="median"), "walk")
diverse = np.asarray(jndpp.sample(jax.random.key(0), walker, arguments.batches, size=arguments.size).items)
uniform = [rng.choice(len(points), arguments.size, replace=False) for _ in range(arguments.batches)]

for name, batches in (("uniform", uniform), ("k-DPP", diverse)):
    covered = [len(set(clusters[batch])) for batch in batches]
    print(f"{name:8} batches of {arguments.size} cover {np.mean(covered):.1f} ± {np.std(covered):.1f} clusters")
