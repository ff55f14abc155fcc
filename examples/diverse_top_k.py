"""A top k that is both relevant and diverse, from an embedding matrix and relevance scores."""

import jax
import numpy as np

import jndpp

# Made-up search results: 2,000 documents on 12 topics, of which the query favours the first few.
rng = np.random.default_rng(0)
topics = rng.integers(12, size=2000)
embeddings = rng.normal(size=(12, 64))[topics] + 0.3 * rng.normal(size=(2000, 64))
embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True)
relevance = 1 - 0.04 * topics + 0.02 * rng.normal(size=2000)


def report(name: str, chosen: np.ndarray) -> None:
    print(f"{name:<28} mean relevance {relevance[chosen].mean():.2f}, topics {sorted(topics[chosen].tolist())}")


report("by relevance alone", np.argsort(-relevance)[:8])
for weight in (10, 2):
    # A row's direction says what a document is about, and its length how much it is wanted.
    kernel = jndpp.from_features(embeddings * np.exp(weight * (relevance - relevance.max()))[:, None])
    report(f"greedy_map, weight {weight}", np.asarray(jndpp.greedy_map(kernel, 8)))

for draw in jndpp.unpad(jndpp.sample(jax.random.key(0), kernel, (2,), size=8).items):
    report("a random one, weight 2", np.array(draw))
