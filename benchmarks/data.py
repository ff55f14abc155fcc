"""A folder of baskets: `train.txt`, `validation.txt` and `test.txt`, one basket a line, and `items.tsv`."""

from pathlib import Path
from typing import NamedTuple


class Splits(NamedTuple):
    train: list[list[int]]
    validation: list[list[int]]
    test: list[list[int]]
    num_items: int


def read_splits(folder: Path) -> Splits:
    train, validation, test = (
        [list(map(int, line.split())) for line in (folder / f"{name}.txt").read_text("utf-8-sig").splitlines()]
        for name in ("train", "validation", "test")
    )
    numbers = {item for basket in (*train, *validation, *test) for item in basket}
    if (folder / "items.tsv").exists():  # It may list items that are in no basket.
        firsts = (line.split(b"\t")[0] for line in (folder / "items.tsv").read_bytes().splitlines())
        numbers |= {int(first) for first in firsts if first.isdigit()}
    return Splits(train, validation, test, max(numbers) + 1)
