"""One object of each kind that users store. `fixtures/release-4*` hold them as the fourth release wrote them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jndpp


def laplace(scale, x, y):
    return jnp.exp(-scale * jnp.abs(x - y).sum())


def kernels(shift=0.0):
    """With a `shift`, they are templates: the same structure around other numbers."""
    Z = np.float32([[1, 0], [0.5, 1], [-1, 0.25], [2, 2]]) + np.float32(shift)
    X, qualities = np.float32([[1, 2 + shift], [-2, 0.5]]), Z.T.copy()
    general, rbf = jndpp.Kernel(Z, X, 0.5 + shift), jndpp.from_points(Z, length_scale=1.5 + shift, diagonal=0.25)
    hurdle = jndpp.Mixture(general, qualities, Z[0], empty_prob=0.25 + shift)
    return {
        "identity": jndpp.from_features(Z),
        "inner": jndpp.Kernel(Z, X),
        "diagonal": jndpp.from_features(Z, diagonal=0.5 + shift),
        "qualities": jndpp.reweight(general, qualities[0]),
        "conditioned": jndpp.condition(general, include=[0]),
        "matrix": jndpp.from_similarity(Z @ Z.T + np.eye(4, dtype=np.float32)),
        "rbf": rbf,
        "rbf with qualities": jndpp.reweight(jndpp.from_points(Z, length_scale=Z[1]), qualities[1]),
        "cosine": jndpp.from_points(Z, "cosine"),
        "function": jndpp.from_points(Z, Partial(laplace, jnp.float32(0.5 + shift))),
        "conditioned similarity": jndpp.condition(rbf, include=[0], exclude=[2]),
        "marginal": jndpp.marginal_kernel(general),
        "mixture": jndpp.Mixture(general, qualities, Z[0]),
        "mixture of a similarity": jndpp.Mixture(rbf, qualities),
        "hurdle": hurdle,
        "conditioned mixture": jndpp.condition(hurdle, exclude=[1]),
    }


def fit(model, seed=0):
    baskets = [["tea", "jam"], ["egg"], ["egg", "ham"], ["tea"]]
    return jndpp.fit(jax.random.key(seed), baskets, model=model, rank=2, max_steps=2, progress=False)


def values(stored):
    """What must be the same after any release has opened it."""
    kernel = stored.kernel if isinstance(stored, jndpp.Fit) else stored
    if isinstance(kernel, jndpp.Mixture):
        return np.exp(jndpp.log_prob(kernel, [[], [0], [1], [2, 3], [0, 2, 3]]))
    return np.asarray(jndpp.to_dense(kernel))
