import os

import jax
import pytest

from jndpp.numerics.wide import enable_x64

USE_XLA_DEFAULTS = os.environ.get("XLA_FLAGS") == ""

# The tests spend most of their time compiling, which these flags make three times faster. XLA aborts on a flag that it
# does not know, hence the version. Run `XLA_FLAGS= pytest` to test with the compiler's defaults.
if jax.__version__.startswith("0.10."):
    QUICK = "cpu_use_fusion_emitters=false", "backend_optimization_level=1", "cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in QUICK))
# The workers inherit this. OpenBLAS's threads spin while they wait, so two busy workers would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Results must stay on the device of their input, which takes a second one to see.
jax.config.update("jax_num_cpu_devices", 2)
# The whole suite runs in JAX's strict modes, and so do the processes that it starts.
for name, mode in (("jax_numpy_rank_promotion", "raise"), ("jax_numpy_dtype_promotion", "strict")):
    jax.config.update(name, os.environ.setdefault(name.upper(), mode))


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture
def as_an_accelerator(monkeypatch):
    """The CPU makes draws side by side, as a GPU would. Its factorisations stay in turn, or it could deadlock."""
    jax.clear_caches()
    monkeypatch.setattr("jndpp.numerics.linalg.in_turn_on_cpu", lambda function: function)
    for module in ("sampling.draws", "sampling.thinning", "inference.components", "numerics.loops"):
        monkeypatch.setattr(f"jndpp.{module}.on_cpu", lambda: False)
    yield
    jax.clear_caches()


@pytest.fixture
def as_a_tpu(monkeypatch):
    """The CPU computes in float32 throughout, as a TPU does."""
    jax.clear_caches()
    monkeypatch.setattr("jndpp.numerics.wide._WITHOUT_FLOAT64", ("tpu", "cpu"))
    yield
    jax.clear_caches()


@pytest.fixture
def lenient_dtypes():
    """For tests that call Optax's Adam or NumPyro's NUTS themselves: both mix floats with integers."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True, scope="session")
def keep_compiled_programs_on_disk(tmp_path_factory):
    """Many modules, and both workers, compile the same programs. Set JAX_COMPILATION_CACHE_DIR to keep them longer."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder)))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True, scope="module")
def optimise_only_what_runs_long(request):
    runs_long = any(word in request.module.__name__ for word in ("sampling", "hard_kernels", "fit", "scripts"))
    jax.config.update("jax_disable_most_optimizations", not (runs_long or USE_XLA_DEFAULTS))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
