"""Greedy selection by dense float64 determinants, with every rule written out as the docs state it."""

import numpy as np


def log_gains_of(block, num_items, log_quality=0.0):
    """A function from Y to log det L_{Y+i} − log det L_Y for all i, where `block(rows, columns)` gives entries of S."""
    everything = np.arange(num_items)

    def log_gains(chosen):
        sets = np.column_stack([np.tile(np.array(chosen, int), (num_items, 1)), everything])
        if num_items * len(chosen) ** 2 < 10**5:
            signs, logs = np.linalg.slogdet(block(sets[:, :, None], sets[:, None, :]))
            ratios = signs * np.exp(logs - np.linalg.slogdet(block(sets[0, :-1, None], sets[0, :-1]))[1])
        else:  # The same ratio, as a Schur complement.
            rows = block(sets[0, :-1, None], everything)
            ratios = block(everything, everything) - (np.linalg.solve(rows[:, chosen], rows) * rows).sum(axis=0)
        return np.where(ratios > 1e-11, np.log(np.maximum(ratios, 1e-300)), -np.inf) + log_quality

    return log_gains


def log_gains_of_matrix(S, log_quality=0.0):
    return log_gains_of(lambda rows, columns: S[rows, columns], len(S), log_quality)


def log_gains_of_mixture(S, log_quality):
    """For components `[C, M]` of equal weight."""
    normalizers = [np.linalg.slogdet(np.eye(len(S)) + np.exp(each)[:, None] * S)[1] for each in log_quality]

    def log_gains(chosen):
        joint = np.exp(log_quality[:, chosen].sum(axis=1) - normalizers)
        return log_gains_of_matrix(S)(chosen) + np.log(joint @ np.exp(log_quality) / joint.sum())

    return log_gains


def allowed_after(chosen, num_items, exclude=(), groups=None, max_per_group=None, costs=None, budget=None):
    allowed = ~np.isin(np.arange(num_items), [*chosen, *exclude])
    if groups is not None:
        groups = np.asarray(groups)
        held = sum((groups == groups[item] for item in chosen), np.zeros(groups.shape, int))
        allowed &= ((held < max_per_group) | (groups < 0)).reshape(num_items, -1).all(axis=1)
    return allowed if costs is None else allowed & (np.sum(costs[chosen]) + costs <= budget)


def greedy(log_gains, num_items, k=None, given=(), window=None, **rules):
    """The items, and the logs of their gains."""
    chosen, gains = list(given), [0.0] * len(given)
    while len(chosen) < (num_items if k is None else k):
        logs = log_gains(chosen if window is None else chosen[max(0, len(chosen) - window + 1) :])
        logs = np.where(allowed_after(chosen, num_items, **rules), logs, -np.inf)
        if logs.max() <= (0 if k is None and "budget" not in rules else -np.inf):
            break
        chosen.append(int(logs.argmax()))
        gains.append(logs.max())
    return chosen, gains


def some_rules(num_items, seed=0):
    """Two groupings, of which one leaves some items out, and costs that are exact in float32."""
    rng = np.random.default_rng(seed)
    groups = np.stack([rng.integers(6, size=num_items), rng.integers(-1, 3, size=num_items)], axis=1)
    return {
        "exclude": np.arange(0, num_items, 5),
        "groups": groups,
        "max_per_group": np.array([2, 3]),
        "costs": rng.integers(1, 32, size=num_items) / 8,
        "budget": 15.0,
    }
