import dataclasses
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jndpp
from jndpp import archive
from jndpp.numerics.wide import enable_x64
from tests.cases import general

FIXTURES = Path(__file__).parent / "fixtures"


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert one.dtype == other.dtype and np.asarray(one).tobytes() == np.asarray(other).tobytes()


def test_files_of_format_1_open():
    kernel = jndpp.load(FIXTURES / "kernel-v1.npz")
    assert jndpp.to_dense(kernel).tolist() == [[1, 2, 0], [-2, 1, 0], [0, 0, 0]]
    fit = jndpp.load(FIXTURES / "fit-v1.npz")
    assert fit.catalog.labels == (7, "007", "7", "NA", "茶")
    assert fit.history["step"].tolist() == [0, 5] and fit.stopped == "max_steps" and fit.dropped == (0, 0, 0)
    assert_allclose(jndpp.to_kernel(fit.params).features, fit.kernel.features, atol=1e-5)


def test_files_of_format_2_open_and_are_saved_again(tmp_path):
    kernel = jndpp.load(FIXTURES / "kernel-v2.npz")
    assert kernel.diagonal.tolist() == [0.5, 0, 1] and kernel.log_quality.tolist() == [300, -np.inf, -1]
    fit = jndpp.load(FIXTURES / "mixture-fit-v2.npz")
    assert fit.catalog.labels == ("egg", "jam", "tea") and fit.kernel.log_quality.shape == (2, 3)
    assert_allclose(jndpp.to_kernel(fit.params).log_quality, fit.kernel.log_quality, atol=1e-5)
    for saved in (kernel, fit, jndpp.load(FIXTURES / "fit-symmetric-v1.npz"), jndpp.reweight(general(), np.arange(7))):
        jndpp.save(tmp_path / "k.npz", saved)
        assert_identical(jndpp.load(tmp_path / "k.npz"), saved)


def test_a_fit_returns_bit_for_bit(tmp_path):
    labels = ["a\0", "\ud800", "שלום", 2**70, "🍞\n"]
    fit = dataclasses.replace(jndpp.load(FIXTURES / "fit-v1.npz"), catalog=jndpp.Catalog(labels))
    jndpp.save(str(tmp_path / "no suffix"), fit)
    assert_identical(jndpp.load(tmp_path / "no suffix"), fit)
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]


def test_float64_survives_where_x64_is_off(tmp_path):
    with enable_x64(True):
        kernel = jndpp.from_features(np.full((3, 1), 1 / 3))
        jndpp.save(tmp_path / "k.npz", kernel)
    with pytest.warns(UserWarning, match="float64"):
        loaded = jndpp.load(tmp_path / "k.npz")
    assert_identical(loaded, kernel)
    assert_allclose(jndpp.expected_size(loaded), 0.25, rtol=1e-5)
    assert jndpp.sample(jax.random.key(0), loaded).ok


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    jndpp.save(tmp_path / "k.npz", general())

    def fail(file, **_):
        file.write(b"PK")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        jndpp.save(tmp_path / "k.npz", jndpp.from_features(np.eye(2)))
    assert_identical(jndpp.load(tmp_path / "k.npz"), general())
    assert len(list(tmp_path.iterdir())) == 1


def test_cut_and_damaged_files_raise_or_are_unharmed(tmp_path):
    whole, path = (FIXTURES / "kernel-v1.npz").read_bytes(), tmp_path / "broken.npz"
    original = jndpp.load(FIXTURES / "kernel-v1.npz")
    for position in range(len(whole)):
        path.write_bytes(whole[:position])
        with pytest.raises(ValueError, match=r"broken\.npz.*cut short"):
            jndpp.load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x5A]) + whole[position + 1 :])
        try:
            assert_identical(jndpp.load(path), original)
        except ValueError as error:
            assert "broken.npz" in str(error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": None}, "not saved by jndpp"),
        ({"format_version": 99}, "version 99 is newer"),
        ({"diagonal": -np.ones(3)}, "diagonal must hold"),
        ({"log_quality": np.ones(2)}, "log_quality must hold"),
        ({"inner": None}, "lacks the entry 'inner'"),
        ({"inner": np.eye(5, dtype=np.float32)}, "do not match"),
        ({"inner": np.full((2, 2), np.nan)}, "NaN"),
        ({"inner": np.array([print], object)}, "pickled"),
    ],
)
def test_foreign_files(tmp_path, changes, message):
    with np.load(FIXTURES / "kernel-v1.npz") as original:
        np.savez(tmp_path / "odd.npz", **{k: v for k, v in {**original, **changes}.items() if v is not None})
    with pytest.raises(ValueError, match=rf"odd\.npz.*{message}"):
        jndpp.load(tmp_path / "odd.npz")


