"""Minors and Schur complements of the similarity S: all that scores, conditioning and `log_det` ask of a kernel.

Given a set A, what is left of S is S − S_{·A} S_A⁻¹ S_{A·}, and det S_{A+i} / det S_A is its entry (i, i). Qualities
play no part. `entries.py` computes this from the diagonal, rows and minors of any symmetric kernel. `features.py` has
the same functions for Z X Zᵀ: it also serves a nonsymmetric X, and keeps the half of the digits that forming rows of S
would lose.
"""

from types import ModuleType
from typing import Any

import jax
import numpy as np

from jndpp.inference.schur import entries, features
from jndpp.kernels.parts import Parts
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.numerics.checks import is_traced, positions

PAST_THE_RANK = 'To go past the rank, build the kernel with diagonal=, or fit a higher rank or model="mixture".'


def way_for(parts: Parts | Pairwise) -> ModuleType:
    return entries if isinstance(parts, Pairwise) else features


def require_exists(name: str, items: Any, exists: jax.Array, largest: int) -> None:
    if is_traced(exists) or np.asarray(exists).all():
        return
    failed = ~np.asarray(exists)
    subset = np.broadcast_to(items, (*failed.shape, items.shape[-1]))[failed][0]
    advice = "sample(given=...) and greedy_map(given=...) can complete a part of one."
    if (subset == -1).all():
        raise ValueError(
            f"cannot condition on an empty {name}{positions(name, failed)}: empty_prob is 0, or the kernel holds NaN"
        )
    if (subset >= 0).sum() > largest:
        advice = f"They outnumber the kernel's rank, {largest}. {PAST_THE_RANK}"
    raise ValueError(
        f"cannot condition on {name} {subset[subset >= 0].tolist()}{positions(name, failed)}: det L over them is zero, "
        f"so they have probability zero as a basket of their own. An item is repeated or banned, or they are linearly "
        f"dependent. {advice}"
    )
