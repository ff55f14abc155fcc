"""A policy whose action is a set, trained by policy gradient.

Each user likes some of 8 topics, and each of 40 articles is on one. A page earns 1 for each liked topic that it covers,
and loses 0.3 for each article. So it should hold one article of each liked topic, which independent choices cannot do.
"""

import argparse

import jax
import jax.numpy as jnp
import optax

import jndpp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=600)
steps = parser.parse_args().steps
NUM_TOPICS, NUM_ARTICLES, BATCH = 8, 40, 32
topic_of = jax.nn.one_hot(jnp.arange(NUM_ARTICLES) % NUM_TOPICS, NUM_TOPICS)


def reward(likes, page):
    shown = jndpp.to_mask(page, NUM_ARTICLES).astype(float)
    return jnp.minimum(shown @ topic_of, 1) @ likes - 0.3 * shown.sum(axis=-1)


def surrogate(params, key, likes):
    """Its gradient is REINFORCE's for one user, with the mean of four pages as the baseline."""
    kernel = jndpp.reweight(jndpp.from_features(params["features"]), (likes - 0.5) @ params["relevance"])
    pages = jndpp.sample(key, kernel, 4).items  # A draw has no gradient.
    rewards = reward(likes, pages)
    return -((rewards - rewards.mean()) * jndpp.log_prob(kernel, pages)).mean(), rewards.mean()


@jax.jit
def step(params, state, key):
    likes_key, *keys = jax.random.split(key, BATCH + 1)
    users = jax.random.bernoulli(likes_key, 0.4, (BATCH, NUM_TOPICS)).astype(float)

    def loss(params):
        losses, rewards = jax.vmap(surrogate, (None, 0, 0))(params, jnp.stack(keys), users)
        return losses.mean(), rewards.mean()

    gradient, mean_reward = jax.grad(loss, has_aux=True)(params)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state, mean_reward


start_key, *keys = jax.random.split(jax.random.key(0), steps + 1)
params = {
    "features": 0.1 * jax.random.normal(start_key, (NUM_ARTICLES, 12)),
    "relevance": jnp.zeros((NUM_TOPICS, NUM_ARTICLES)),
}
optimizer, rewards = optax.adam(0.03), []
state = optimizer.init(params)
for key in keys:
    params, state, mean_reward = step(params, state, key)
    rewards.append(float(mean_reward))
print(f"mean reward at first: {sum(rewards[:10]) / 10:.2f}, at last: {sum(rewards[-10:]) / 10:.2f}, at best: 2.24")
