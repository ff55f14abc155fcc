"""The README's picture: independent, symmetric and nonsymmetric samples of points on a grid."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=48, help="points along each side of the grid")
parser.add_argument("--output", type=Path, default=Path("build/samples.png"))
arguments = parser.parse_args()

side, size = arguments.side, 2 * (arguments.side**2 // 72)
points = np.indices((side, side)).reshape(2, -1).T
key = jax.random.key(0)

# The `count` slowest waves on the grid are smooth features: near points have nearly parallel rows, and repel.
frequencies = points[np.argsort((points**2).sum(axis=1), kind="stable")]


def waves(count: int) -> np.ndarray:
    return np.linalg.qr(np.cos(np.pi * (points[:, None] + 0.5) * frequencies[:count] / side).prod(axis=2))[0]


repelling = jndpp.from_features(waves(size))

# Colour the grid as a chessboard. Points of a colour repel each other, and a skew part ties them to the other colour.
is_white, count = points.sum(axis=1, keepdims=True) % 2 == 0, 12 * size
features = np.hstack([waves(count) * is_white, waves(count) * ~is_white])
attracting = jndpp.from_factors(None, features, np.diag(np.exp(-np.linspace(0, 3, count)), count))

samples = {
    "independent": np.asarray(jax.random.choice(key, side**2, (size,), replace=False)),
    "symmetric DPP: items repel": jndpp.unpad(jndpp.sample(key, repelling, size=size).items),
    "nonsymmetric DPP: pairs attract": jndpp.unpad(jndpp.sample(key, attracting, size=size).items),
}
figure = Figure(figsize=(9.6, 3.7), layout="constrained")
for axes, (title, items), colour in zip(figure.subplots(1, 3), samples.items(), ("0.4", "C0", "C3"), strict=True):
    axes.scatter(*points[items].T, s=22, color=colour)
    axes.set(title=title, xticks=[], yticks=[], xlim=(-2, side + 1), ylim=(-2, side + 1), aspect=1)
arguments.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.output, dpi=100, bbox_inches="tight")
print(f"wrote {arguments.output}")
