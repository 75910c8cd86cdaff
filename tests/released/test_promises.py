"""What the releases promised. Each file beside this one was written when its format was new, and never changes."""

import json
import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from interface import describe

import jaxsketch as js

HERE = Path(__file__).parent
pytestmark = pytest.mark.usefixtures("float32", "lenient")


@pytest.mark.parametrize("release", ["513ec43", "c4613dd", "1847520"])
def test_released_names_and_arguments_are_kept(release):
    now, released = describe(), json.loads((HERE / f"interface_{release}.json").read_text())
    assert not set(released) - set(now)
    for name, arguments in released.items():
        positional = [argument for argument in arguments if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(argument in now[name] for argument in arguments), name
        assert all(default is not None for *_, default in (a for a in now[name] if a not in arguments)), name


def test_the_solvers_own_methods_stay_out_of_users_view():
    released = json.loads((HERE / "interface_513ec43.json").read_text())
    kinds = ("objective.", "loss.", "set.", "constraint.", "sketch.", "state.", "history.")
    assert {name for name in describe() if name.startswith(kinds)} <= {
        *released,
        "state.pace",
        "state.value",
        "state.grad",
    }


FIELDS = "key", "count", "damping", "status", "step_size"


@pytest.mark.parametrize("format", ["msgpack", "pickle"])
@pytest.mark.parametrize(
    ("name", "fields", "steps"),
    [("513ec43", FIELDS, 10), ("minibatch", (*FIELDS, "momentum", "diagonal", "loss"), 400)],
)
def test_a_stored_state_opens_whole_and_trains_on(format, name, fields, steps):
    """It holds two steps of this fit."""
    times, optimizer = jnp.linspace(0.0, 2.0, 50), js.newton_sketch(minibatch=name == "minibatch")
    loss = js.model_loss(js.losses.squared, lambda p, t: p[0] * jnp.exp(-p[1] * t), times, 3 * jnp.exp(-0.5 * times))
    stored = (HERE / f"state_{name}.{format}").read_bytes()
    params, saved = pickle.loads(stored) if format == "pickle" else flax.serialization.msgpack_restore(stored).values()
    state, old = js.upgrade_state(saved, params), saved if format == "msgpack" else saved._asdict()
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, optimizer.init(params))
    for field in fields:
        kept = getattr(state, "step" if field == "momentum" else field)
        np.testing.assert_array_equal(np.ravel(kept), np.ravel(old[field]))
    assert state.count == 2 and state.damping > 0 and loss(params) > 1e-4
    if format == "pickle":
        with pytest.raises(TypeError, match="upgrade_state"):
            optimizer.update(params, saved, params, value_fn=loss)

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    for _ in range(steps):
        params, state = step(params, state)
    assert state.count == 2 + steps
    np.testing.assert_allclose(params, [3, 0.5], rtol=1e-4 if steps == 10 else 1e-2)


def test_a_stored_state_of_scale_by_opens_without_the_names_of_a_line_search():
    params, saved = pickle.loads((HERE / "state_513ec43.pickle").read_bytes())
    state = js.upgrade_state(saved, params, scale_by=True)
    assert type(state) is type(js.scale_by_newton_sketch().init(params)) and optax.tree.get(state, "value") is None
    jax.tree.map(np.testing.assert_array_equal, tuple(state), tuple(saved[:5]))


@pytest.mark.parametrize("release", ["c4613dd", "1847520"])
def test_pickled_fits_open_and_predict_as_they_did(release):
    fits, expected = pickle.loads((HERE / f"fits_{release}.pickle").read_bytes())
    table = pd.DataFrame({"age": np.arange(12.0), "region": pd.Categorical(list("abc") * 4)})
    found = {
        "glm": fits["glm"].predict(table),
        "tweedie": fits["tweedie"].predict(table),
        "path": fits["path"][1].predict(table),
        "svm": fits["svm"].decision_function(table[["age"]]),
        "classifier": fits["classifier"].predict_proba(table),
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], atol=1e-5)
    assert fits["classifier"].get_params()["rescue"] and fits["program"].dual.lower == pytest.approx(1, abs=1e-3)
    assert fits["summary"].names[-1] == "intercept"


@pytest.mark.parametrize("name", ["curve", "batched curve"])
def test_pickled_curves_open_with_their_bands(name):
    fits, expected = pickle.loads((HERE / "fits_1847520.pickle").read_bytes())
    times = np.arange(12)
    np.testing.assert_allclose([fits[name].predict(times), *fits[name].interval(times)], expected[name], rtol=1e-5)
    assert "CONVERGED" in repr(fits[name])


@pytest.mark.parametrize("name", ["curve", "batched curve"])
def test_pickled_curves_from_before_there_were_bands_open(name):
    fits, expected = pickle.loads((HERE / "curves_c4613dd.pickle").read_bytes())
    np.testing.assert_allclose(fits[name].predict(np.arange(12.0)), expected[name], rtol=1e-5)
