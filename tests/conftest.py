import gc
import os

# Compiling is nearly all of the suite's time, and XLA's optimizations are most of that.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Writing a Python traceback into each lowered operation is a good part of the rest.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

gc.set_threshold(100_000)  # Tracing makes many objects, and frequent collections find few to free.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the `slow` tests, and every variant of the `sampled`")


def pytest_collection_modifyitems(config, items):
    """Each variant compiles its own solver, so by default only the first of a `sampled` test runs."""
    if config.getoption("--all"):
        return
    sampled = [item for item in items if item.get_closest_marker("sampled")]
    first = {item.function: item for item in reversed(sampled)}
    extra = [item for item in sampled if item is not first[item.function]]
    extra += [item for item in items if item.get_closest_marker("slow")]
    config.hook.pytest_deselected(items=extra)
    items[:] = [item for item in items if item not in extra]


@pytest.fixture
def float32():
    """JAX's default mode."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def lenient():
    """JAX's default promotion rules, which other libraries rely on."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def optimized():
    """XLA's optimizations, which a long computation repays. JAX's caches ignore the flag, so they are cleared."""
    disabled = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", disabled)


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """A process that keeps thousands of compiled programs runs out of memory maps."""
    yield
    jax.clear_caches()
