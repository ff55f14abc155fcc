"""The paper's prediction table: its four models beside independent items.

python -m benchmarks.prediction FOLDER --save build/fits
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jndpp
from benchmarks.data import Splits, read_splits
from benchmarks.timing import hardware, print_table
from jndpp.data.baskets import Baskets
from jndpp.data.catalog import to_baskets
from jndpp.data.inputs import read_entries
from jndpp.learning.metrics import measure, percentile_rank
from jndpp.numerics.checks import seed_from

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "symmetric": ("symmetric DPP", {"model": "symmetric"}),
    "ndpp": ("NDPP", {"model": "ndpp"}),
    "unpenalised": ("ONDPP, `gamma=0`", {"gamma": 0.0}),
    "default": ("ONDPP, default settings", {}),
    "limited": ("ONDPP, `max_proposals=30`", {"max_proposals": 30}),
}


def independent_items(key: jax.Array, data: Splits) -> jndpp.Metrics:
    """The metrics of p = (count + ½) / (n + 1), with the same hidden items and random baskets as `evaluate` uses."""
    counts = np.bincount([item for basket in data.train for item in set(basket)], minlength=data.num_items)
    probs = (counts + 0.5) / (len(data.train) + 1)
    log_odds = np.log(probs / (1 - probs))

    def log_probs(baskets: Baskets) -> np.ndarray:
        owners = np.repeat(np.arange(len(baskets)), baskets.sizes)
        return np.bincount(owners, log_odds[baskets.items], len(baskets)) + np.log1p(-probs).sum()

    ranks = jax.jit(jax.vmap(lambda rest, hidden: percentile_rank(jnp.log(probs), rest, hidden)))
    test, _ = to_baskets("test", read_entries("test", data.test, False), data.num_items, False)
    return measure(np.random.default_rng(seed_from(key)), test, data.num_items, log_probs, ranks)


def cells(metrics: jndpp.Metrics) -> list[str]:
    return [
        f"{getattr(metrics, name):.{digits}f} ± {np.ptp(getattr(metrics, f'{name}_interval')) / 2:.{digits}f}"
        for name, digits in (("mpr", 1), ("auc", 2), ("log_likelihood", 2))
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds train.txt, validation.txt and test.txt")
    parser.add_argument("--rank", type=int, default=100)
    parser.add_argument("--steps", type=int, help="by default, what fit chooses")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a folder to keep the fits in, for the other benchmarks")
    arguments = parser.parse_args(argv)

    data, key = read_splits(arguments.folder), jax.random.key(arguments.seed)
    shared = {"num_items": data.num_items, "validation": data.validation, "rank": arguments.rank}
    rows = [["independent items", *cells(independent_items(key, data)), "", ""]]
    for name in arguments.models:
        (title, settings), start = MODELS[name], time.perf_counter()
        fit = jndpp.fit(key, data.train, max_steps=arguments.steps, **shared, **settings)
        elapsed, proposals = time.perf_counter() - start, float(jndpp.expected_proposals(fit.kernel))
        rows.append([title, *cells(jndpp.evaluate(key, fit.kernel, data.test)), f"{proposals:.3g}", f"{elapsed:.0f} s"])
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            jndpp.save(arguments.save / f"{name}.npz", fit)
    print(hardware())
    print_table(["model", "MPR", "AUC", "log-likelihood", "proposals", "time to fit"], rows)


if __name__ == "__main__":
    main()
