"""Input with more digits or a smaller range than float32 and int32, and the gradient of a function at a kink."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp

SECONDS, ROW = np.array([0, 30, 60]), np.exp([0, -9 / 8, -4.5])


def first_row(*args, **kwargs):
    return jndpp.to_dense(jndpp.from_points(*args, **kwargs))[0]


@pytest.mark.parametrize(
    "times",
    [
        (1_700_000_000 + SECONDS).astype(np.int32),
        (4_000_000_000 + SECONDS).astype(np.uint32),
        2**62 + SECONDS,
        (2**63 + SECONDS.astype(np.uint64)),
        1.7e9 + SECONDS,
    ],
)
def test_timestamps_keep_their_differences(times):
    assert_allclose(first_row(times, length_scale=20.0), ROW, rtol=1e-5)
    if times.itemsize == 4:
        assert_allclose(jax.jit(lambda times: first_row(times, length_scale=20.0))(times), ROW, rtol=1e-5)


def test_integers_at_both_ends_of_their_range():
    ends = np.array([-(2**31), 2**31 - 1], np.int32)
    assert_allclose(first_row(ends, length_scale=2.0**32), [1, np.exp(-0.5)], rtol=1e-5)


@pytest.mark.parametrize("length_scale", [np.timedelta64(20_000, "ms"), datetime.timedelta(seconds=20)])
def test_dates_and_durations_take_a_duration_as_their_length_scale(length_scale):
    durations = SECONDS.astype("timedelta64[s]")
    for times in (durations, np.datetime64("2024-05-01", "ns") + durations):
        assert_allclose(first_row(times, length_scale=length_scale), ROW, rtol=1e-5)


def test_durations_with_a_plain_length_scale_name_their_unit():
    with pytest.warns(UserWarning, match="counts of their unit, 1 s"):
        assert_allclose(first_row(SECONDS.astype("timedelta64[s]"), length_scale=20.0), ROW, rtol=1e-5)


def laplace(x, y):
    return jnp.exp(-jnp.abs(jnp.float32(x - y)) / 30)


def test_wide_points_keep_their_digits():
    points = np.array([0, 1, 10**9, 10**9 + 3, 10**9 + 7])
    row = jndpp.to_dense(jndpp.from_points(points, length_scale=5.0))[2]
    assert_allclose(row, np.exp(-(((points - points[2]) / 5) ** 2) / 2), rtol=1e-5)
    assert_allclose(first_row(1.7e9 + SECONDS, laplace), np.exp([0, -1, -2]), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: first_row(np.array([0, 2**32]), laplace), "wrap around in int32.*x64"),
        (lambda: jndpp.reweight(jndpp.from_features(np.eye(3)), 1e8 + SECONDS / 20), "Subtract its maximum"),
    ],
)
def test_a_loss_that_cannot_be_avoided_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("log_quality", [[1e21, 0, 0], [-1e30, -1e30, -1e30]])
def test_log_qualities_of_any_finite_size_are_taken(log_quality):
    kernel = jndpp.reweight(jndpp.from_features(np.eye(3)), np.array(log_quality, float))
    assert jndpp.greedy_map(kernel, 1).tolist() == [0]


def test_large_numbers_that_lose_nothing_are_taken():
    assert jndpp.reweight(jndpp.from_features(np.eye(3)), [0.1, -1e9 + 0.1, -1e30]).log_quality[0] == np.float32(0.1)
    assert_allclose(first_row(1_700_000_000 + SECONDS, laplace), np.exp([0, -1, -2]), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.uint32])
def test_narrow_integers_do_not_overflow_inside_a_function(dtype):
    points = np.array([[100, 100, 0], [100, 0, 100]], dtype)
    row = first_row(points, lambda x, y: jnp.exp(-jnp.float32(jnp.abs(x - y).sum() + x @ x - y @ y) / 200))
    assert_allclose(row, np.exp([0, -1]), rtol=1e-5)


def test_dates_and_durations_that_make_no_sense_are_refused():
    with pytest.raises(TypeError, match="points holds dates"):
        jndpp.from_points(np.array(["2024-05-01"], "datetime64[D]"))
    with pytest.raises(TypeError, match="integer item numbers"):
        jndpp.log_det(jndpp.from_features(np.eye(2)), np.array([1], "timedelta64[s]"))


@pytest.mark.parametrize("question", ["log_det", pytest.param("log_normalizer", marks=pytest.mark.slow)])
def test_a_function_of_a_norm_has_the_right_gradient(question):
    points, parameters = np.float32([[0, 0], [1, 0.5], [-1, 2]]), np.float32([1.5, 2.0])

    def matern(xp, parameters, x, y):
        distance = xp.linalg.norm((x - y) / parameters[0])
        return parameters[1] * (1 + distance) * xp.exp(-distance)

    def ours(points, parameters):
        kernel = jndpp.from_points(points, lambda x, y: matern(jnp, parameters, x, y))
        return jndpp.log_det(kernel, [0, 2, -1, 1]) if question == "log_det" else jndpp.log_normalizer(kernel)

    def theirs(points, parameters):
        matrix = np.array([[matern(np, parameters, x, y) for y in points] for x in points])
        return np.linalg.slogdet(matrix + np.eye(3) * (question != "log_det"))[1]

    steps = [1e-6 * np.random.default_rng(0).normal(size=each.shape) for each in (points, parameters)]
    ahead, behind = (theirs(points + sign * steps[0], parameters + sign * steps[1]) for sign in (1, -1))
    gradients = jax.jit(jax.grad(ours, (0, 1)))(points, parameters)
    assert_allclose(sum(map(np.vdot, gradients, steps)), (ahead - behind) / 2, rtol=1e-3)
