"""Our models beside popularity, item cosine and EASE, on held-out baskets.

python -m benchmarks.prediction DATA --save build/fits
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jndpp
from benchmarks import rankers
from benchmarks.data import complete_journey, read_splits
from benchmarks.timing import hardware, print_table

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "symmetric": ("symmetric DPP", {"model": "symmetric"}),
    "ndpp": ("NDPP", {"model": "ndpp"}),
    "unpenalised": ("ONDPP, `gamma=0`", {"gamma": 0.0}),
    "default": ("ONDPP", {}),
    "limited": ("ONDPP, `max_proposals=30`", {"max_proposals": 30}),
    # A single column has no other to attract through.
    "flat": ("mixture without Z", {"model": "mixture", "rank": 1}),
    "mixture": ("mixture", {"model": "mixture"}),
}
JOURNEYS = {"journey-types": ("product_type", 1000), "journey-products": ("product_id", None)}
MEASURES = {"log_likelihood": 2, "mpr": 1, "recall": 3, "ndcg": 3, "auc": 2}
# EASE inverts an M×M matrix.
MAX_EASE_ITEMS = 20_000


def cells(metrics: jndpp.Metrics) -> list[str]:
    shown = [
        f"{getattr(metrics, name):.{digits}f} ± {np.ptp(getattr(metrics, f'{name}_interval')) / 2:.{digits}f}"
        for name, digits in MEASURES.items()
    ]
    return ["", *shown[1:-1], ""] if np.isnan(metrics.log_likelihood) else shown


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", help=f"a folder with train.txt, validation.txt and test.txt, or one of {list(JOURNEYS)}"
    )
    parser.add_argument("--rank", type=int, help="by default, what fit chooses")
    parser.add_argument("--steps", type=int, help="by default, what fit chooses")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a folder to keep the fits in, for the other benchmarks")
    arguments = parser.parse_args(argv)

    data = (
        complete_journey(*JOURNEYS[arguments.data]) if arguments.data in JOURNEYS else read_splits(Path(arguments.data))
    )
    key, shared = jax.random.key(arguments.seed), {"num_items": data.num_items, "validation": data.validation}
    shared |= {"max_steps": arguments.steps} | ({"rank": arguments.rank} if arguments.rank else {})
    rows = [["popularity", *cells(rankers.popularity(key, data)), "", ""]]
    rows.append(["item cosine", *cells(rankers.item_cosine(key, data)), "", ""])
    if data.num_items <= MAX_EASE_ITEMS:
        metrics, penalty = rankers.ease(key, data)
        rows.append([f"EASE, penalty {penalty:,}", *cells(metrics), "", ""])
        for rank, metrics in rankers.low_rank_ridge(key, data).items():
            rows.append([f"ridge regression of rank {rank:,}", *cells(metrics), "", ""])
    for name in arguments.models:
        (title, settings), start = MODELS[name], time.perf_counter()
        fit = jndpp.fit(key, data.train, **shared | settings)
        elapsed = f"{time.perf_counter() - start:.0f} s"
        proposals = f"{float(jndpp.expected_proposals(fit.kernel)):.3g}" if isinstance(fit.kernel, jndpp.Kernel) else ""
        rows.append([title, *cells(jndpp.evaluate(key, fit, data.test)), proposals, elapsed])
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            jndpp.save(arguments.save / f"{name}.npz", fit)
    print(hardware())
    print_table(["model", "log-likelihood", "MPR", "recall@10", "NDCG@10", "AUC", "proposals", "time to fit"], rows)


if __name__ == "__main__":
    main()
