"""The sizes of real baskets, beside those drawn from one NDPP and from a mixture."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("baskets", type=Path, help="a file with a basket a line")
parser.add_argument("fits", type=Path, nargs="+", help="saved fits of those baskets")
parser.add_argument("--draws", type=int, default=2000)
parser.add_argument("--output", type=Path, default=Path("build/sizes.png"))
arguments = parser.parse_args()

sizes = {"real": np.array([len(basket) for basket in jndpp.read_baskets(arguments.baskets, layout="rows")])}
for fit in map(jndpp.load, arguments.fits):
    draws = jndpp.sample(jax.random.key(0), jndpp.prepare(fit.kernel), arguments.draws)
    sizes[fit.params.model] = np.asarray(draws.size)[np.asarray(draws.ok)]

figure = Figure(figsize=(7, 3), layout="constrained")
axes, bins = figure.subplots(), np.arange(0, sizes["real"].max() + 3, 3)
for name, values in sizes.items():
    print(label := f"{name}: {values.mean():.1f} ± {values.std():.1f}")
    style = {"color": "0.8"} if name == "real" else {"histtype": "step", "linewidth": 2}
    axes.hist(values, bins, density=True, label=label, **style)
axes.set(xlabel="items in a basket", ylabel="share of baskets")
axes.legend(frameon=False)
arguments.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.output, dpi=100)