def test_a_file_that_declares_an_absurd_shape(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 200)})
    np.savez(tmp_path / "huge.npz", format_version=1)
    with zipfile.ZipFile(tmp_path / "huge.npz", "a") as archive:
        archive.writestr("features.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"huge\.npz.*declares shape"):
        jndpp.load(tmp_path / "huge.npz")


def test_only_kernels_and_fits_are_saved(tmp_path):
    with pytest.raises(TypeError, match="Kernel or a Fit"):
        jndpp.save(tmp_path / "x.npz", np.eye(2))


def contents(path):
    with archive.read(path) as (metadata, arrays):
        return metadata, {name: (array.dtype, array.shape, array.tobytes()) for name, array in arrays.items()}


def hurdle():
    return jndpp.Mixture(jndpp.from_features(np.eye(3), diagonal=0.5), np.eye(2, 3), empty_prob=0.25)


@pytest.mark.parametrize("name", ["kernel-v2", "rbf-v3", "mixture-v4", "checkpoint-v1", "new"])
def test_a_flipped_bit_in_the_last_entries_of_the_directory_hides_nothing(tmp_path, name):
    jndpp.save(path := tmp_path / "new.npz", hurdle())
    whole = (path if name == "new" else FIXTURES / f"{name}.npz").read_bytes()
    path.write_bytes(whole)
    expected, last_but_one = contents(path), whole.rindex(b"PK\1\2", 0, whole.rindex(b"PK\1\2"))
    for position in [*range(last_but_one, last_but_one + 46), *range(len(whole) - 22, len(whole))]:
        for bit in range(8):
            path.write_bytes(whole[:position] + bytes([whole[position] ^ 1 << bit]) + whole[position + 1 :])
            try:
                assert contents(path) == expected
            except ValueError as error:
                assert "new.npz" in str(error)


def without(source, entry, path):
    with np.load(source) as original:
        np.savez(path, **{name: array for name, array in original.items() if name != entry})
    return path


def test_every_entry_is_missed(tmp_path):
    jndpp.save(path := tmp_path / "whole.npz", hurdle())
    for entry in contents(path)[1]:
        with pytest.raises(ValueError, match=rf"part\.npz.*{entry}"):
            jndpp.load(without(path, entry, tmp_path / "part.npz"))


@pytest.mark.parametrize(
    ("name", "entry"),
    [("mixture-v4", "mixture.empty_prob"), ("mixture-fit-v2", "mixture.log_quality"), ("fit-v1", "params.skew")],
)
def test_a_file_without_a_list_misses_what_its_other_parts_call_for(tmp_path, name, entry):
    with pytest.raises(ValueError, match=f"lacks the entry '{entry}'"):
        jndpp.load(without(FIXTURES / f"{name}.npz", entry, tmp_path / "part.npz"))


KILLED_WHILE_WRITING = """
import os, sys, jndpp, numpy as np

def write_a_part(file, **_):
    file.write(b"PK")
    file.flush()
    os._exit(9)

kernel, np.savez = jndpp.load(sys.argv[1]), write_a_part
jndpp.save(sys.argv[1], kernel)
"""


def test_a_killed_save_leaves_the_old_file(tmp_path):
    jndpp.save(path := tmp_path / "k.npz", general())
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], cwd=FIXTURES.parents[1]).returncode == 9
    assert_identical(jndpp.load(path), general())


def test_a_saved_file_has_the_permissions_of_any_other_or_of_the_old_one(tmp_path):
    (tmp_path / "other").touch()
    jndpp.save(path := tmp_path / "k.npz", general())
    assert path.stat().st_mode == (tmp_path / "other").stat().st_mode
    path.chmod(0o640)
    mode = path.stat().st_mode
    jndpp.save(path, general())
    assert path.stat().st_mode == mode
