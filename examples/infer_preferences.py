"""How much do users care for relevance against diversity? NUTS infers it from the sets that they chose.

Each user picks 4 of the same 30 results, with P(Y) ∝ exp(weight · Σ relevance) · det(similarity + tolerance · I).
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import jndpp
from jndpp.numpyro import NDPP

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--users", type=int, default=300)
parser.add_argument("--samples", type=int, default=200)
arguments = parser.parse_args()

rng = np.random.default_rng(0)
embeddings = rng.normal(size=(5, 32))[rng.integers(5, size=30)] + 0.2 * rng.normal(size=(30, 32))
embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True)
relevance = jnp.asarray(rng.random(30))


def model(chosen: jax.Array | None = None) -> None:
    weight = numpyro.sample("weight", dist.Normal(0, 5))
    tolerance = numpyro.sample("tolerance", dist.LogNormal(-1, 1.5))
    kernel = jndpp.reweight(jndpp.from_features(embeddings, diagonal=tolerance), weight * relevance)
    with numpyro.plate("users", arguments.users):
        numpyro.sample("chosen", NDPP(kernel, size=4), obs=chosen)


truth = {"weight": 3.0, "tolerance": 0.2}
chosen = Predictive(model, {name: jnp.array([value]) for name, value in truth.items()})(jax.random.key(0))["chosen"][0]
mcmc = MCMC(NUTS(model), num_warmup=arguments.samples, num_samples=arguments.samples, progress_bar=False)
mcmc.run(jax.random.key(1), chosen)
for name, draws in mcmc.get_samples().items():
    print(f"{name}: true {truth[name]:.2f}, inferred {draws.mean():.2f} ± {draws.std():.2f}")
