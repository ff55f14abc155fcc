"""Our models beside popularity, item cosine and EASE, on held-out baskets.

python -m benchmarks.prediction DATA --save build/fits
"""

import argparse
import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jndpp
from benchmarks import rankers
from benchmarks.data import Splits, complete_journey, read_splits
from benchmarks.timing import hardware, print_table

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "symmetric": ("symmetric DPP", {"model": "symmetric"}),
    "ndpp": ("NDPP", {"model": "ndpp"}),
    "unpenalised": ("ONDPP, `gamma=0`", {"model": "ondpp", "gamma": 0.0}),
    "ondpp": ("ONDPP", {"model": "ondpp"}),
    "limited": ("ONDPP, `max_proposals=30`", {"model": "ondpp", "max_proposals": 30}),
    # A single column has no other to attract through, and leaves none to repel.
    "flat": ("mixture of independent items", {"rank": 1}),
    "mixture": ("mixture", {}),
}
JOURNEYS = {"journey-types": ("product_type", 1000), "journey-products": ("product_id", None)}
MEASURES = {"log_likelihood": 2, "mpr": 1, "recall": 3, "ndcg": 3, "auc": 2}
# EASE inverts an M×M matrix.
MAX_EASE_ITEMS = 20_000


def cells(score: rankers.Score, data: Splits) -> list[str]:
    """The measures on all test baskets, and the recall where the cart has at most three items."""
    metrics, short = score(data.test), score([basket for basket in data.test if len(basket) <= 4])
    shown = [
        f"{getattr(each, name):.{digits}f} ± {np.ptp(getattr(each, f'{name}_interval')) / 2:.{digits}f}"
        for each, (name, digits) in [*((metrics, measure) for measure in MEASURES.items()), (short, ("recall", 3))]
    ]
    return [cell if not (np.isnan(metrics.log_likelihood) and at in (0, 4)) else "" for at, cell in enumerate(shown)]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", help=f"a folder with train.txt, validation.txt and test.txt, or one of {list(JOURNEYS)}"
    )
    parser.add_argument("--rank", type=int, help="by default, what fit chooses")
    parser.add_argument("--steps", type=int, help="by default, what fit chooses")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a folder to keep the fits in, for the other benchmarks")
    arguments = parser.parse_args(argv)

    data = (
        complete_journey(*JOURNEYS[arguments.data]) if arguments.data in JOURNEYS else read_splits(Path(arguments.data))
    )
    key, shared = jax.random.key(arguments.seed), {"num_items": data.num_items, "validation": data.validation}
    shared |= {"max_steps": arguments.steps} | ({"rank": arguments.rank} if arguments.rank else {})
    scores = {"item cosine": rankers.item_cosine(key, data)}
    if data.num_items <= MAX_EASE_ITEMS:
        scores["EASE"] = rankers.ease(key, data)
    rows, independent = [[name, *cells(score, data), "", ""] for name, score in scores.items()], None
    for name in arguments.models:
        (title, settings), start = MODELS[name], time.perf_counter()
        fit = jndpp.fit(key, data.train, **shared | settings)
        elapsed = f"{time.perf_counter() - start:.0f} s"
        proposals = f"{float(jndpp.expected_proposals(fit.kernel)):.3g}" if isinstance(fit.kernel, jndpp.Kernel) else ""
        score = functools.partial(jndpp.evaluate, key, fit)
        independent = independent or cells(lambda baskets, score=score: score(baskets).independent, data)
        rows.append([title, *cells(score, data), proposals, elapsed])
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            jndpp.save(arguments.save / f"{name}.npz", fit)
    print(hardware())
    header = ["model", "log-likelihood", "MPR", "recall@10", "NDCG@10", "AUC", "recall@10, carts of up to 3"]
    print_table([*header, "proposals", "time to fit"], [["independent items", *independent, "", ""], *rows])


if __name__ == "__main__":
    main()
