"""Accelerators, meshes, processes, and the deadlock of batched LAPACK calls on CPU."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jndpp
from tests.cases import METHODS, attracting_inner, general, slow_except

ROOT = Path(__file__).parents[2]


def lowered(function, *args):
    traced = jax.jit(function).trace(*args)
    return [traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "tpu")]


def assert_fit_for_accelerators(programs):
    for text in programs:
        assert not re.search("callback|lapack|hybrid_eig|geev", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_samplers_lower_for_accelerators_with_draws_side_by_side(key, method):
    request = {"thinning": {"given": [1], "size": 3}, "leverage": {"size": 2}}.get(method, {})
    programs = lowered(lambda s: jndpp.sample(key, s, 11, **request), jndpp.prepare(general(), method))
    assert_fit_for_accelerators(programs)
    assert all(re.search(r"dot_general.*tensor<11x", text) for text in programs)
    assert_fit_for_accelerators(lowered(lambda kernel: jndpp.sample(key, jndpp.prepare(kernel, method)), general()))


@pytest.mark.parametrize("fixed_size", slow_except([False, True], False))
def test_log_prob_and_its_gradient_lower_for_accelerators(fixed_size):
    total = lambda kernel: jndpp.log_prob(kernel, [[0, 1], [2]], fixed_size=fixed_size).sum()  # noqa: E731
    assert_fit_for_accelerators(lowered(jax.value_and_grad(total), general()))


@pytest.mark.slow
@pytest.mark.parametrize("num_items", [3, 2000])
def test_a_kernel_for_one_request_lowers_for_accelerators(key, num_items):
    def use(features, inner, log_quality):
        kernel = jndpp.reweight(
            jndpp.from_features(features, inner, diagonal=None if inner is None else 0.1), log_quality
        )
        items = jndpp.greedy_map(kernel, 2), jndpp.sample(key, kernel, size=2).items
        return jndpp.log_prob(kernel, items[0], fixed_size=True), items

    for inner in (None, general().inner):
        arrays = jnp.ones((num_items, 4)), inner, jnp.zeros(num_items)
        assert_fit_for_accelerators(lowered(jax.grad(use, 2, has_aux=True), *arrays))


def test_the_loss_gradient_lowers_for_accelerators(key):
    assert_fit_for_accelerators(
        lowered(jax.grad(lambda p: jndpp.loss(p, [[0, 1], [2]])), jndpp.init_params(key, 12, 4))
    )


def assert_runs_without_batched_lapack(function, *args):
    program = jax.jit(function).lower(*args)
    operands = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]*)\w", program.as_text())
    assert operands and all(shape.count("x") == 2 for shape in operands)
    run = program.compile()
    for _ in range(100):
        result = jax.block_until_ready(run(*args))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def batches():
    rng = np.random.default_rng(0)
    shapes = [(50, 24), (35, 32), (35, 48), (15, 64), (15, 100)]
    return [jnp.asarray(rng.random((count, 200)).argsort()[:, :width], jnp.int32) for count, width in shapes]


@pytest.mark.slow
def test_the_loss_over_five_widths_does_not_hang(key):
    total = lambda params, batches: sum(jndpp.loss(params, items) for items in batches)  # noqa: E731
    assert_runs_without_batched_lapack(jax.grad(total), jndpp.init_params(key, 200, 60), batches())


@pytest.mark.slow
def test_a_users_own_vmaps_of_log_prob_do_not_hang(key):
    def total(features, batches):
        kernel = jndpp.from_features(features)
        return sum(jax.vmap(lambda items: jndpp.log_prob(kernel, items))(batch).sum() for batch in batches)

    assert_runs_without_batched_lapack(jax.grad(total), jax.random.normal(key, (200, 110)), batches()[::2])


@pytest.mark.slow
def test_vmaps_of_sample_side_by_side_do_not_hang(key):
    def draw(keys, features):
        own_kernel = lambda key, Z: jndpp.sample(key, jndpp.prepare(jndpp.from_features(Z), "thinning"))  # noqa: E731
        return [jax.vmap(own_kernel)(keys, features), *(jax.vmap(jndpp.sample, (0, None))(keys, s) for s in samplers)]

    features = jax.random.normal(key, (4, 200, 32)) / 30
    samplers = [jndpp.prepare(jndpp.from_features(features[0], attracting_inner(32)), m) for m in METHODS[2:]]
    assert_runs_without_batched_lapack(draw, jax.random.split(key, 4), features)


@pytest.mark.slow
def test_several_devices():
    subprocess.run([sys.executable, "-m", "tests.numerics.on_a_mesh"], cwd=ROOT, check=True, timeout=280)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "examples/many_devices.py", "--coordinator", address, "--processes", "2", "--process"]
    processes = [subprocess.Popen([*command, number], cwd=ROOT, stdout=subprocess.PIPE, text=True) for number in "01"]
    try:
        outputs = [process.communicate(timeout=250)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert all("4 devices in 2 processes" in output and output.count("matches one device") == 3 for output in outputs)


def test_constant_embeddings_with_traced_scores_are_kept_from_constant_folding():
    embeddings = jnp.asarray(np.random.default_rng(0).normal(size=(300, 64)), jnp.float32)

    def score(embeddings, scores):
        return jndpp.log_prob(jndpp.reweight(jndpp.from_features(embeddings), scores), [0, 1])

    closed, scores = jax.jit(lambda scores: score(embeddings, scores)), jnp.zeros(300)
    assert "optimization_barrier" in closed.lower(scores).as_text()
    assert closed(scores) == pytest.approx(float(jax.jit(score)(embeddings, scores)), rel=1e-5)


@pytest.mark.parametrize("name", slow_except(["log_prob", "size_probs", "sample", "greedy_map"], "size_probs"))
def test_one_export_serves_every_platform(key, name):
    arguments = {"log_prob": ([0, 1],), "greedy_map": (2,)}.get(name, ())
    leading = (key,) if name == "sample" else ()

    def function(kernel):
        return getattr(jndpp, name)(*leading, kernel, *arguments)

    exported = jax.export.export(jax.jit(function), platforms=("cpu", "cuda", "tpu"))(general())
    chex.assert_trees_all_close(exported.call(general()), jax.jit(function)(general()), rtol=1e-6)
