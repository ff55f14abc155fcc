"""Which few images are worth labelling? A classifier trained on diverse sets, against random sets of the same size.

The data is the 1,797 handwritten digits that come with scikit-learn (Alpaydin and Kaynak, 1998). No label is used to
choose a set.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, nargs="+", default=[20, 40, 80, 160])
parser.add_argument("--repeats", type=int, default=30, help="random sets of each size, of both kinds")
parser.add_argument("--output", type=Path, default=Path("build/subset.png"))
arguments = parser.parse_args()

rng, (images, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
test, pool = np.split(rng.permutation(len(images)), [600])
points = images[pool] / 16

# The usual rule of thumb for a length scale: the median distance between two points.
kernel = jndpp.from_points(points, length_scale=np.median(pdist(points)))
sampler, greedy = jndpp.prepare(kernel), np.asarray(jndpp.greedy_map(kernel, max(arguments.sizes)))


def accuracy(chosen: np.ndarray) -> float:
    classifier = LogisticRegression(C=100, max_iter=2000).fit(points[chosen], labels[pool][chosen])
    return classifier.score(images[test] / 16, labels[test])


results: dict[str, list[list[float]]] = {"uniformly random": [], "k-DPP samples": [], "greedy": []}
for size in arguments.sizes:
    draws = jndpp.sample(jax.random.key(size), sampler, arguments.repeats, size=size)
    results["uniformly random"].append([accuracy(rng.permutation(len(pool))[:size]) for _ in range(arguments.repeats)])
    results["k-DPP samples"].append([accuracy(chosen) for chosen in np.asarray(draws.items)])
    results["greedy"].append([accuracy(greedy[:size])])
    cells = (f"{name} {np.mean(scores[-1]):.3f} ± {np.std(scores[-1]):.3f}" for name, scores in results.items())
    print(f"{size:4} images:", ", ".join(cells))

figure = Figure(figsize=(9.6, 3.4), layout="constrained")
curves, shown = figure.subplots(1, 2)
for (name, scores), colour in zip(results.items(), ("0.4", "C0", "C3"), strict=True):
    curves.errorbar(
        arguments.sizes, np.mean(scores, axis=1), np.std(scores, axis=1), label=name, color=colour, marker="o"
    )
curves.set(xlabel="labelled images", ylabel="test accuracy")
curves.legend()
rows = min(len(greedy), 40) // 10
tiles = [[np.pad(points[item].reshape(8, 8), 1) for item in row] for row in greedy[: 10 * rows].reshape(rows, 10)]
shown.imshow(np.block(tiles), "gray_r")
shown.set(title=f"the first {10 * rows} of the greedy set", xticks=[], yticks=[])
arguments.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.output, dpi=100)
print(f"wrote {arguments.output}")
