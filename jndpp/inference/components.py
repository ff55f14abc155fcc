"""The components of a mixture, their normalisers, and its `empty_prob`. One kernel is a mixture of one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jndpp.inference.factors import Factors, with_factors
from jndpp.inference.marginal import marginal
from jndpp.kernels.mixture import Mixture
from jndpp.kernels.subsets import entries_of
from jndpp.numerics import linalg
from jndpp.numerics.loops import CHUNK_ELEMENTS, map_in_chunks
from jndpp.numerics.pytrees import exportable
from jndpp.numerics.status import Fault, Status, any_of, fault, first_of
from jndpp.numerics.wide import on_cpu, widen


@exportable
class Normalized(NamedTuple):
    """P(Y) = Σ_c exp(log_weights[c]) · det (L_c)_Y for a Y that is not empty, and P(∅) = exp(log_empty)."""

    log_weights: Any
    log_empty: Any
    fault: Fault

    def widened(self) -> "Normalized":
        return Normalized(widen(self.log_weights), widen(self.log_empty), self.fault)


def shared(model: Any) -> Any:
    return model.kernel if isinstance(model, Mixture) else model


def each_component(model: Any, factors: Factors, question: Callable[[Factors], Any]) -> Any:
    """Return the answers of the components along a leading axis, given the `factors` that they share."""
    if not isinstance(model, Mixture):
        return jax.tree.map(lambda answer: answer[None], question(factors))
    ask = jax.checkpoint(lambda log_quality: question(factors.tilted(widen(log_quality))), prevent_cse=False)
    if on_cpu():
        return lax.map(ask, model.log_quality)
    elements = min(16 * factors.num_items * factors.width, CHUNK_ELEMENTS)
    return map_in_chunks(ask, model.log_quality, model.log_quality.shape[:1], elements)


def log_priors(model: Any) -> jax.Array:
    return jax.nn.log_softmax(widen(model.log_weights)) if isinstance(model, Mixture) else jnp.zeros(1)


def log_qualities_of(model: Any, items: jax.Array) -> jax.Array:
    """Return what each component adds to log det L_Y, `[..., C]`, for subsets `[..., w]`."""
    if not isinstance(model, Mixture):
        return jnp.zeros((*items.shape[:-1], 1))
    return widen(entries_of(model.log_quality.T, items)).sum(axis=-2)


def log_hurdle(model: Any) -> tuple[jax.Array, jax.Array] | None:
    """Return the logs of `empty_prob` and of one less that, or None if there is none."""
    if getattr(model, "empty_prob", None) is None:
        return None
    if model._empty_log_odds is not None:
        return jax.nn.log_sigmoid(widen(model._empty_log_odds)), jax.nn.log_sigmoid(-widen(model._empty_log_odds))
    return linalg.safe_log(widen(model.empty_prob)), linalg.safe_log(1 - widen(model.empty_prob))


def log_normalizers(model: Any, factors: Factors | None = None) -> tuple[jax.Array, jax.Array, Fault]:
    """Return log det(I + L_c) and log P_c(Y ≠ ∅), both `[C]`, and a fault."""
    if factors is None:
        return with_factors(shared(model), lambda factors: log_normalizers(model, factors))

    def question(factors: Factors) -> tuple[jax.Array, jax.Array, Fault]:
        own = marginal(factors)
        return own.log_normalizer, own.log_nonempty(), own.fault

    logs, log_nonempty, faults = each_component(model, factors, question)
    return logs, log_nonempty, any_of(faults)


def weighted(model: Any, logs: jax.Array, log_nonempty: jax.Array, found: Fault) -> Normalized:
    """Return the `Normalized` for the results of `log_normalizers`."""
    priors = log_priors(model)
    found = first_of(found, fault(jnp.isnan(priors).any(), Status.INVALID))
    if (hurdle := log_hurdle(model)) is None:
        return Normalized(priors - logs, linalg.log_sum_exp(priors - logs), found)
    (log_empty, log_rest), log_own = hurdle, linalg.log_sum_exp(priors + log_nonempty)
    found = first_of(
        found,
        fault(jnp.isnan(log_empty), Status.INVALID),
        fault((log_own == -jnp.inf) & (log_rest > -jnp.inf), Status.ONLY_EMPTY),
    )
    return Normalized(priors - logs + log_rest - linalg.finite_or_zero(log_own), log_empty, found)


def normalized(model: Any, factors: Factors | None = None) -> Normalized:
    """Costs a factorisation for each component."""
    return weighted(model, *log_normalizers(model, factors))


def averaged(model: Any, factors: Factors, question: Callable[..., Any]) -> tuple[jax.Array, Any, Normalized]:
    """Return the log of each component's share of the sets that are not empty, and `question(marginal)` for each."""

    def ask(factors: Factors) -> tuple[Any, ...]:
        own = marginal(factors)
        return own.log_normalizer, own.log_nonempty(), own.fault, question(own)

    logs, log_nonempty, faults, answers = each_component(model, factors, ask)
    whole = weighted(model, logs, log_nonempty, any_of(faults))
    return whole.log_weights + logs, answers, whole
