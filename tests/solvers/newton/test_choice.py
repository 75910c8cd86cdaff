"""The table of what runs when is the code's own decision, and a traced call takes an eager one's steps."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compilations, logistic_data, logistic_objective

import jaxsketch as js
from benchmarks import networks
from jaxsketch.solvers.newton.recipe import Recipe

pytestmark = pytest.mark.usefixtures("lenient")
PAGE = (Path(__file__).parents[3] / "docs" / "choosing.md").read_text(encoding="utf-8")
TABLE = [line.strip("| ").split(" | ") for line in re.search(r"\| If \|.*?\n\n", PAGE, re.DOTALL)[0].splitlines()[2:-1]]


def table(n, d):
    return logistic_objective(np.ones((n, d), "float32"), np.ones(n)), np.zeros(d)


def network(n, width):
    return networks.surface(n, width)


# For the start of each row's condition, a problem that meets it, and the options.
EXAMPLES = {
    "`accelerate=False`": (lambda: table(100, 3), {"accelerate": False}),
    "`minibatch=True`": (lambda: network(64, 8), {"training": True, "minibatch": True}),
    "`damping`": (lambda: network(64, 8), {"training": True, "damping": 1.0}),
    "A function with no": (lambda: (jnp.sum, np.zeros(3)), {}),
    "Convex, with a bare": (lambda: (jnp.sum, np.zeros(3)), {"over": js.sets.simplex()}),
    "Convex, in a training": (lambda: table(100, 3), {"training": True}),
    "Convex, on a": (lambda: table(140_000, 3), {}),
    "Convex otherwise": (lambda: table(100, 3), {}),
    "Not convex, with at most": (lambda: network(1000, 4), {}),
    "Not convex, with 512": (lambda: network(4096, 24), {"training": True}),
    "Not convex otherwise": (lambda: network(4096, 16), {"training": True}),
}


@pytest.mark.parametrize("row", TABLE, ids=lambda row: row[0][:24])
def test_each_row_of_the_table_is_what_runs(row):
    ((problem, options),) = (example for start, example in EXAMPLES.items() if row[0].startswith(start))
    method = js.explain(*problem(), **options)
    assert f"`{method.recipe}`" == row[1]
    assert f"`{method.sketch}`" in row[2] if method.sketch else "None" in row[2]


def test_the_table_names_every_recipe():
    def below(kind):
        return {name for child in kind.__subclasses__() for name in (f"`{child.name}`", *below(child))}

    assert len(TABLE) == len(EXAMPLES) and {row[1] for row in TABLE} == below(Recipe)


def test_a_solution_carries_the_record_that_explain_gives_without_compiling():
    objective, options = logistic_objective(*logistic_data()), {"sketch": js.sketches.hadamard(64)}
    start = jnp.zeros(5)
    js.explain(objective, start)
    with compilations() as compiled:
        method = js.explain(objective, start, **options)
    assert not compiled and (method.recipe, method.sketch, method.rows) == ("conjugate", "hadamard", 64)
    assert jax.jit(lambda x: js.minimize(objective, x, **options))(start).method == method
    assert "hadamard sketch of 64 rows" in str(method)
    with pytest.raises(TypeError, match="`sketches`"):
        js.explain(objective, start, sketches=None)


def test_explain_says_what_it_found_in_a_bare_function():
    method = js.explain(lambda p: jnp.mean((jnp.tanh(p[0] * jnp.arange(7.0)) * p[1]) ** 2), jnp.ones(2), training=True)
    assert "squares over 7 examples" in str(method) and "no sketch" in str(method)


@pytest.mark.parametrize("rescue", [True, False])
@pytest.mark.sampled
@pytest.mark.slow
def test_a_crawling_network_takes_the_same_steps_eagerly_and_traced(rescue):
    def solve(inputs, start, rescue):
        loss = js.model_loss(js.losses.squared, networks.network, inputs, jnp.sin(2 * inputs[:, :1]) * inputs[:, 1:])
        return js.minimize(loss + js.penalties.ridge(0.3), start, rescue=rescue)

    traced = jax.jit(solve, static_argnums=2)
    for seed in range(4):
        problem = np.random.default_rng(seed).standard_normal((64, 2)), networks.initial_layers([2, 8, 1], float, seed)
        eager, inside = solve(*problem, rescue), traced(*problem, True)
        assert abs(eager.num_steps - inside.num_steps) <= 2 and eager.num_steps < 150
        assert_close(eager.history.value[:10], inside.history.value[:10], 1e-9)
