"""The picture of the concepts page: the probability of each pair of four items, in a k-DPP of two."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("build/concepts.png"))
output = parser.parse_args().output

names, pairs = ["tea", "chai", "jam", "bread"], list(itertools.combinations(range(4), 2))
S = np.array([[1, 0.9, 0, 0], [0.9, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
links = np.zeros((4, 4))
links[2, 3], links[3, 2] = 1.5, -1.5
kernels = {
    "similarity: tea and chai repel": jndpp.from_similarity(S),
    "quality: tea is twice as good": jndpp.reweight(jndpp.from_similarity(S), np.log([2, 1, 1, 1])),
    "a skew part: jam and bread attract": jndpp.from_dense(S + links),
}

figure = Figure(figsize=(9.6, 2.6), layout="constrained")
for axes, (title, kernel) in zip(figure.subplots(1, 3, sharex=True, sharey=True), kernels.items(), strict=True):
    probs = np.exp(jndpp.log_prob(kernel, pairs, fixed_size=True))
    axes.bar_label(axes.barh([f"{names[i]} + {names[j]}" for i, j in pairs], probs), fmt="%.2f", padding=2)
    axes.set(xlim=(0, 0.52), ylim=(5.6, -0.6), xlabel="probability")
    axes.set_title(title, fontsize=11)
output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(output, dpi=100)
print(f"wrote {output}")
